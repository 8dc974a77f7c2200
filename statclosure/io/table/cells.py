"""What a single cell of a table looks like."""

import re

SHEET_ERROR = r"#{3,}|#[¡¿]?[A-Z][A-Z/0]*[!?]?"  # ####, #N/A, #DIV/0! and their translations
NUMBER = re.compile(r"[-+−–]?[.,]?\d[\d.,'’\s]*([eEdD][-+−]?\d+)?")
_GAP = re.compile(rf"(?i:[-+]?(nan|inf|infinity)|n/?a|null|none|missing)|{SHEET_ERROR}")


def is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or _GAP.fullmatch(cell))


def show(cell: str) -> str:
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")
