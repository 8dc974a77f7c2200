"""Words and footnote marks among the numbers of a series."""

import re
import warnings
from collections import Counter
from collections.abc import Collection

import numpy as np

from statclosure.errors import InputError
from statclosure.io.text.cells import FOOTNOTES, TEXT, is_blank, is_marked
from statclosure.io.text.lines import show
from statclosure.io.text.numbers import read_numbers
from statclosure.io.text.table import Table

_TRACE = re.compile(r"t|tr\.?|trace", re.IGNORECASE)
_WORDS = re.compile(r"[^\W\d_]+([ ._/-][^\W\d_]+){0,2}\.?")
_LONGEST_CODE = 3


def read_values(
    table: Table, places: dict[str, int], words: Collection[str]
) -> dict[str, np.ndarray]:
    """The numbers at these places, with NaN for the `words` and for others that say why not."""
    try:
        return table.columns(places)
    except InputError:
        ready = table.ready(places)
    cells = {k: _plain(k, table, i, words) for k, i in places.items() if k not in ready}
    values = ready | read_numbers(cells, table.lines, table.separator)
    return {name: values[name] for name in places}


def is_code_word(cell: str) -> bool:
    """Whether a cell is so short a word, such as Ice, that it can only be a code."""
    return len(cell) <= _LONGEST_CODE and cell.isalpha()


def _plain(name: str, table: Table, index: int, words: Collection[str]) -> np.ndarray:
    cells = table.cells[:, index].tolist()
    changes = {}
    for cell, count in Counter(cells).items():
        if cell in words:
            changes[cell] = ""
        elif is_marked(cell):
            changes[cell] = cell.rstrip(FOOTNOTES)
        # A longer word that comes once is more likely a slip, and is refused.
        elif _WORDS.fullmatch(cell) and not is_blank(cell):
            if _TRACE.fullmatch(cell):
                changes[cell], reading = "0", "a trace, 0. If it means no value,"
            elif count > 1 or is_code_word(cell):
                changes[cell], reading = "", "missing. To confirm it,"
            else:
                continue
            warnings.warn(
                f"{name} is {show(cell)} in {count} of {len(cells)} rows, which is read as "
                f"{reading} pass missing=[{cell!r}].",
                stacklevel=2,
            )
    return np.array([changes.get(cell, cell) for cell in cells], dtype=TEXT)
