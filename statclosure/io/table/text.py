"""From the bytes of a text file to rows of cells, each with its line number.

Errors raised here leave out the file's name: a reader adds it once, with `naming`.
"""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from statclosure.errors import InputError

Row = tuple[int, tuple[str, ...]]  # the 1-based line on which a row starts, and its trimmed cells

MAX_BYTES = 256_000_000
SPACES = " "  # as a separator, any run of white space
SEPARATORS = (",", ";", "\t", "|", SPACES)

_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers")
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"<")  # zip, OLE, XML or HTML
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
# A unit in brackets stays with the word before it: "Time (days)" is one cell.
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^)\]]{0,40}[)\]])?)')


def read_lines(path: Path, limit: int | None = None) -> list[str]:
    """The lines of a text file in any usual encoding, without their ends."""
    data = _read_bytes(path, limit or MAX_BYTES)
    if path.suffix.lower() in _WORKBOOK_SUFFIXES and data.startswith(_WORKBOOK_STARTS):
        raise InputError("this is a spreadsheet workbook. Open it and save the sheet as CSV.")
    text = _decode(data).lstrip("\ufeff").rstrip().rstrip("\x1a")
    if _CONTROL.search(text):
        raise InputError("this is a binary file, not text. Unpack it, or save the table as CSV.")
    if not text.strip():
        raise InputError("the file is empty. Save the table again.")
    # str.splitlines also breaks at form feeds and the like, which editors do not count as lines.
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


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
        if path.stat().st_size <= limit:
            with path.open("rb") as file:
                data = file.read(limit + 1)  # a pipe reports no size
            if len(data) <= limit:
                return data
    except FileNotFoundError:
        raise InputError("there is no such file. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror}).") from None
    raise InputError(f"the file is over the limit of {limit // 10**6} MB. Keep fewer rows.")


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
            yield first, tuple(map(str.strip, cells))
            first = last + 1
    except csv.Error:
        raise InputError(
            f'a cell at line {first} runs on too far. Close or remove any stray quote (") there.'
        ) from None
