"""Words that stand over the columns of a fixed-width table, though not over every one."""

import re

Spans = list[tuple[int, int]]


def column_spans(row: str, width: int) -> Spans:
    spans = [found.span() for found in re.finditer(r"\S+", row.expandtabs())]
    return spans if len(spans) == width else []


def aligned(line: str, spans: Spans, *, by_word: bool = False) -> list[str]:
    """The phrase over each column, or nothing unless every phrase has a column to itself."""
    text = re.sub(r"^\s*[#%!]+", lambda found: " " * len(found[0]), line.expandtabs())
    cells = [""] * len(spans)
    for found in re.finditer(r"\S+" if by_word else r"\S+( \S+)*", text) if spans else ():
        overlaps = [min(end, found.end()) - max(start, found.start()) for start, end in spans]
        best = overlaps.index(max(overlaps))
        if cells[best] or overlaps[best] < -1 or sum(each > 1 for each in overlaps) > 1:
            return []
        cells[best] = found[0]
    return cells if any(cells) else []
