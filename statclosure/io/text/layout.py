"""Finding, from the top of a text file, its separator and where its rows of data begin."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter

from statclosure.errors import InputError
from statclosure.io.text.cells import SHEET_ERROR, is_blank, is_figure, is_number, is_word
from statclosure.io.text.dates import is_date
from statclosure.io.text.lines import SPACES, Lines, Row, separators, split_rows

Cells = tuple[str, ...]

TOP_LINES, _SAMPLE_ROWS = 5000, 120
_HEADING_BONUS = 0.3
_COMMENT = re.compile(rf"(?!({SHEET_ERROR})$)[#%!]|//")
_SPAN = re.compile(r"[12]\d{3} [12]\d{3}( -?[\d.]+)? *")  # the first and last year of a table
# Fixed-width numbers that touch, such as 26.5-0.3. A date has no such point before its hyphen.
_TOUCHING = re.compile(r"(?<=\d)(?=-\d*\.\d)(?<!:\d\d)|(?<=\.\d)(?=-\d)|(?<=\.\d\d)(?=-\d)")
_TOUCHING_CODES = re.compile(r"(?<=\d)(?=-99+(?![\d:]))(?<![A-Za-z/.-]\d\d)(?<!-\d)")


@dataclass(frozen=True)
class Layout:
    separator: str
    width: int
    figures: tuple[int, ...]  # the columns that hold numbers or dates

    def is_full(self, cells: Cells) -> bool:
        """Whether a row is data beyond doubt."""
        fits = len(cells) == self.width or (self.separator != SPACES and len(cells) > 1)
        fits = fits or self.has_remark(cells)
        found = self.pick(cells)
        enough = sum(map(is_figure, found)) >= min(2, len(self.figures))
        return fits and enough and not any(map(is_word, found))

    def resembles(self, cells: Cells) -> bool:
        """Whether a row may be data with a fault, which must not pass for a title or a note."""
        key, *rest = self.pick(cells) or [""]
        if len(self.figures) == 1:
            return len(cells) <= self.width and (
                not is_word(key) or bool(re.match(r"\W?\d\S*$", key))
            )
        if is_figure(key):
            # (8.5) is a faulty value, and so is a short word such as Ice after a date.
            letters = 4 if is_date(key) else 1 if len(cells) == self.width else 0
            words = [x for x in rest if is_word(x) and sum(map(str.isalpha, x)) >= letters]
            return len(words) <= max(len(rest) / 2, len(cells) == self.width)
        if re.match(r"\W?\d\S*\d[;,\t|] *-?\d", key):
            return True  # it has another separator
        if len(cells) == self.width and all(map(is_blank, cells)):
            return any(map(str.isalpha, "".join(cells)))  # NaN, and not a rule
        is_label = is_word(key) and not re.search(r"\d", key)
        return not is_label and len(cells) == self.width and any(map(is_number, rest))

    def has_remark(self, cells: Cells) -> bool:
        """Whether words such as "Provisional" follow a whole row between spaces."""
        rest = "".join(cells[self.width :])
        is_whole = self.width > 2 and not any(map(is_word, self.pick(cells)))
        return self.separator == SPACES and bool(rest) and is_whole and not re.search(r"\d", rest)

    def is_comment(self, cells: Cells) -> bool:
        return is_comment(cells)

    def rows(self, lines: Sequence[str], start: int = 0) -> Iterator[Row]:
        return rows_of(lines, self.separator, start)

    def pick(self, cells: Cells) -> list[str]:
        return [cells[index] for index in self.figures if index < len(cells)]


def is_comment(cells: Cells) -> bool:
    return bool(_COMMENT.match(cells[0]))


def spread(line: str) -> str:
    """A line with a space between any numbers that touch."""
    if not re.search(r"\d-[\d.]", line):
        return line
    return _TOUCHING_CODES.sub(" ", _TOUCHING.sub(" ", line))


def rows_of(lines: Sequence[str], separator: str, start: int = 0) -> Iterator[Row]:
    """The rows that hold anything. A lone "" counts, as the missing value of a single column."""
    for line, cells in split_rows(lines, separator, start):
        if separator == SPACES and (spaced := spread(text := lines[line - 1])) is not text:
            cells = next(split_rows([spaced], SPACES))[1]
        if any(cells) or lines[line - 1] == '""':
            yield line, cells


def find_layout(lines: Lines) -> tuple[Layout, list[Row], int]:
    """The layout that makes most sense of the digits, the rows above the data, and its line."""
    candidates, top = {}, "".join(lines[:TOP_LINES])
    # A separator that is not there takes the longest to rule out, and cannot beat a perfect fit.
    for separator in sorted(separators(lines), key=lambda each: each not in top):
        rows = _top_rows(lines, separator)
        if (layout := _layout(rows, separator)) and (start := _start(rows, layout)) is not None:
            score = _score(rows, start, layout)
            candidates[separator] = (score, layout, rows[:start], rows[start][0])
            if score == (1 + _HEADING_BONUS * (start > 0), True):
                break
    if not candidates:
        raise InputError(
            f"there are no rows of numbers up to line {min(len(lines), TOP_LINES):,}. "
            "Save the series as a table, with a row for each time."
        )
    return max((candidates[x] for x in separators(lines) if x in candidates), key=itemgetter(0))[1:]


def _top_rows(lines: Lines, separator: str) -> list[Row]:
    """Line by line, since a title need not be valid CSV."""
    rows, with_figures = [], 0
    for number, line in enumerate(islice(lines, TOP_LINES), 1):
        with suppress(InputError):
            for _, cells in rows_of([line], separator):
                rows.append((number, cells))
                with_figures += not is_comment(cells) and sum(map(is_word, cells)) < len(cells) / 2
        if with_figures > _SAMPLE_ROWS:
            break
    return rows


def _layout(rows: list[Row], separator: str) -> Layout | None:
    widths: Counter[int] = Counter()
    data = [cells for _, cells in rows if not is_comment(cells) and any(map(is_figure, cells))]
    for cells in data:
        widths[len(cells)] += sum(map(is_figure, cells))
    if not widths:
        return None
    width = widths.most_common(1)[0][0]
    columns = zip(*(cells for cells in data if len(cells) == width), strict=True)
    counts = [(sum(map(is_figure, each)), sum(map(is_word, each))) for each in columns]
    figures = tuple(index for index, (good, bad) in enumerate(counts) if good and good >= bad)
    return Layout(separator, width, figures) if figures else None


def _start(rows: list[Row], layout: Layout) -> int | None:
    """The index of the first row of data."""
    data = [
        index
        for index, (_, cells) in enumerate(rows)
        if not is_comment(cells) and not (layout.width > 12 and _SPAN.fullmatch(" ".join(cells)))
    ]
    full = [index for index in data if layout.is_full(rows[index][1])]
    if not full:
        return None
    if len(full) > 1 and _counts_columns(*(rows[index][1] for index in full[:3])):
        return full[1]
    start = full[0]
    for index in reversed(data[: data.index(start)]):
        cells = rows[index][1]
        is_title = len(cells) == 1 < layout.width and ";" not in cells[0]
        if is_title or _counts_columns(cells) or not layout.resembles(cells):
            break
        start = index
    return start


def _counts_columns(cells: Cells, *below: Cells) -> bool:
    """Whether a row is the headings 0, 1, 2 that pandas gives, or the months 1 to 12."""
    numbers = [cell.lstrip("0") or "0" for cell in cells[not cells[0].isdigit() :]]
    counts = any(numbers == [str(n + first) for n in range(len(numbers))] for first in (0, 1))
    if not below or not cells[0]:
        return counts and not is_number(cells[0])
    with suppress(ValueError):
        times = [float(each[0]) for each in (cells, *below)]
        if times == sorted(times) and abs(times[-1] - (len(times) - 1) * times[1]) < 1e-9:
            return False
    return counts and cells[0] == "0" and len(cells) > 1 and not all(map(str.isdigit, below[0]))


def _score(rows: list[Row], start: int, layout: Layout) -> tuple[float, bool]:
    """The share of the digits that lie in clean cells, and more if a row of headings fits."""

    def digits(cells: Iterable[str]) -> int:
        return len(re.findall(r"\d", "".join(cells)))

    data = [cells for _, cells in rows if not is_comment(cells)]
    clean = sum(digits(filter(is_figure, cells)) for cells in data if len(cells) == layout.width)
    share = clean / sum(map(digits, data))
    above = [cells for _, cells in rows[:start]][-3:]
    if layout.width > 1:
        has_header = any(len(cells) == layout.width and any(cells[1:]) for cells in above)
    else:  # any title is one cell, so only a single word counts
        has_header = bool(above and re.fullmatch(r"[^\s,;|]+( [(\[].*)?", " ".join(above[-1])))
    return round(share + _HEADING_BONUS * has_header, 1), layout.width > 1
