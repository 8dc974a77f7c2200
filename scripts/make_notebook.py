"""Write the first tutorial as a notebook, from its page: python scripts/make_notebook.py."""

import json
import re
from pathlib import Path
from typing import Any

PAGE = Path(__file__).resolve().parents[1] / "docs" / "tutorials" / "equations.md"
_KINDS: list[dict[str, Any]] = [
    {"cell_type": "markdown"},
    {"cell_type": "code", "execution_count": None, "outputs": []},
]


def notebook(page: str) -> dict[str, Any]:
    """A notebook draws its own pictures, so those of the page are left out."""
    page = re.sub(r"^!\[.*\n+|, and is also \[a notebook]\(.*?\)", "", page, flags=re.MULTILINE)
    page = re.sub(r'^(.*)\.savefig\(".*"\)$', r"figure = \1", page, flags=re.MULTILINE)
    cells: list[dict[str, Any]] = []
    for place, text in enumerate(re.split(r"```python\n(.*?)```", page, flags=re.DOTALL)):
        source = text.strip().splitlines(keepends=True)
        cells.append(_KINDS[place % 2] | {"id": str(place), "metadata": {}, "source": source})
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    return {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}


if __name__ == "__main__":
    text = json.dumps(notebook(PAGE.read_text("utf-8")), indent=1, ensure_ascii=False)
    PAGE.with_suffix(".ipynb").write_text(text + "\n", encoding="utf-8")
