"""A report as one HTML file that needs nothing else."""

import base64
import io
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from statclosure.files import write_text


@dataclass(frozen=True)
class Picture:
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
    title: str
    caption: str
    headings: list[str]
    rows: list[list[str]]


@dataclass(frozen=True)
class Report:
    title: str
    summary: str
    headlines: dict[str, str]
    sections: list[Picture | Table]
    notes: tuple[str, ...] = ()
    settings: str = ""

    def write(self, path: Path) -> None:
        pages = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
        pages.filters["base64"] = lambda data: base64.b64encode(data).decode()
        write_text(path, pages.get_template("page.html").render(report=self))


@dataclass(frozen=True)
class Occasion:
    """Why a model is assessed, and how. Each family uses the options that apply to it."""

    title: str
    source: str = "of the reference"
    settings: str = ""
    history: pd.DataFrame | None = None
    baselines: bool = True
    members: int | None = None
    lead: int = 12
    seed: int = 0
    table: Any = None  # of controls, for a reference that is a folder of runs


# What goes into metrics.json, and the page.
Assessment = tuple[dict[str, Any], Report]
