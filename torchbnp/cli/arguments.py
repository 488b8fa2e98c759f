"""Overrides as people type them, put into Hydra's grammar, which refuses brackets, accents and much else."""

import csv
import os
import re

from hydra.core.override_parser.types import Quote, QuotedString

from torchbnp.cli.hidden import is_sweep
from torchbnp.cli.settings import known_keys, suggestion
from torchbnp.io.urls import parsed

_OVERRIDE = re.compile(r"(\+{0,2})([\w.]+)=(.*)", re.DOTALL)
_PATH = re.compile(
    r"run_dir|model_path|names_path|output|data\.(\w*path|sample)|model\.vocabulary|hydra\.(run|sweep)\.dir"
)
_NAME = re.compile(r"data\.(\w+_column|known_labels|key|delimiter|decimal|encoding)")
_NAMES = re.compile(r"data\.(columns|ignore|categorical)")
_NEVER_SWEPT = ("run_dir", "output", "hydra.run.dir", "hydra.sweep.dir")
_OWN_CONFIG = ("-c", "--config", "hydra.searchpath", "+hydra.searchpath")


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _name(text: str) -> str:
    """A column's name or position."""
    is_ready = re.fullmatch(r"null|0|-?[1-9]\d*|'.*'|\".*\"", text)
    return text if is_ready else _quoted(text)


def _paths(value: str) -> list[str]:
    """The paths of a sweep. A comma is part of a path where such a file exists."""
    pieces = value.split(",")
    paths = []
    while pieces:
        lengths = range(len(pieces), 0, -1)
        length = next((n for n in lengths if os.path.exists(os.path.expanduser(",".join(pieces[:n])))), 1)
        paths.append(",".join(pieces[:length]))
        del pieces[:length]
    return paths


def _names(value: str) -> str:
    inner = value[1:-1] if value.startswith("[") and value.endswith("]") else value
    if inner[:1] in ("'", '"') or re.search(r",\s*['\"]", inner):
        return f"[{inner}]"
    return "[" + ",".join(_name(name.strip()) for name in next(csv.reader([inner]), [])) + "]"


def _value(key: str, value: str, sweeping: bool) -> str:
    is_quoted = re.fullmatch(r"'.*'|\".*\"", value)
    is_sweep_function = sweeping and re.match(r"(choice|range)\(", value)
    if value in ("", "null") or is_quoted or is_sweep_function:
        return value
    if _PATH.fullmatch(key):
        paths = _paths(value) if sweeping and key not in _NEVER_SWEPT else [value]
        return ",".join(path if path == "null" else _quoted(os.path.expanduser(path)) for path in paths)
    if _NAME.fullmatch(key):
        return ",".join(map(_name, value.split(",") if sweeping and value != "," else [value]))
    if _NAMES.fullmatch(key) and "${" not in value:
        return ",".join(map(_names, re.findall(r"\[[^\]]*\]|[^,]+", value) if sweeping else [value]))
    return value


def _is_flag(before: list[str]) -> bool:
    """Whether the last of these arguments is one of Hydra's flags, which a plain value may follow."""
    return bool(before) and before[-1].startswith("-") and before[-1] not in ("-m", "--multirun")


def prepared(arguments: list[str], command: str) -> list[str]:
    """The arguments for Hydra. A key that the bundled configs lack is refused here, with the nearest one."""
    if {"-sc", "--shell-completion"} & set(arguments):
        return arguments  # such as install=bash, which are Hydra's own
    sweeping = is_sweep(arguments)
    bundled_only = not any(argument.startswith(_OWN_CONFIG) for argument in arguments)
    known = known_keys(command)
    result: list[str] = []
    for argument in arguments:
        match = _OVERRIDE.fullmatch(argument)
        if match is not None:
            prefix, key, value = match.groups()
            is_checked = bundled_only and not prefix and not key.startswith(("hydra.", "model.prior."))
            # Hydra's own advice would be to add the key with a plus.
            if is_checked and re.sub(r"\.\d+$", "", key) not in known:
                raise ValueError(f"there is no key {key}{suggestion(key, known)}")
            if key in ("hydra.run.dir", "hydra.sweep.dir") and parsed(value.strip("'\"")):
                raise ValueError(f"{key} must be a local folder; give the URL as run_dir")
            argument = f"{prefix}{key}={_value(key, value, sweeping)}"
        elif bundled_only and "=" not in argument and not argument.startswith(("-", "~")) and not _is_flag(result):
            raise ValueError(f"arguments have the form key=value; to read {argument}, write data.path={argument}")
        result.append(argument)
    return result
