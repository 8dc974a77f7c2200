"""A report as one HTML file that needs nothing else."""

import base64
import io
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from statclosure.files import write_text


@dataclass(frozen=True)
class Picture:
    """A figure in a report.

    Args:
        title: its heading.
        caption: what it shows, in a sentence or two.
        figure: the matplotlib figure.
    """

    title: str
    caption: str
    figure: Figure

    @cached_property
    def png(self) -> bytes:
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="png", dpi=120)
        return buffer.getvalue()


@dataclass(frozen=True)
class Table:
    """A table in a report.

    Args:
        title: its heading.
        caption: what it shows, in a sentence or two.
        headings: one for each column.
        rows: the cells, as text.
    """

    title: str
    caption: str
    headings: list[str]
    rows: list[list[str]]


@dataclass(frozen=True)
class Report:
    """The result of an evaluation.

    Args:
        scores: numbers, or lists and dicts of them, as they go into metrics.json.
        summary: the page's first paragraph.
        headlines: the few figures to show first and to print, as text by their names.
        sections: pictures and tables, in order.
        notes: warnings, which stand out on the page.
        verdict: how far the model can be trusted, with which the page opens.
        title: of the page, which the commands fill in.
        settings: the run's settings as text, likewise.
    """

    scores: dict[str, Any]
    summary: str = ""
    headlines: dict[str, str] = field(default_factory=dict)
    sections: Sequence[Picture | Table] = ()
    notes: Sequence[str] = ()
    verdict: str = ""
    title: str = ""
    settings: str = ""

    def flat_scores(self) -> dict[str, float]:
        """The numbers among the scores, for loggers: "baselines/regression/rmse" and the like."""
        flat = pd.json_normalize(self.scores, sep="/").to_dict("records")[0] if self.scores else {}
        return {str(k): float(x) for k, x in flat.items() if isinstance(x, numbers.Real)}

    def write(self, path: Path) -> None:
        pages = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
        pages.filters["base64"] = lambda data: base64.b64encode(data).decode()
        write_text(path, pages.get_template("page.html").render(report=self))
