"""The names, units and missing-value codes that the text above a table gives."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from statclosure.errors import InputError
from statclosure.io.text.cells import is_number
from statclosure.io.text.dates import CLOCK, is_date, month_of
from statclosure.io.text.layout import Cells, Layout, is_comment
from statclosure.io.text.lines import SPACES, Lines, Row

_ROLES = {
    "year": "year years yr yrs yyyy yy jahr annee an ano anno jaar",
    "month": "month months mon mo mn mm mth monat mois mes mese maand seas season",
    "day": "day days dy dd da tag jour dia giorno dag",
    "doy": "doy yday day_of_year dayofyear jday julian_day",
    "hour": "hour hours hr hh stunde heure hora",
    "minute": "minute minutes min",
    "second": "second seconds sec ss",
    "date": "date dates datum fecha yyyymm yyyymmdd yearmonth year_month yrmon yearmon datenum",
    "time": "time times t datetime date_time timestamp valid_time zeit temps tiempo",
    "count": "step steps index idx n i week period sample age",
    "member": "member",
    "scenario": "scenario",
}
_ROLE_OF = {name: role for role, names in _ROLES.items() for name in names.split()}
_UNIT = re.compile(r"[(\[].*[)\]]|-|%|°.*|[CK]|UTC|deg.*|[cmk]?m(/s)?|h?Pa|s|days|", re.IGNORECASE)
_DECLARED = re.compile(
    r"(?:missing|fill|no.?data)(?:[ _]?(?:values?|data|code|flag|are|is|as|by|with|set|to|denoted"
    r"|marked|indicated|coded|given))*[\s:=,;(\"]*([-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)(?![-\d])",
    re.IGNORECASE,
)


def bare_name(heading: str) -> str:
    """A heading without its case, padding and unit, and with its words joined by underscores."""
    plain = unicodedata.normalize("NFKC", heading).casefold()
    name = re.split(r"[(\[]| / ", plain, maxsplit=1)[0].strip(" \t\n\"'")
    return re.sub(r"(?<=\w)[ -](?=\w)", "_", name)


def role_of(heading: str) -> str:
    """The part in the date, if any, that a heading suggests."""
    name = re.sub(r"[\u0300-\u036f.]", "", unicodedata.normalize("NFKD", bare_name(heading)))
    if re.fullmatch(r"(dec(imal)?|frac\w*)_?(year|yr|date)|(year|yr|date)_?(dec|frac)\w*", name):
        return "decimal year"
    return _ROLE_OF.get(name) or ("time" if re.match(r"time_", name) else "")


def declared_codes(text: str) -> list[float]:
    """From notes such as "Missing: -999". A small number there is more likely a count."""
    return [code for code in map(float, _DECLARED.findall(text)) if code <= -9 or code >= 99]


def find_headings(lines: Lines, layout: Layout, above: list[Row], start: int) -> list[str]:
    """A heading for each column, with any unit in brackets; or "" where there is none."""
    first = next(layout.rows(lines[start - 1 : start]))[1] + ("",) * layout.width
    rows = [(n, x) for n, x in above if re.search(r"[^\W_]", "".join(x))][-12:]
    fits = [(index, _fit(x, lines[n - 1], first, layout)) for index, (n, x) in enumerate(rows)]
    fits = [(index, cells) for index, cells in fits if cells]
    # Far up or behind a #, only a name for the time tells headings from a remark.
    timed = [each for each in fits if any(map(role_of, each[1]))]
    plain = [each for each in fits if not is_comment(rows[each[0]][1])]
    near = [each for each in plain or fits if each[0] >= len(rows) - 3]
    if not (chosen := [each for each in timed if each in near] or timed or near):
        if rows and layout.separator != SPACES:
            _refuse_misfit(rows[-1], layout)
        return [""] * layout.width
    index, headings = chosen[-1]
    if _are_units(headings) and len(chosen) > 1:
        index, headings = chosen[-2]
    line, over = rows[index - 1]
    is_indented = index > 0 and (not over[0] or lines[line - 1][0].isspace())
    groups = [cell for cell in over if cell and is_indented]
    headings = _distinct([_without_notes(cell) for cell in headings], groups)
    units = dict(fits).get(index + 1, [])
    if len(units) == len(headings) and (_are_units(units) or not is_comment(rows[index + 1][1])):
        units = [unit.strip("()[]- ") for unit in units]
        return [
            f"{x} ({unit})" if x and unit else x for x, unit in zip(headings, units, strict=True)
        ]
    return headings


def name_and_unit(heading: str) -> tuple[str, str]:
    found = re.fullmatch(r"(.+?)\s+(?:\((.+)\)|\[(.+)\])", heading, re.DOTALL)
    return (found[1], found[2] or found[3]) if found else (heading, "")


def _fit(cells: Cells, text: str, first: Cells, layout: Layout) -> list[str]:
    """A row as the headings of the data, or nothing if it does not line up."""
    names, width = list(cells), layout.width
    if is_comment(cells):
        names[0] = names[0].lstrip("#%!/ ")
    if layout.separator != SPACES:
        while len(names) > width and not names[-1]:
            names.pop()
        if text.startswith('"') and first[0].isdigit() and len(names) == width - 1:
            names.insert(0, "")  # R's row names
        filled = max(index for index, cell in enumerate(first) if cell or not index) + 1
        is_whole = len(names) >= filled and sum(map(bool, names)) >= min(2, filled - 1)
        is_title = width > 1 and not any(names[1:]) and filled > 1
        is_wider = len(names) > width and not role_of(names[0])
        return (names + [""] * (width - len(names))) * (is_whole and not (is_title or is_wider))
    names = names if names[0] else names[1:]
    wide_apart = re.split(r"\s{2,}|\t", text.lstrip("#%!/ \t").rstrip())
    joined = re.findall(r"\S+\. \S+|[^\s\d]+ \d\S*|\S+", " ".join(names))  # Nino 3.4
    listed = re.split(r", *", " ".join(names))
    for each in [listed] * (len(listed) == width > 2) + [names, wide_apart, joined]:
        if len(each) == width:
            return each
        if len(each) == width - 1 and is_date(first[0]) and CLOCK.fullmatch(first[1]):
            return [each[0], "", *each[1:]]
        is_indented = text.startswith(" " * len(first[0])) or text.startswith('"')
        if len(each) == width - 1 > 0 and (is_indented or all(map(month_of, each[:12]))):
            return ["", *each]
    return []


def _refuse_misfit(row: Row, layout: Layout) -> None:
    """Headings that are too few must not be taken for a title."""
    line, cells = row
    if any(cells[1:]) and role_of(cells[0]) and not (is_comment(cells) or is_number(cells[1])):
        fix = "Write decimals with a point (8.5, not 8,5), and give" * (layout.separator == ",")
        raise InputError(
            f"line {line} has {len(cells)} headings, but the rows below have {layout.width} "
            f"cells. {fix or 'Give'} every column one heading."
        )


def _are_units(cells: Sequence[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in cells[len(cells) > 1 :])


def _without_notes(heading: str) -> str:
    """Nor the apostrophe that keeps a spreadsheet from running it as a formula."""
    heading = re.sub(r"^'(?=[-=+@])", "", heading)
    note = _DECLARED.search(heading)
    return heading[: note.start()].strip(" (,;") if note and note.start() else heading


def _distinct(headings: list[str], groups: list[str]) -> list[str]:
    """A repeated heading is named after the group over it, or else the column before it."""
    counts, seen, before, names = Counter(headings), Counter[str](), "", []
    is_grouped = {n for x, n in counts.items() if x and not role_of(x)} == {len(groups)}
    for heading in headings:
        if heading and counts[heading] > 1 and not (role_of(heading) and not seen[heading]):
            prefix = groups[seen[heading]] if is_grouped and not role_of(heading) else before
            names.append(f"{prefix}_{heading}" if prefix else heading)
        else:
            names.append(heading)
            before = "" if role_of(heading) else name_and_unit(heading)[0]
        seen[heading] += 1
    return names
