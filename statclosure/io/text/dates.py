"""Dates as people spell them."""

import datetime
import re
import unicodedata
import warnings
from collections import Counter
from functools import lru_cache
from typing import Any

import cftime
import numpy as np

from statclosure.errors import InputError
from statclosure.io.cadence import Cadence, place
from statclosure.io.clocks import local_or_universal
from statclosure.io.text.lines import show
from statclosure.io.time_axes import Lines, calendar_dates

_MONTH_NAMES = (
    "january januar janvier enero janeiro gennaio januari janner",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz mars marzo marco maart mrz mrt maerz",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
# A season is dated by its middle month, or by the later of two.
_SEASONS = {
    ("jfmamjjasond" * 3)[12 + month - length // 2 :][:length]: month + 1
    for month in range(12)
    for length in (2, 3, 4, 5)
} | {_MONTH_NAMES[month - 1][:3] + _MONTH_NAMES[month][:3]: month + 1 for month in range(12)}
_FILLERS = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|of|de|m")
_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?)?")
CLOCK = re.compile(
    r"(?:^|T|,? )(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:Z|UTC|GMT)?(?:([-+]\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
_QUARTER = re.compile(r"(\d{4})[-/ ]?Q([1-4])|Q([1-4])[-/ ]?(\d{4})", re.IGNORECASE)
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}  # where year, month and day stand
Parts = tuple[tuple[str, ...], int]  # the numbers in a date, and its month if that is a word


@lru_cache(maxsize=1024)
def month_of(word: str) -> int:
    """The month that a name or a season stands for, or else 0."""
    plain = re.sub(r"[\u0300-\u036f.]", "", unicodedata.normalize("NFKD", word)).lower()
    return _MONTHS.get(plain) or _SEASONS.get(plain, 0)


@lru_cache(maxsize=4096)
def is_date(cell: str) -> bool:
    return len(cell) < 60 and _parts(CLOCK.sub("", cell)) is not None


def from_spellings(cells: np.ndarray, lines: Lines) -> np.ndarray:
    """The dates in a column. The even spacing settles whether the day or the month is first."""
    written = [cell.strip() for cell in cells.tolist()]
    if all(map(_ISO.fullmatch, written)):
        try:
            return np.array(written, dtype="M8[us]")
        except ValueError:
            if (dates := _in_360_days(written)) is not None:
                return dates  # Otherwise the slower way finds the line.
    parts = [_parts(CLOCK.sub("", cell)) for cell in written]
    seconds, offsets = _seconds(written)
    # No country that writes points puts the month first.
    orders = [x for x in _ORDERS if x != "mdy" or not re.match(r"\d\d?\.\d", written[0])]
    readings = [_reading(parts, order, seconds) for order in orders]
    valid = [dates for dates in readings if not np.isnat(dates).any()]
    if not valid:
        at = np.isnat(min(readings, key=lambda dates: np.isnat(dates).sum())).argmax()
        raise InputError(
            f"{show(written[at])} at {place(at, lines)} is not a date. Write it as 1997-03-31."
        )
    best, *others = sorted({x.tobytes(): x for x in valid}.values(), key=_evenness, reverse=True)
    if others and (_evenness(best) < 0.5 or _evenness(others[0]) > 0.9 * _evenness(best)):
        at = (best != others[0]).argmax()
        one, other = np.datetime_as_string([best[at], others[0][at]], "D")
        raise InputError(
            f"{show(written[at])} at {place(at, lines)} may mean {one} or {other}. "
            "Write the dates as year-month-day."
        )
    if not re.search(r"\d{4}", written[0]):
        first = np.datetime_as_string(best[0], "D")
        warnings.warn(f"{show(written[0])} has no century, and is read as {first}.", stacklevel=2)
    return local_or_universal(best, best - offsets.astype("m8[s]")) if np.ptp(offsets) else best


def with_century(year: np.ndarray) -> np.ndarray:
    """Years of two digits, in the latest century that does not end in the future."""
    year = np.unwrap(year, period=100)
    return year + (datetime.date.today().year - year.max()) // 100 * 100


def _in_360_days(written: list[str]) -> np.ndarray | None:
    """ISO dates of a climate model, if each February has a 30th and no month a 31st."""
    days = Counter(date[5:10] for date in written)
    if not days["02-30"] or days["02-30"] != days["02-29"]:
        return None
    try:
        fields: list[Any] = [map(int, re.findall(r"\d+", date)[:6]) for date in written]
        return np.array([cftime.Datetime360Day(*each) for each in fields])
    except (ValueError, TypeError):
        return None


def _parts(date: str) -> Parts | None:
    if quarter := _QUARTER.fullmatch(date):
        return (quarter[1] or quarter[4],), 3 * int(quarter[2] or quarter[3]) - 1
    if re.fullmatch(r"[-+]?[\d ]*[.,]?\d*|[-+].*", date):  # a number, or YYYYMMDD before a clock
        return ((date[:4], date[4:6], date[6:]), 0) if re.fullmatch(r"\d{8}", date) else None
    numbers = tuple(re.findall(r"\d+", date))
    words = re.findall(r"[^\W\d_年月日]+", unicodedata.normalize("NFC", date))
    months = [month_of(word) for word in words if not _FILLERS.fullmatch(word.lower())]
    if len(months) > 1 or 0 in months or len(numbers) + len(months) not in (2, 3):
        return None
    lengths = sorted(map(len, numbers))
    if lengths[-1] not in (2, 4) or max(lengths[:-1], default=0) > 2:
        return None
    return (numbers, sum(months)) if lengths[-1] == 4 or months or len(numbers) == 3 else None


def _fields(parts: Parts | None, order: str) -> tuple[int, ...]:
    """The year, month and day, and whether the century is lacking."""
    if parts is None:
        return 0, 0, 0, False
    numbers, month = parts
    if month or len(numbers) == 2:
        year, *rest = numbers if len(numbers[0]) == 4 else numbers[::-1]
        year, month_name, day = [year, *([str(month)] if month else []), *rest, "1"][:3]
    else:
        places = _ORDERS["ymd" if len(numbers[0]) == 4 else order]
        year, month_name, day = (numbers[index] for index in places)
    return int(year), int(month_name), int(day), len(year) < 4


def _reading(parts: list[Parts | None], order: str, seconds: np.ndarray) -> np.ndarray:
    year, month, day, is_short = np.array([_fields(each, order) for each in parts]).T
    if is_short.all():
        year = with_century(year)
    elif is_short.any():
        month = np.where(is_short, 0, month)
    return calendar_dates(year, month, day) + np.rint(1e6 * seconds).astype("m8[us]")


def _seconds(written: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The local time of day, and how far it is ahead of UTC."""
    local, offset = np.zeros((2, len(written)))
    for index, clock in enumerate(map(CLOCK.search, written)):
        if clock:
            hour, minute, second, half, zone, zone_minute = clock.groups("")
            hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
            local[index] = 3600 * hours + 60 * int(minute) + float(second.replace(",", ".") or 0)
            if zone:
                offset[index] = 3600 * int(zone) + 60 * int(zone[0] + (zone_minute or "0"))
    return local, offset


def _evenness(dates: np.ndarray) -> float:
    """The share of the time steps that are present."""
    dates = dates if dates[0] <= dates[-1] else dates[::-1]
    try:
        return len(dates) / (Cadence.of(dates).positions(dates)[-1] + 1)
    except InputError:
        # Its fault is reported later, with the line, if the other readings are worse still.
        steps = np.diff(dates) / np.timedelta64(1, "s")
        usual = np.median(steps) if steps.size else 0
        return 0.9 * np.mean(abs(steps - usual) <= usual / 8) if usual > 0 else 0
