"""The names and units that the text above a table gives."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from statclosure.errors import InputError
from statclosure.io.text.alignment import Spans, aligned, column_spans
from statclosure.io.text.cells import is_number
from statclosure.io.text.dates import CLOCK, is_date, month_of
from statclosure.io.text.layout import Cells, Layout, is_comment
from statclosure.io.text.lines import SPACES, Lines, Row
from statclosure.io.text.notes import DECLARED

_ROLES = {
    "year": "year years yr yrs yyyy yy jahr annee an ano anno jaar",
    "month": "month months mon mo mn mm mth monat mois mes mese maand seas season "
    "quarter qtr quartal trimestre",
    "day": "day days dy dd da tag jour dia giorno dag",
    "doy": "doy yday day_of_year dayofyear jday julian_day",
    "hour": "hour hours hr hh stunde heure hora",
    "minute": "minute minutes min",
    "second": "second seconds sec ss",
    "date": "date dates datum fecha yyyymm yyyymmdd yearmonth year_month yrmon yearmon datenum",
    "time": "time times t datetime date_time timestamp valid_time zeit temps tiempo",
    "count": "step steps index idx n i week period sample age record",
    "member": "member",
    "scenario": "scenario",
}
_ROLE_OF = {name: role for role, names in _ROLES.items() for name in names.split()}
_UNIT = re.compile(r"[(\[].*[)\]]|-|%|°.*|[CK]|UTC|deg.*|[cmk]?m(/s)?|h?Pa|s|days|", re.IGNORECASE)
_UNIT_WORDS = re.compile(
    r"[µucmkhnMG]?(m|s|g|Pa|W|J|l|L|mol|bar)|[CKF%‰]|(?i:°.*|deg.*|sq|secs?|ft|in|n?mi|mb|kts?|mph"
    r"|cfs|pp[mbt]v?|psu|pct|percent|per|hours|days|y(ea)?rs?|knots|kelvin|celsius|met(er|re)s)"
)
_FORMAT = re.compile(r"\d+[sdn]|%[\d.]*[sdf]")  # a column's width and type, such as 14n
_IDENTIFIER = re.compile(
    r"(.*_)?(station|site|stn|sta|gau?ge|buoy|wmo|wban|usaf|product)s?_?(id|no|nr|num|number|code)?"
    r"|.*id"
)


def bare_name(heading: str) -> str:
    """A heading without its case, padding and unit, and with its words joined by underscores."""
    plain = unicodedata.normalize("NFKC", heading).casefold()
    name = re.split(r"[(\[]| / ", plain, maxsplit=1)[0].strip(" \t\n\"'")
    return re.sub(r"(?<=\w)[ \n-](?=\w)", "_", name)


def role_of(heading: str) -> str:
    """The part in the date, if any, that a heading suggests."""
    name = re.sub(r"[\u0300-\u036f.]", "", unicodedata.normalize("NFKD", bare_name(heading)))
    if re.fullmatch(r"(dec(imal)?|frac\w*)_?(year|yr|date)|(year|yr|date)_?(dec|frac)\w*", name):
        return "decimal year"
    name = re.sub(r"^(year|month|day)_(nu|no|nr|num|number)$", r"\1", name)
    return _ROLE_OF.get(name) or ("time" if re.match(r"time_", name) else "")


def is_identifier(heading: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(bare_name(heading).rstrip(".")))


def is_place(heading: str) -> bool:
    pattern = r"lat(itude)?|lon(g|gitude)?|elev(ation)?|alt(itude)?"
    return bool(re.fullmatch(pattern, bare_name(heading)))


def find_headings(lines: Lines, layout: Layout, above: list[Row], start: int) -> list[str]:
    """A heading for each column, with any unit in brackets; or "" where there is none."""
    first = next(layout.rows(lines[start - 1 : start]))[1] + ("",) * layout.width
    rows = [(n, x) for n, x in above if re.search(r"[^\W_]", "".join(x))]
    rows = [(n, x) for n, x in rows if not _are_formats(x)][-12:]
    texts = [lines[line - 1] for line, _ in rows]
    fits = [_fit(x, text, first, layout) for (_, x), text in zip(rows, texts, strict=True)]
    spans = column_spans(lines[start - 1], layout.width) if layout.separator == SPACES else []
    if (index := _row_of_names(rows, fits)) is None:
        if rows and layout.separator != SPACES:
            _refuse_misfit(rows[-1], layout)
        return _stacked(texts, spans) or [""] * layout.width
    headings, below = [_without_notes(cell) for cell in fits[index]], []
    for (_, cells), text, fit in list(zip(rows, texts, fits, strict=True))[index + 1 :]:
        placed = aligned(text, spans) or aligned(text, spans, by_word=True)
        row = fit or (placed if _unit_share(placed, headings) >= 0.5 else [])
        if not (row or layout.separator == SPACES) and not cells[0]:
            row = [*cells, *[""] * len(headings)][: len(headings)]
        if len(row) != len(headings) or (is_comment(cells) and _unit_share(row, headings) < 0.5):
            break
        below.append(row)
    groups = _groups(rows[index - 1][1], texts[index - 1]) if index else []
    return completed(headings, below, groups)


def completed(headings: list[str], below: list[list[str]], groups: Sequence[str] = ()) -> list[str]:
    """With the units in one of the rows `below`. Any rows before that one continue the names."""
    below = [row for row in below if not _are_formats(row)]
    shares = [_unit_share(row, headings) for row in below]
    at = shares.index(max(shares)) if shares else 0
    names = _distinct(_joined([headings, *below[:at]]), groups)
    return _with_units(names, below[at]) if below else names


def name_and_unit(heading: str) -> tuple[str, str]:
    found = re.fullmatch(r"(.+?)\s+(?:\((.+)\)|\[(.+)\])", heading, re.DOTALL)
    return (found[1], found[2] or found[3]) if found else (heading, "")


def _row_of_names(rows: list[Row], fits: list[list[str]]) -> int | None:
    fitting = [index for index, cells in enumerate(fits) if cells]
    # Far up or behind a #, only a name for the time tells headings from a remark.
    timed = [index for index in fitting if any(map(role_of, fits[index]))]
    plain = [index for index in fitting if not is_comment(rows[index][1])]
    near = [index for index in plain or fitting if index >= len(rows) - 3]
    if not (chosen := [index for index in timed if index in near] or timed or near):
        return None
    if len(chosen) > 1:
        upper, lower = fits[chosen[-2]], fits[chosen[-1]]
        # Units may name the time again, as "YYYY, MM" does.
        is_whole = sum(map(bool, upper)) >= sum(map(bool, lower))
        is_named = is_whole and not any(map(is_number, upper)) and any(map(role_of, upper))
        if _are_units(lower) or (is_named and _unit_share(lower, upper) >= 0.5):
            return chosen[-2]
    return chosen[-1]


def _stacked(texts: list[str], spans: Spans) -> list[str]:
    """Headings that are told by their place alone, on one line or several."""
    rows: list[list[str]] = []
    for text in reversed(texts[-3:]):
        cells = aligned(text, spans)
        if sum(map(bool, cells)) < 2 or any(map(is_number, cells)):
            break
        rows.insert(0, cells)
    if len(rows) > 1 and _unit_share(rows[-1], rows[-2]) >= 0.5:
        return _with_units(_joined(rows[:-1]), rows[-1])
    return _joined(rows)


def _joined(rows: list[list[str]]) -> list[str]:
    return [
        "_".join(" ".join(cells).split()) if any(cells[1:]) else cells[0]
        for cells in zip(*rows, strict=True)
    ]


def _groups(cells: Cells, text: str) -> list[str]:
    """The words in an indented row over the headings, each of which spans some columns."""
    is_indented = not cells[0] or re.match(r"\s|[#%!]\s\s", text)
    return [cell for cell in cells if cell.strip("#%!") and is_indented]


def _fit(cells: Cells, text: str, first: Cells, layout: Layout) -> list[str]:
    """A row as the headings of the data, or nothing if it does not line up."""
    names, width = list(cells), layout.width
    if is_comment(cells) or cells[0].startswith("#"):  # #YY is no spreadsheet's error here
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
    if len(listed) > 2 and role_of(listed[0]):  # a list may end a sentence, and omit a last remark
        sentence = re.split(r", *", re.split(r"(?<=\w)\. +(?=[A-Z])|\.$", " ".join(names))[0])
        if len(listed) != width or " " in listed[-1]:
            listed = sentence + [""] * (width - len(sentence)) * (
                len(sentence) > layout.figures[-1]
            )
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


def _with_units(headings: list[str], units: list[str]) -> list[str]:
    units = [unit.strip("()[]- ") for unit in units]
    return [f"{x} ({unit})" if x and unit else x for x, unit in zip(headings, units, strict=True)]


def _are_formats(cells: Sequence[str]) -> bool:
    return all(_FORMAT.fullmatch(cell) for cell in cells if cell)


def _are_units(cells: Sequence[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in cells[len(cells) > 1 :])


def _unit_share(cells: list[str], headings: list[str]) -> float:
    """The share of units among the cells that lie under other headings than the time's."""

    def is_unit(cell: str) -> bool:
        words = re.findall(r"[^\s\d/*·.^()²³⁻¹_-]+", cell)
        is_known = bool(words) and all(map(_UNIT_WORDS.fullmatch, words))
        return is_known or bool(_UNIT.fullmatch(cell))

    found = [x for x, heading in zip(cells, headings, strict=False) if x and not role_of(heading)]
    return sum(map(is_unit, found)) / max(1, len(found))


def _without_notes(heading: str) -> str:
    """Nor the apostrophe that keeps a spreadsheet from running it as a formula."""
    heading = re.sub(r"^'(?=[-=+@])", "", heading)
    note = DECLARED.search(heading)
    return heading[: note.start()].strip(" (,;") if note and note.start() else heading


def _distinct(headings: list[str], groups: Sequence[str]) -> list[str]:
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
