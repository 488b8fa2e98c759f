"""Which files a path, a folder or a glob names."""

import glob
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from torchbnp.errors import DataError
from torchbnp.io.formats import FORMATS, suffix
from torchbnp.io.layout import listed, natural
from torchbnp.io.stores import StorePath, located
from torchbnp.io.tables import NoRows, ReadOptions
from torchbnp.io.urls import shown

DOCUMENTS = (".txt", ".md", ".rst", ".text", "")
# What lies beside data to describe it, from the likeliest to be data itself to the least.
_COMPANIONS = ((".jsonl", ".ndjson", ".xlsx"), (".txt",), (".json",), (".xlsm",))


def expanded(location: str | os.PathLike[str]) -> Path:
    """A path with ``~`` resolved, and without the last backslash that a Windows habit adds to a folder."""
    path = located(location)
    if isinstance(path, StorePath):
        return path
    path = Path(os.path.expanduser(path))
    return path if os.path.exists(path) else Path(str(path).rstrip("\\") or path)


def _walk(folder: Path, everywhere: bool) -> Iterator[Path]:
    """The files in a folder, and in its partitions such as lang=en, or in all its subfolders."""
    for path in folder.iterdir():
        if path.name.startswith((".", "_", "~$")):
            continue
        if path.is_file():
            yield path
        elif path.is_dir() and ("=" in path.name or (everywhere and not path.is_symlink())):
            yield from _walk(path, everywhere)


def _live_files(folder: Path) -> list[Path]:
    """A Delta Lake table keeps the files that it has replaced, and only its log says which those are."""
    commits = sorted((folder / "_delta_log").glob("[0-9]" * 20 + ".json"))
    actions = [json.loads(line) for commit in commits for line in commit.read_bytes().splitlines() if line.strip()]
    is_whole = commits and int(commits[-1].stem) == len(commits) - 1
    live = {}
    for action in actions:
        settings = action.get("metaData", {}).get("configuration") or {}
        is_whole = is_whole and settings.get("delta.columnMapping.mode", "none") == "none"
        if "add" in action:
            is_whole = is_whole and not action["add"].get("deletionVector")
            live[action["add"]["path"]] = folder / unquote(action["add"]["path"])
        elif "remove" in action:
            live.pop(action["remove"]["path"], None)
    if not is_whole or not all(path.is_file() for path in live.values()):
        raise DataError(
            f"{folder} is a Delta Lake table with a shortened log, deletion vectors, renamed columns or files that "
            "are elsewhere; read it with the deltalake package, and save it as Parquet"
        )
    if not live:
        raise NoRows(str(folder))
    return list(live.values())


def _in_folder(folder: Path, options: ReadOptions) -> list[Path]:
    if (folder / "_delta_log").is_dir() and not options.repeats_old_run:
        return _live_files(folder)
    if (folder / "dataset_dict.json").is_file():
        splits = json.loads((folder / "dataset_dict.json").read_text())["splits"]
        if len(splits) != 1:
            raise DataError(f"{folder} has the splits {listed(splits)}; name one, as in data.path={folder / splits[0]}")
        folder = folder / splits[0]
    if (folder / "state.json").is_file() and (folder / "dataset_info.json").is_file():
        # Other Arrow files in the folder of a Hugging Face dataset are caches of it.
        return [folder / entry["filename"] for entry in json.loads((folder / "state.json").read_text())["_data_files"]]
    files = [path for path in _walk(folder, False) if suffix(path) in FORMATS]
    for companions in reversed(_COMPANIONS):
        files = [path for path in files if suffix(path) not in companions] or files
    if options.documents and all(suffix(path) in (".txt", ".json") for path in files):
        files = [path for path in _walk(folder, True) if suffix(path) in DOCUMENTS] or files
    kinds = sorted({suffix(path) for path in files})
    if len(kinds) > 1 and not set(kinds) <= set(DOCUMENTS):
        raise DataError(f"{folder} holds files of several kinds; choose with a glob such as '{folder}/*{kinds[0]}'")
    if not files:
        below = next((path for path in _walk(folder, True) if suffix(path) in FORMATS), None)
        hint = "" if below is None else f"; for those in its subfolders use the glob '{folder}/**/*{below.suffix}'"
        raise DataError(f"{folder} holds no data file{hint}")
    return files


def _matches(path: Path) -> list[Path]:
    """What a glob names. Brackets in a folder that exists are part of its name."""
    if isinstance(path, StorePath):
        root = next((parent for parent in path.parents if not re.search(r"[*?[]", str(parent))), path)
        is_glob = re.search(r"[*?[]", str(path)) and root != path
        return list(root.glob(str(path.relative_to(root)))) if is_glob else []
    root = next((parent for parent in path.parents if os.path.isdir(parent)), Path())
    patterns = str(path.relative_to(root)), re.sub(r"\[", "[[]", str(path.relative_to(root)))
    matches = next(filter(None, (glob.glob(pattern, root_dir=root, recursive=True) for pattern in patterns)), [])
    return [root / match for match in matches]


def find(location: str | os.PathLike[str], options: ReadOptions) -> list[Path]:
    """The files at ``location``, in natural order."""
    path = expanded(location)
    is_remote = isinstance(path, StorePath)
    if path.is_file() if is_remote else os.path.isfile(path):
        return [path]
    if path.is_dir() if is_remote else os.path.isdir(path):
        try:
            files = _in_folder(path, options)
        except (KeyError, TypeError, json.JSONDecodeError) as error:
            raise DataError(f"{path}: the dataset's own list of its files is damaged ({error!r})") from error
    else:
        files = [match for match in _matches(path) if match.is_file()]
        if not files:
            raise DataError(f"{shown(location)}: no such file")
    return sorted(files, key=lambda path: natural(str(path)))
