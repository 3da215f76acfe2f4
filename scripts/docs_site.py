"""MkDocs hooks that let the site use the same Markdown that a repository's own viewer shows.

The README becomes the home page. A source file that a page links to gets a page that lists it. Formulas become MathML
while the site is built, so that it needs no script for them.
"""

import os
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
OUTSIDE = {"index.md": ROOT / "README.md", "studies.md": ROOT / "studies/README.md"}
OUTSIDE |= {name: ROOT / name for name in ("CONTRIBUTING.md", "CHANGELOG.md")}
LINK = re.compile(r"(?<=\]\()(?!\w+:)([^)#\s]+)(?=[#)])")
FORMULA = re.compile(r"^```math\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def place_in_site(path: Path) -> str:
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    pages = {source: page for page, source in OUTSIDE.items()}
    return pages.get(path) or f"source/{path.relative_to(ROOT).as_posix().lstrip('.')}.md"


def listing(path: Path) -> str:
    if not path.exists():
        raise PluginError(f"A page links to {path}, which does not exist.")
    files = sorted(file for file in path.rglob("*.*") if file.suffix != ".pyc") if path.is_dir() else [path]
    parts = (f"## `{file.relative_to(ROOT)}`\n\n````{file.suffix[1:]}\n{file.read_text()}````\n" for file in files)
    return f"---\nsearch: {{exclude: true}}\n---\n# {path.relative_to(ROOT)}\n\n" + "\n".join(parts)


def on_files(files: Files, config: Any) -> Files:
    for page, source in OUTSIDE.items():
        files.append(File.generated(config, page, abs_src_path=str(source)))
    pages = [*OUTSIDE.values(), *DOCS.rglob("*.md")]
    for path in sorted({(page.parent / link).resolve() for page in pages for link in LINK.findall(page.read_text())}):
        if (place := place_in_site(path)).startswith("source/"):
            files.append(File.generated(config, place, content=listing(path), inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if (here := page.file.src_uri).startswith("source/"):
        return markdown
    folder = OUTSIDE.get(here, DOCS / here).parent

    def relinked(link: re.Match[str]) -> str:
        return Path(os.path.relpath(place_in_site((folder / link[0]).resolve()), Path(here).parent)).as_posix()

    def typeset(formula: re.Match[str]) -> str:
        return f'<div style="overflow-x: auto; padding: .3em 0">{convert(formula[1], display="block")}</div>'

    return FORMULA.sub(typeset, LINK.sub(relinked, markdown))
