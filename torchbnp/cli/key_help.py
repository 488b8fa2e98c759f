"""The list of keys that ``--help`` prints, made from the comments in the bundled configs."""

import re
import textwrap
from collections.abc import Iterator

from torchbnp.cli.bundled import bundled

_COMMENTED_KEY = re.compile(r"(?P<indent> *)(?P<key>\w+):(?P<default>[^#]*)# (?P<meaning>.*)")
_KEY_WIDTH = 36
_LINE_WIDTH = 110


def key_help(*configs: str) -> str:
    """A paragraph for each of these configs, such as "train" or "model/dp"."""
    return "\n\n".join("\n".join(_lines(config)) for config in configs)


def _lines(config: str) -> Iterator[str]:
    group = config.split("/")[:-1]
    parent = ""
    for line in (bundled("configs") / f"{config}.yaml").read_text().splitlines():
        found = _COMMENTED_KEY.fullmatch(line)
        if found is None:
            continue
        path = [*group, found["key"]]
        if found["indent"]:
            path.insert(-1, parent)
        else:
            parent = found["key"]
        setting = f"  {'.'.join(path)}={found['default'].strip()}".removesuffix("=")
        start = f"{setting:<{_KEY_WIDTH - 1}} "
        yield textwrap.fill(found["meaning"], _LINE_WIDTH, initial_indent=start, subsequent_indent=" " * _KEY_WIDTH)
