import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import statclosure

PACKAGE = Path(statclosure.__file__).parent
LEVELS = {
    "systems": 1,
    "solvers": 2,
    "analysis": 3,
    "io": 4,
    "data": 5,
    "report": 6,
    "closures": 7,
    "cli": 8,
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
            if inner[0] == "closures" and (PACKAGE / "closures" / inner[1]).is_dir():
                assert in_family, "only a family's own folder knows it"
                assert home[1] in (inner[1], "memory"), "memory alone joins two families"


def test_no_files_form_a_circle():
    names = {".".join(x.relative_to(PACKAGE.parent).with_suffix("").parts): x for x in MODULES}
    graph = {
        name: {".".join(x[:end]) for x in imports_of(path) for end in (len(x), -1)} & names.keys()
        for name, path in names.items()
    }
    assert sum(map(len, graph.values())) > len(names)
    TopologicalSorter(graph).prepare()


def test_every_public_name_resolves():
    assert all(getattr(statclosure, name) for name in statclosure.__all__)
