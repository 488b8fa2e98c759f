"""MkDocs hooks: the README as the first page, the files outside docs/ that are linked to, and the reference."""

import posixpath
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import torchbnp as bnp
from torchbnp.inference.job import Inference

ROOT = Path(__file__).parent.parent
_LINK = re.compile(r"(?<=\]\()[^):#]+(?=[)#])")
_SHARED = re.compile(r"^    (\w+(?:, \w+)+): (.*(?:\n        .*)*)", re.MULTILINE)


class SharedArguments(griffe.Extension):
    """Docstrings may describe two arguments at once, as ``a, b: text``. Griffe reads one name an entry."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = _SHARED.sub(
                lambda entry: "\n".join(f"    {name}: ({entry[1]}) {entry[2]}" for name in entry[1].split(", ")),
                obj.docstring.value,
            )


def _reference() -> dict[str, str]:
    """The entries for every exported name, by the word in reference.md that they replace."""
    entries = dict.fromkeys(["models", "methods", "likelihoods", "others"], "")
    for name in sorted(set(bnp.__all__) - {"Family"}):
        value = getattr(bnp, name)
        bases = getattr(value, "__mro__", ())
        if Inference in bases or bnp.Family in bases:
            group = "methods" if Inference in bases else "likelihoods"
            entries[group] += f"::: torchbnp.{name}\n    options: {{members: false, inherited_members: false}}\n\n"
        else:
            entries["models" if hasattr(value, "fit") else "others"] += f"::: torchbnp.{name}\n\n"
    return entries


def _outside() -> dict[str, str]:
    """The site's page for each file outside docs/, by its path from the root."""
    examples = [f"examples/{path.name}" for path in sorted(ROOT.glob("examples/[!_]*.py"))]
    pages = {path: f"files/{path}.md" for path in ("LICENSE", *examples)}
    return {"README.md": "index.md", "data/README.md": "files/data.md", **pages}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path, page in _outside().items():
        text = (ROOT / path).read_text(encoding="utf-8")
        if not path.endswith(".md"):
            text = f"# {path}\n\n````{'python' if path.endswith('.py') else 'text'}\n{text}````\n"
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Links are written for the repository's layout, and here made to follow the site's."""
    name, outside = page.file.src_uri, _outside()
    if name.startswith("files/"):
        return markdown
    if name == "reference.md":
        for group, entries in _reference().items():
            markdown = markdown.replace(f"<!-- {group} -->", entries)

    def moved(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join("" if name == "index.md" else "docs", link[0]))
        return outside.get(path, path.removeprefix("docs/"))

    return _LINK.sub(moved, markdown)
