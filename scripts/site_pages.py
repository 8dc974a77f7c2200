"""An MkDocs hook that adds the pages which are not in docs/.

They are the README, the other files of the repository that a page links to, and a reference of
the names in api.md, which mkdocstrings fills from their docstrings.
"""

import os
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
_ROOT_PAGES = {"index.md": ROOT / "README.md", "CONTRIBUTING.md": ROOT / "CONTRIBUTING.md"}
_LINK = re.compile(r"(?<=]\()(?!http)[^)#]+")
_ROW = re.compile(r"^\| (`.*?) \|(.*?)\|", re.MULTILINE)  # some names, and then their members
_NAME = re.compile(r"`(.*?)`")


def on_config(config: MkDocsConfig) -> None:
    (pages,) = (each["Reference"] for each in config["nav"] if "Reference" in each)
    pages += _references()


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {uri: path.read_text("utf-8") for uri, path in _ROOT_PAGES.items()} | _references()
    for uri, text in pages.items():
        files.append(File.generated(config, uri, content=text))
    for page in [*_ROOT_PAGES.values(), *DOCS.rglob("*.md")]:
        for link in _LINK.findall(page.read_text("utf-8")):
            path = (page.parent / link).resolve()
            if path.is_file() and _uri(path) not in files.src_uris:
                listing = f"# {path.name}\n\n```{path.suffix[1:]}\n{path.read_text('utf-8')}```\n"
                hidden = InclusionLevel.NOT_IN_NAV
                files.append(File.generated(config, _uri(path), content=listing, inclusion=hidden))


def on_page_markdown(text: str, page: Page, **_: Any) -> str:
    """Links are written for the repository, and are turned into the site's."""
    uri = page.file.src_uri
    folder = _ROOT_PAGES.get(uri, DOCS / uri).parent

    def moved(link: re.Match[str]) -> str:
        return os.path.relpath(_uri((folder / link[0]).resolve()), Path(uri).parent)

    text = _LINK.sub(moved, text) if uri in _ROOT_PAGES or (DOCS / uri).exists() else text
    return _ROW.sub(_linked, text) if uri == "api.md" else text


def _uri(path: Path) -> str:
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    known = {each: uri for uri, each in _ROOT_PAGES.items()}
    return known.get(path, f"{path.relative_to(ROOT).as_posix()}.md")


def _references() -> dict[str, str]:
    pages = {}
    for section in (DOCS / "api.md").read_text("utf-8").split("\n## ")[1:]:
        title = section.partition("\n")[0]
        entries = [
            f"::: statclosure.{name}\n    options: {{members: {_NAME.findall(members) or False}}}"
            for names, members in _ROW.findall(section)
            for name in _NAME.findall(names)
        ]
        pages[f"reference/{title.lower()}.md"] = "\n\n".join([f"# {title}", *entries])
    return pages


def _linked(row: re.Match[str]) -> str:
    names = _NAME.sub(r"[`\1`][statclosure.\1]", row[1])
    return f"| {names} |{row[2]}|"
