"""From the bytes of a text file to rows of cells, each with its line number.

Errors raised here leave out the file's name: a reader adds it once, with `naming`.
"""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from statclosure.errors import InputError
from statclosure.io.packed import unpacked

Row = tuple[int, tuple[str, ...]]  # the 1-based line on which a row starts, and its trimmed cells

SPACES = " "  # as a separator, any run of white space
SEPARATORS = (",", ";", "\t", "|", SPACES)

_BLANKS = b"\t\n\v\f\r\x1b"  # the control characters that text may hold
_LINES_AT_ONCE = 256
_FOLD = "\x1e"  # stands for a line break within a quoted cell, so that each row is one line
_QUOTED = re.compile(rb'"(?<![^,;\t|\n ]")(?:[^"]|"")*+"(?= *(?:[,;\t|\n]|$))')
# A unit in brackets stays with the word before it: "Time (days)" is one cell.
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^)\]]{0,40}[)\]])?)')


class Lines(Sequence[str]):
    """The lines of a text, without their ends. Each is made a string only when it is needed."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        breaks = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        self._starts = np.concatenate([[0], breaks + 1, [len(data) + 1]])

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, index: Any) -> Any:
        """A line, or a list of consecutive ones."""
        chosen = range(len(self))[index]
        if isinstance(chosen, int):
            return self.encoded(chosen, chosen + 1).decode()
        return self.encoded(chosen[0], chosen[-1] + 1).decode().split("\n") if chosen else []

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), _LINES_AT_ONCE):
            yield from self[start : start + _LINES_AT_ONCE]

    def beginnings(self, rows: range, size: int) -> bytes:
        """The first `size` bytes from the start of each of these lines, joined."""
        windows = sliding_window_view(np.frombuffer(self._data, np.uint8), size)
        return windows[np.minimum(self._starts[rows.start : rows.stop], len(windows) - 1)].tobytes()

    def encoded(self, start: int, stop: int) -> bytes:
        """A run of lines in UTF-8."""
        return self._data[self._starts[start] : self._starts[stop] - 1]


def read_lines(path: Path, limit: int) -> Lines:
    """The lines of text in any usual encoding or packing, of at most `limit` bytes."""
    data = _read_bytes(path, limit)
    if not data.isascii() or 0 in data:
        data = _decode(data).lstrip("\ufeff").rstrip().encode()
    data = data.rstrip().rstrip(b"\x1a")
    if _has_controls(data):
        raise InputError("this is a binary file, not text. Unpack it, or save the table as CSV.")
    if not data or data.isspace():
        raise InputError("the file is empty. Save the table again.")
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
    return Lines(_folded(data) if b'"' in data else data)


def show(cell: str) -> str:
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")


def separators(lines: Sequence[str]) -> tuple[str, ...]:
    """The separators worth trying: the one in Excel's `sep=;` line, or else the usual ones."""
    declared = re.match(r'"?sep=([^"\w])', lines[0], re.IGNORECASE)
    return (declared[1],) if declared else SEPARATORS


def split_rows(lines: Sequence[str], separator: str, start: int = 0) -> Iterator[Row]:
    """The rows from `lines[start]` on, empty ones included."""
    rest = islice(lines, start, None)
    if separator == SPACES:
        return enumerate(map(_split_words, rest), start + 1)
    return _split_csv(rest, separator, start)


def _read_bytes(path: Path, limit: int) -> bytes:
    try:
        if path.is_dir():
            raise InputError("this is a folder. Name a file inside it.")
        with unpacked(path) if path.is_file() else nullcontext(path) as plain:
            if plain.stat().st_size <= limit:
                with plain.open("rb") as file:
                    data = file.read(limit + 1)  # a pipe reports no size
                if len(data) <= limit:
                    return data
    except FileNotFoundError:
        raise InputError("there is no such file. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror}).") from None
    raise InputError(f"the file is over the limit of {limit // 10**6} MB. Keep fewer rows.")


def _has_controls(data: bytes) -> bool:
    codes = np.frombuffer(data, np.uint8)
    return bool(codes[codes < 32].tobytes().translate(None, _BLANKS))


def _folded(data: bytes) -> bytes:
    """Each row on one line. Empty lines follow one that had several, to keep the numbering."""
    parts, done, owed = [], 0, 0
    for found in _QUOTED.finditer(data):
        # A cell that holds rows of numbers comes from a stray quote.
        if b"\n" in (cell := found[0]) and not re.search(rb"\d *[,;\t|] *[-+.]*\d", cell):
            before = data[done : found.start()]
            parts += [before.replace(b"\n", b"\n" * (owed + 1), 1)]
            parts += [cell.replace(b"\n", _FOLD.encode())]
            done, owed = found.end(), owed * (b"\n" not in before) + cell.count(b"\n")
    return b"".join([*parts, data[done:].replace(b"\n", b"\n" * (owed + 1), 1)])


def _decode(data: bytes) -> str:
    """Damaged bytes become U+FFFD, which no number or heading can be mistaken for."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    # Unmarked UTF-16 shows in the zero byte that it puts beside every ASCII character.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if abs(even - odd) > min(len(data), 4096) / 8:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", "replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Legacy code pages agree on ASCII, so a wrong guess alters only free text.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def _split_words(line: str) -> tuple[str, ...]:
    if '"' in line or "(" in line or "[" in line:
        return tuple(quoted.strip() or bare for quoted, bare in _WORD.findall(line))
    return tuple(line.split())


def _split_csv(lines: Iterator[str], separator: str, start: int) -> Iterator[Row]:
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    # A quoted cell may span lines, but one that holds rows of numbers comes from a stray quote.
    numbers = re.compile(rf"\d *{re.escape(separator)} *[-+−.]*\d")
    first = start + 1
    try:
        for cells in reader:
            last = start + reader.line_num
            if last > first and any("\n" in cell and numbers.search(cell) for cell in cells):
                raise csv.Error
            if _FOLD in "".join(cells):
                cells = [cell.replace(_FOLD, "\n") for cell in cells]
            yield first, tuple(map(str.strip, cells))
            first = last + 1
    except csv.Error:
        raise InputError(
            f'a cell at line {first} runs on too far. Close or remove any stray quote (") there.'
        ) from None
