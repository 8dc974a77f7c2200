import ast
from pathlib import Path

import pytest

import statclosure

PACKAGE = Path(statclosure.__file__).parent
LEVELS = {
    "systems": 1,
    "solvers": 2,
    "analysis": 3,
    "data": 4,
    "closures": 5,
    "report": 6,
    "cli": 7,
}
MODULES = [path for path in sorted(PACKAGE.rglob("*.py")) if not path.name.startswith("__")]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("path", MODULES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_point_down(path):
    home = path.relative_to(PACKAGE).parts
    for top, *inner in imports_of(path):
        assert top not in ("hydra", "omegaconf") or home[0] == "cli"
        if top == "statclosure":
            assert LEVELS.get(inner[0], 0) <= LEVELS.get(home[0], 0)
            in_family = home[0] == "closures" and len(home) > 2
            if in_family and inner[0] == "closures" and (PACKAGE / "closures" / inner[1]).is_dir():
                assert inner[1] == home[1], "families do not import each other's insides"


def test_every_public_name_resolves():
    assert all(getattr(statclosure, name) for name in statclosure.__all__)
