"""What the notes around a table say about its values."""

import re

_CODE = r"[-+]?\d+(?:\.\d+|\.(?=e))?(?:e[-+]?\d+)?(?![-\d])"
DECLARED = re.compile(
    r"(?:missing|fill|no.?data|\bgaps(?= are))(?:[ _]?(?:values?|data|code|flag|are|is|as|by|with"
    rf"|set|to|denoted|marked|indicated|coded|given))*[\s:=,;(\"]*({_CODE})(?: or ({_CODE}))?",
    re.IGNORECASE,
)


def declared_codes(notes: str) -> list[float]:
    """From notes such as "Missing: -999". A small number there is more likely a count."""
    codes = [float(code) for found in DECLARED.findall(notes) for code in found if code]
    return [code for code in codes if code <= -9 or code >= 99]


def trace_code(notes: str, name: str) -> float | None:
    """The code for an amount too small to measure, as in "RH: rain (-1 for <0.05 mm)"."""
    found = re.search(rf"(?m)^\W*{re.escape(name)} *[:=].*?(-\d+) \w+ ?<", notes)
    return float(found[1]) if found else None


def declared_unit(notes: str) -> str:
    found = re.search(r"(?im)^\W*units?\s*[:=]\s*([^,;\t\"\n]+)", notes)
    return found[1].strip() if found else ""
