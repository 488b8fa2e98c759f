"""report.html: one file that needs no network. Its script puts the data on the page only as text."""

import base64
import gzip
import html
import json
import os
import re
from collections.abc import Sequence
from importlib import resources

from torchbnp.io.atomic import replacing
from torchbnp.io.stores import located
from torchbnp.report.gathering import Gathered
from torchbnp.report.overview import Overview, overview
from torchbnp.report.page_data import DETAILS, page_data

__all__ = ["Page", "build", "overview"]

# They run as one function, in this order.
_SCRIPTS = ("common", "rows", "history", "profiles", "breakdown", "search", "table", "detail", "map", "start")
_MOST_BYTES = 9_500_000
_BEST_COMPRESSION = 8  # data that is more times too large than this is not worth compressing
_MOST_NOTES = 50
_NOTE_LETTERS = 2000


class Page:
    """A report. It shows in a notebook; ``html`` is its text."""

    def __init__(self, text: str):
        self.html = text

    def save(self, path: str | os.PathLike[str]) -> None:
        with replacing(located(path).expanduser()) as file:
            file.write(self.html.encode())

    def _repr_html_(self) -> str:
        frame = 'sandbox="allow-scripts allow-downloads" title="Report" style="width:100%;height:860px;border:0"'
        return f'<iframe {frame} srcdoc="{html.escape(self.html)}"></iframe>'


def build(gathered: Gathered, described: Overview, source: str = "", notes: Sequence[str] = ()) -> Page:
    """The most detailed page that is small enough. ``source`` names the data; ``notes`` say how it was read."""
    from plotly.offline import get_plotlyjs

    folder = resources.files("torchbnp.report")
    parts = {name: (folder / f"page.{name}").read_text("utf-8") for name in ("html", "css")}
    parts["js"] = "\n".join((folder / f"page_{name}.js").read_text("utf-8") for name in _SCRIPTS)
    parts["plotly"] = get_plotlyjs()
    room = _MOST_BYTES - sum(len(part.encode()) for part in parts.values())
    for detail in DETAILS:
        data = page_data(gathered, described, detail)
        data["source"] = source
        data["notes"] = [note[:_NOTE_LETTERS] for note in notes[:_MOST_NOTES]]
        body = json.dumps(data, separators=(",", ":"), allow_nan=False)
        # With no "<" in it, nothing in the data can end its element.
        body = body.replace("<", "\\u003c")
        if room < len(body) < _BEST_COMPRESSION * room:
            body = _compressed(body)
        if len(body) <= room:
            break
    parts["data"] = body
    return Page(re.sub(r"\{\{(\w+)\}\}", lambda match: parts[match[1]], parts["html"]))


def _compressed(text: str) -> str:
    """A JSON string that holds the base64 of the gzipped text."""
    packed = gzip.compress(text.encode(), compresslevel=3, mtime=0)
    return json.dumps(base64.b64encode(packed).decode())
