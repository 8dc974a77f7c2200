"""Compressed files and workbooks, as the plain files that they hold."""

import bz2
import gzip
import lzma
import re
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from statclosure.checks import require_choice
from statclosure.errors import InputError
from statclosure.io.workbooks import is_workbook, write_sheet

MOST_BYTES = 1_000_000_000
_BYTES_AT_ONCE = 2**20
_STREAMS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@contextmanager
def unpacked(path: Path, sheet: str | None = None) -> Iterator[Path]:
    """The file itself, or a temporary one with its content. `sheet` chooses among several."""
    with ExitStack() as stack:

        def scratch(name: str) -> Path:
            return Path(stack.enter_context(tempfile.TemporaryDirectory())) / name

        if not is_workbook(path) and path.suffix.lower() != ".npz":
            try:
                if found := _packed_file(path, sheet, stack):
                    name, content = found
                    sheet = None if sheet == name else sheet
                    _copy(content, path := scratch(PurePosixPath(name).name.strip(".") or "x"))
            except _DAMAGE as error:
                raise InputError(
                    f"this compressed file is damaged, cut short or locked ({error})."
                ) from None
        if is_workbook(path):
            write_sheet(path, sheet, path := scratch(f"{path.stem}.csv"))
        elif sheet is not None:
            raise InputError(f"only a workbook or a zip archive has a sheet '{sheet}'.")
        yield path


def _packed_file(path: Path, sheet: str | None, stack: ExitStack) -> tuple[str, Any] | None:
    """Its name, and a stream of its bytes."""
    with path.open("rb") as file:
        start = file.read(10)
    for signature, open_stream in _STREAMS.items():
        if re.match(signature, start):
            return path.stem, stack.enter_context(open_stream(path))
    if not start.startswith(_ZIP):
        return None
    archive = stack.enter_context(zipfile.ZipFile(path))
    sizes = {
        each.filename: each.file_size
        for each in archive.infolist()
        if not each.is_dir() and not re.search(r"(^|/)(\.\w|__MACOSX/)", each.filename)
    }
    if not sizes:
        raise InputError("this zip archive is empty.")
    name = max(sizes, key=sizes.__getitem__)
    if len(sizes) > 1 and sheet is None:
        warnings.warn(
            f"{path.name} holds {len(sizes)} files, and the largest, {name}, is read. "
            "Pass sheet=NAME to choose.",
            stacklevel=2,
        )
    elif sheet is not None and (len(sizes) > 1 or sheet in sizes):
        require_choice(name := sheet, sizes, "file")
    return name, stack.enter_context(archive.open(name))


def _copy(content: Any, target: Path) -> None:
    with target.open("wb") as file:
        while block := content.read(_BYTES_AT_ONCE):
            if file.tell() + len(block) > MOST_BYTES:
                raise InputError(
                    f"it unpacks to more than {MOST_BYTES // 10**6} MB. Unpack it yourself."
                )
            file.write(block)
