"""The series in a text file."""

import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import xarray as xr

from statclosure.checks import require_choice
from statclosure.errors import InputError
from statclosure.io.missing import without_codes
from statclosure.io.text.body import is_code_line, read_body, uneven_row
from statclosure.io.text.cells import is_number
from statclosure.io.text.headings import declared_codes, find_headings, name_and_unit, role_of
from statclosure.io.text.layout import find_layout
from statclosure.io.text.lines import read_lines, show
from statclosure.io.text.months import by_month, month_columns
from statclosure.io.text.numbers import read_numbers
from statclosure.io.text.table import Table
from statclosure.io.text.times import find_time

MOST_BYTES = 1_000_000_000


def text_series(path: Path, wanted: list[str]) -> tuple[xr.Dataset, np.ndarray]:
    """The series, and the line of each time. Only the `wanted` columns need be numbers."""
    series, at = labelled_rows(path, wanted, "member")
    return _by_member(series, at) if "member" in series.coords else (series, at)


def labelled_rows(path: Path, wanted: list[str], label: str) -> tuple[xr.Dataset, np.ndarray]:
    """The rows as they stand, and their lines. A column headed `label` becomes a coordinate."""
    lines = read_lines(path, MOST_BYTES)
    layout, above, start = find_layout(lines)
    repeats = {cells for _, cells in above}
    table = read_body(lines, layout, start, find_headings(lines, layout, above, start), repeats)
    notes = "\n".join([*lines[: start - 1], *lines[table.lines[-1] :]])
    codes = declared_codes(notes)
    if table.footer and is_code_line(table.footer[0][1], layout):
        column = {"the code": np.array(table.footer[0][1][:1])}
        codes += [*read_numbers(column, table.lines[-1:], layout.separator)["the code"]]
    if label == "scenario":  # its names may look like dates, years or months
        table.names = next((i for i, x in enumerate(table.headings) if role_of(x) == label), None)
    if months := month_columns(table):
        series, at = by_month(table, months, above, path.stem, codes)
    else:
        # A title or the headings may come again on each page. Other text may be damaged data.
        if stray := [*table.short, *(row for row in table.asides if row[1] not in repeats)]:
            raise uneven_row(min(stray), table)
        series, at = _by_column(table, path.stem, wanted, codes, label), table.lines
    units = re.search(r"(?im)^\W*units?\s*[:=]\s*([^,;\t\"\n]+)", notes)
    if units and len(series) == 1:
        next(iter(series.values())).attrs.setdefault("units", units[1].strip())
    return series, at


def _by_column(
    table: Table, stem: str, wanted: list[str], codes: list[float], label: str
) -> xr.Dataset:
    time, used = find_time(table)
    if not used:
        _refuse_misreadings(table)
    labels = [i for i, x in enumerate(table.headings) if role_of(x) == label and used]
    others = [i for i in range(len(table.headings)) if i not in {*used, *labels}]
    numeric = [index for index in others if _is_numeric(table, index, wanted)]
    if not numeric:
        raise InputError(
            f"there is no column of numbers but the time, from line {table.lines[0]} on."
        )
    places = dict(zip(_names([table.headings[i] for i in numeric], stem), numeric, strict=True))
    for name in wanted:
        require_choice(name, places, "variable")
    chosen = {name: places[name] for name in wanted or places}
    series = xr.Dataset(coords={"time": time})
    if time.dtype.kind == "f" and (units := name_and_unit(table.headings[min(used)])[1]):
        series["time"].attrs["units"] = units
    if labels:
        series.coords[label] = ("time", table.cells[:, labels[0]].astype(object))
    variables = {}
    for name, values in table.columns(chosen).items():
        units = name_and_unit(table.headings[places[name]])[1]
        variables[name] = ("time", without_codes(values, codes), {"units": units} if units else {})
    return series.assign(variables)


def _is_numeric(table: Table, index: int, wanted: list[str]) -> bool:
    cells = table.sample(index)
    # Some numbers among other digits are a column with faults, which is refused, not left out.
    if any(map(is_number, cells)) and table.mostly(index, re.compile(r"\d").search):
        return True
    if not cells:  # a named column of NaN stays, but an empty one does not
        return bool(table.headings[index] and table.cell(0, index))
    if not wanted and any(re.match(r"\W{0,2}\d", cell) for cell in cells):
        warnings.warn(
            f"{table.label(index)} holds text such as {show(cells[0])}, and is left out.",
            stacklevel=6,
        )
    return False


def _names(headings: list[str], stem: str) -> list[str]:
    """Distinct, and without their units unless only those tell them apart."""
    if headings == [""]:
        return [stem if stem != "time" else "x1"]
    bare = Counter(name_and_unit(heading)[0] for heading in headings)
    names: dict[str, None] = {"time": None}
    for count, heading in enumerate(headings, 1):
        name = name_and_unit(heading)[0]
        base = name = (name if bare[name] == 1 else heading) or f"x{count}"
        copies = 1
        while name in names:
            name = f"{base}_{(copies := copies + 1)}"
        names[name] = None
    return list(names)[1:]


def _refuse_misreadings(table: Table) -> None:
    """With neither headings nor times, only the shape and the cells show what a table is."""
    if any(table.headings):
        return
    shape = len(table.lines), len(table.headings)
    if shape[0] < shape[1]:
        raise InputError(
            f"the table has shape {shape}, but must be (time, variable). Transpose it."
        )
    columns = [table.cells[:200, index] for index in range(len(table.headings))]
    rows = [",".join(row) for row in zip(*columns, strict=True)]
    if table.separator == "," and all(re.fullmatch(r"-?\d+,\d*", row) for row in rows):
        raise InputError(
            f"{show(rows[0])} at line {table.lines[0]} may be one number or two. "
            "Add a first line with a heading for each column."
        )


def _by_member(series: xr.Dataset, lines: np.ndarray) -> tuple[xr.Dataset, np.ndarray]:
    labels, time = series["member"].values, series["time"].values
    rows = [np.flatnonzero(labels == label) for label in dict.fromkeys(labels)]
    for each in rows:
        if not np.array_equal(time[each], time[rows[0]]):
            raise InputError(
                f"member {labels[each[0]]} at line {lines[each[0]]} has other times than the "
                "first. Give each record its own file."
            )
    members = [series.drop_vars("member").isel(time=each) for each in rows]
    if len(members) == 1:
        return members[0], lines
    names = np.array([labels[each[0]] for each in rows])
    names = names.astype(int) if all(re.fullmatch(r"[0-9]{1,9}", x) for x in names) else names
    return xr.concat(members, "member").assign_coords(member=names), lines[rows[0]]
