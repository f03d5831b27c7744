"""MkDocs' hooks, which make a site of pages that are written to be read in the checkout.

- A `math` block becomes MathML, which browsers typeset with no script.
- A power in the text, such as t^(α/3), is raised.
- A line that is only a link to a file of the project becomes that file's text.
- A list item that is only a link from a name to its source becomes that name's docstring.
- Any other link to a file outside docs/ leads to a copy in the site.
"""

import os
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
OUTER_PAGES = {ROOT / "README.md": "index.md"}
OUTER_PAGES |= {ROOT / name: name for name in ("CHANGELOG.md", "CONTRIBUTING.md")}

_UNSEARCHED = "---\nsearch: {exclude: true}\n---\n"
_LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#]+")
_MATH = re.compile(r"(?ms)^```math\n(.*?)^```")
_POWER = re.compile(r"(?s)<code>.*?</code>|\^\(([^()]*)\)")
_LISTING = re.compile(r"(?m)^\[[\w./]+\]\(([\w./]+\.(toml|py))\)$")
_NAME = re.compile(r"(?m)^- \[`(\w+)`\]\(\.\./(tfch_fem/[\w/]+)\.py\)(?:, with (.*))?$")


def on_files(files: Files, config: dict) -> Files:
    for path, place in OUTER_PAGES.items():
        files.append(File.generated(config, place, abs_src_path=str(path)))
    linked = {
        (page.parent / target).resolve()
        for page in (*OUTER_PAGES, *DOCS.rglob("*.md"))
        for target in _LINK.findall(_expanded(page.read_text("utf-8"), page))
    }
    for path in linked - OUTER_PAGES.keys():
        if path.is_file() and not path.is_relative_to(DOCS):
            content, inclusion = path.read_text("utf-8"), InclusionLevel.NOT_IN_NAV
            if path.suffix != ".ipynb":
                content = f"{_UNSEARCHED}# {path.relative_to(ROOT)}\n\n{_listing(path)}"
            files.append(File.generated(config, _place(path), content=content, inclusion=inclusion))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if not page.file.abs_src_path:  # a copy of a file
        return markdown
    source, home = Path(page.file.abs_src_path).resolve(), Path(page.file.src_uri).parent

    def moved(link: re.Match[str]) -> str:
        return Path(os.path.relpath(_place((source.parent / link[0]).resolve()), home)).as_posix()

    return _LINK.sub(moved, _expanded(markdown, source))


def on_page_content(html: str, **_: object) -> str:
    return _POWER.sub(lambda found: f"<sup>{found[1]}</sup>" if found[1] else found[0], html)


def _expanded(markdown: str, source: Path) -> str:
    markdown = _MATH.sub(lambda tex: f"<div>{convert(tex[1], display='block')}</div>", markdown)
    markdown = _NAME.sub(_docstring, markdown)
    return _LISTING.sub(lambda link: _listing(source.parent / link[1]), markdown)


def _docstring(item: re.Match[str]) -> str:
    """The words after the link name the members to show."""
    members = re.findall(r"`(\w+)`", item[3] or "") or "false"
    return f"\n::: {item[2].replace('/', '.')}.{item[1]}\n    options: {{members: {members}}}\n"


def _listing(path: Path) -> str:
    language = {".py": "python", ".toml": "toml"}.get(path.suffix, "text")
    title = path.resolve().relative_to(ROOT)
    return f'```{language} title="{title}"\n{path.read_text("utf-8")}```'


def _place(path: Path) -> str:
    """Where a file of the project is in the site."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    ending = "" if path.suffix == ".ipynb" else ".md"
    return OUTER_PAGES.get(path) or f"files/{path.relative_to(ROOT).as_posix()}{ending}"
