"""An MkDocs hook that turns LaTeX into MathML, which browsers draw with no script or network."""

import html
import logging
import re
from typing import Any

from latex2mathml.converter import convert

_FORMULA = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', re.DOTALL)


def on_page_content(content: str, **_: Any) -> str:
    return _FORMULA.sub(_as_mathml, content)


def _as_mathml(formula: re.Match[str]) -> str:
    latex = html.unescape(formula[2])
    mathml = convert(latex, display="block" if formula[1] == "[" else "inline")
    if "\\" in mathml:
        logging.getLogger("mkdocs.hooks").warning("A command is not known in %s", latex)
    return mathml
