"""A sheet of a workbook as CSV, so that its titles, units and notes are read as any table's."""

import csv
import datetime
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from statclosure.checks import require_choice, require_memory
from statclosure.errors import InputError

_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers")
_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_FIX = "Open it and save the sheet as CSV."


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(4)
    if start.startswith((b"PK\x03\x04", b"<")) and path.suffix.lower() in _SUFFIXES:
        return True
    if start == b"PK\x03\x04":
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return not _PARTS.isdisjoint(archive.namelist())
    return start == b"\xd0\xcf\x11\xe0"


def write_sheet(path: Path, sheet: str | None, target: Path) -> None:
    """Write the named sheet, or else the first that holds a table. Rows keep their numbers."""
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                require_memory(3 * sum(x.file_size for x in archive.infolist()), "reading it")
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if sheet is None:
            sheet = _first_table(book, path.name)
        require_choice(sheet, book.sheet_names, "sheet")
        content = book.get_sheet_by_name(sheet)
        rows = content.to_python()
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"this workbook cannot be read ({error}). {_FIX}") from None
    with target.open("w", encoding="utf-8", newline="") as text:
        text.write("\n" * (content.start or (0, 0))[0])
        csv.writer(text, lineterminator="\n").writerows(map(_text, row) for row in rows)


def _first_table(book: CalamineWorkbook, name: str) -> str:
    counts = {
        each.name: sum(
            any(isinstance(cell, int | float) for cell in row)
            for row in book.get_sheet_by_name(each.name).to_python(nrows=5000)
        )
        for each in book.sheets_metadata
        if each.visible == SheetVisibleEnum.Visible
    } or {book.sheet_names[0]: 0}
    # A cover sheet may hold a few numbers too.
    first, *others = [x for x, n in counts.items() if n >= min(10, max(counts.values()))]
    if others:
        warnings.warn(
            f"The sheet '{first}' of {name} is read, but there are also {', '.join(others)}. "
            "Pass sheet=NAME to choose.",
            stacklevel=2,
        )
    return first


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.datetime) and cell.microsecond in range(999_000, 10**6):
        cell += datetime.timedelta(microseconds=10**6 - cell.microsecond)  # a sum of 1/24s
    return " ".join(str(cell).split())
