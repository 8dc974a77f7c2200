"""The rows of data in a text file, under their headings."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from statclosure.io.text.cells import is_blank
from statclosure.io.text.lines import Row
from statclosure.io.text.numbers import as_floats, has_decimal_point, read_numbers


class Grid(Protocol):
    """Cells over (row, column), which need not all be spelled out."""

    def __getitem__(self, key: tuple[Any, int], /) -> np.ndarray: ...


@dataclass
class Table:
    headings: list[str]
    separator: str
    cells: Grid
    lines: np.ndarray  # the 1-based line of each row
    parsed: dict[int, np.ndarray] = field(default_factory=dict)  # the columns that pandas has read
    short: list[Row] = field(default_factory=list)  # rows of data that stop early
    asides: list[Row] = field(default_factory=list)  # rows of text among the data
    footer: list[Row] = field(default_factory=list)
    names: int | None = None  # a column of names, whatever else they look like
    above: list[Row] = field(default_factory=list)  # titles and headings
    notes: str = ""  # all the text above and below
    codes: list[float] = field(default_factory=list)  # for missing values, as the notes declare
    count: np.ndarray | None = None  # a DataFrame's index: the time, if no column tells that
    _samples: dict[int, list[str]] = field(default_factory=dict, init=False)

    @property
    def stride(self) -> int:
        """The rows from one cell of a sample to the next."""
        return 1 + len(self.lines) // 200

    def label(self, index: int) -> str:
        return self.headings[index] or f"column {index + 1}"

    def cell(self, row: int, index: int) -> str:
        return self.cells[[row], index][0]

    def sample(self, index: int) -> list[str]:
        """Some cells that are not blank, from all along a column."""
        if index == self.names:
            return []
        if index not in self._samples:
            self._samples[index] = self._sample(index)
        return self._samples[index]

    def _sample(self, index: int) -> list[str]:
        some = self.cells[:: self.stride, index].tolist()
        return [cell for cell in some if not is_blank(cell)] or [
            cell for cell in np.unique(self.cells[:, index])[-200:].tolist() if not is_blank(cell)
        ]

    def mostly(self, index: int, test: Callable[[str], object]) -> bool:
        cells = self.sample(index)
        return 2 * sum(map(bool, map(test, cells))) >= max(len(cells), 1)

    def numbers(self, index: int) -> np.ndarray:
        """A column that tells the time, whose cells may have a * for a footnote."""
        if index in self.parsed:
            return self.columns({self.label(index): index}).popitem()[1]
        column = {self.label(index): np.strings.rstrip(self.cells[:, index], "*")}
        return read_numbers(column, self.lines, self.separator).popitem()[1]

    def columns(self, places: dict[str, int], *, strict: bool = False) -> dict[str, np.ndarray]:
        """The numbers at these places. If `strict`, the caller judges what became NaN."""
        ready = self.ready(places, strict=strict)
        cells = {name: self.cells[:, index] for name, index in places.items() if name not in ready}
        values = ready | (as_floats if strict else read_numbers)(cells, self.lines, self.separator)
        return {name: values[name] for name in places}

    def ready(self, places: dict[str, int], *, strict: bool = False) -> dict[str, np.ndarray]:
        """Those of the columns that pandas has read beyond doubt."""
        may_group = self.separator != "," if strict else self.separator == ";"  # as in 1.250
        parsed = {k: self.parsed[i] for k, i in places.items() if i in self.parsed}
        if may_group and not any(has_decimal_point(self.sample(places[k])) for k in parsed):
            return {}
        return {name: values for name, values in parsed.items() if values.dtype == float}
