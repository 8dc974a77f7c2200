"""The variables in a table, whether it comes from text, a workbook or a DataFrame."""

import re
import warnings
from collections import Counter
from collections.abc import Collection

import numpy as np
import xarray as xr

from statclosure.checks import require_choice
from statclosure.errors import InputError
from statclosure.io.missing import without_declared
from statclosure.io.text.body import uneven_row
from statclosure.io.text.cells import is_marked, is_number
from statclosure.io.text.headings import is_identifier, is_place, name_and_unit, role_of
from statclosure.io.text.lines import show
from statclosure.io.text.marks import is_code_word, read_values
from statclosure.io.text.months import by_month, month_columns
from statclosure.io.text.notes import declared_unit, trace_code
from statclosure.io.text.records import by_member, rows_by_station, side_by_side
from statclosure.io.text.table import Table
from statclosure.io.text.times import find_time

Read = tuple[xr.Dataset, np.ndarray | None]  # a series, and the line of each time if it has one


def table_series(table: Table, stem: str, wanted: list[str], words: Collection[str]) -> Read:
    """Only the `wanted` columns need be numbers. The `words` stand for missing values."""
    series, lines = table_rows(table, stem, wanted, words, "member")
    if "member" in series.coords and lines is not None:
        return by_member(series, lines)
    return series, lines


def table_rows(
    table: Table, stem: str, wanted: list[str], words: Collection[str], label: str
) -> Read:
    """The rows as they stand. A column headed `label` becomes a coordinate."""
    if label == "scenario":  # its names may look like dates, years or months
        table.names = next((i for i, x in enumerate(table.headings) if role_of(x) == label), None)
    lines: np.ndarray | None
    if months := month_columns(table):
        series, lines = by_month(table, months, stem, words)
    else:
        # A title or the headings may come again on each page. Other text may be damaged data.
        repeats = {cells for _, cells in table.above}
        if stray := [*table.short, *(row for row in table.asides if row[1] not in repeats)]:
            raise uneven_row(min(stray), table)
        series, lines = _by_column(table, stem, wanted, words, label)
    if len(series) == 1 and (units := declared_unit(table.notes)):
        next(iter(series.values())).attrs.setdefault("units", units)
    return series, lines


def _by_column(
    table: Table, stem: str, wanted: list[str], words: Collection[str], label: str
) -> Read:
    time, used = find_time(table)
    if not used:
        _refuse_misreadings(table)
    labels = [i for i, x in enumerate(table.headings) if role_of(x) == label and used]
    others = [i for i in range(len(table.headings)) if i not in {*used, *labels}]
    stations = rows_by_station(table, time, others) if label == "member" and not labels else {}
    numeric = [index for index in others if _is_numeric(table, index, wanted, words)]
    if label == "member":  # whereas a control may well be a steady latitude
        numeric = [i for i in numeric if not _names_the_site(table, i, stations)] or numeric
    if not numeric and not wanted:
        raise InputError(
            f"there is no column of numbers but the time, from line {table.lines[0]} on."
        )
    places = _places(table, numeric, others, stem, [] if stations else wanted)
    series = xr.Dataset(coords={"time": time})
    heading = table.headings[min(used)] if used else ""
    if time.dtype.kind == "f" and (units := name_and_unit(heading)[1]):
        series["time"].attrs["units"] = units
    if labels:
        series.coords[label] = ("time", table.cells[:, labels[0]].astype(object))
    series = series.assign(_variables(table, places, words))
    if not stations:
        return series, table.lines
    return side_by_side(
        [
            (series.isel(time=rows).rename({x: f"{x}_{name}" for x in places}), table.lines[rows])
            for name, rows in stations.items()
        ]
    ), None


def _places(
    table: Table, numeric: list[int], others: list[int], stem: str, wanted: list[str]
) -> dict[str, int]:
    """The column of each variable. Any may be asked for by its heading as that is written."""
    places = dict(zip(_names([table.headings[i] for i in numeric], stem), numeric, strict=True))
    written = {table.headings[index]: index for index in reversed(others)} | places
    for name in wanted:
        if name.strip() not in written:
            require_choice(name, places, "variable")
    return {name: written[name.strip()] for name in wanted} or places


def _variables(
    table: Table, places: dict[str, int], words: Collection[str]
) -> dict[str, xr.Variable]:
    variables = {}
    for name, values in read_values(table, places, words).items():
        if (trace := trace_code(table.notes, name)) is not None:
            values = np.where(values == trace, 0, values)
        units = name_and_unit(table.headings[places[name]])[1]
        attrs = {"units": units} if units else {}
        variables[name] = xr.Variable("time", without_declared(values, table.codes), attrs)
    return variables


def _is_numeric(table: Table, index: int, wanted: list[str], words: Collection[str]) -> bool:
    if not (cells := table.sample(index)):  # a named column of NaN stays, but an empty one does not
        return bool(table.headings[index] and table.cell(0, index))
    # Some numbers among other digits are a column with faults, which is refused, not left out.
    numbers = [cell for cell in cells if is_number(cell) or is_marked(cell)]
    if len(set(numbers)) > 10:  # a river may be frozen for most of the year, but flags are few
        cells = [cell for cell in cells if not is_code_word(cell)]
    cells = [cell for cell in cells if cell not in words]
    if numbers and 2 * sum(bool(re.search(r"\d", cell)) for cell in cells) >= len(cells):
        return True
    if not wanted and any(re.match(r"\W{0,2}\d", cell) for cell in cells):
        warnings.warn(
            f"{table.label(index)} holds text such as {show(cells[0])}, and is left out.",
            stacklevel=6,
        )
    return False


def _names_the_site(table: Table, index: int, stations: dict[str, np.ndarray]) -> bool:
    """Whether a column only gives the number or the place of each station."""
    heading = table.headings[index]
    is_padded = re.fullmatch(r"0\d{3,}", table.cell(0, index)) and int(table.cell(0, index))
    if not (is_identifier(heading) or is_place(heading) or is_padded):
        return False
    cells = table.cells[:, index]
    return len(set(cells.tolist())) <= max(1, len(stations)) < len(cells)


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
