"""What a single cell of a table looks like."""

import re
from functools import lru_cache

import numpy as np

from statclosure.io.text.dates import CLOCK, is_date, month_of

TEXT = np.dtypes.StringDType()
SHEET_ERROR = r"#{3,}|#[¡¿]?[A-Z][A-Z/0]*[!?]?"  # ####, #N/A, #DIV/0! and their translations
NO_VALUE = rf"(?i:[-+]?(nan|inf|infinity)|n/?a|null|none|missing)|{SHEET_ERROR}"
FOOTNOTES = "*#†‡"

_NUMBER = re.compile(
    r"[-+−–]?(\d+[.,]?\d*(?<!,)|[.,]\d+|\d{1,3}([ '’\xa0\u202f\u2009.,]\d{3})+([.,]\d+)?)"
    r"([eEdD][-+−]?\d+)?"
)
_BLANK = re.compile(rf"{NO_VALUE}|(?i:<?n[/.]?a\.?>?|n\.?d\.?|nil)|MM?|[-–—?*.]*")


@lru_cache(maxsize=4096)
def is_number(cell: str) -> bool:
    return len(cell) < 100 and bool(_NUMBER.fullmatch(cell))


def is_marked(cell: str) -> bool:
    """Whether a cell is a number with a footnote mark, such as the estimate 12.3*."""
    return cell.endswith(tuple(FOOTNOTES)) and is_number(cell.rstrip(FOOTNOTES))


def is_blank(cell: str) -> bool:
    """Whether a cell is empty, or says in some way that there is no value."""
    return bool(_BLANK.fullmatch(cell))


def is_figure(cell: str) -> bool:
    """Whether a cell is a number, a date or a time of day."""
    return is_number(cell) or is_marked(cell) or is_date(cell) or bool(CLOCK.fullmatch(cell))


def is_word(cell: str) -> bool:
    return not (is_figure(cell) or is_blank(cell) or month_of(cell))
