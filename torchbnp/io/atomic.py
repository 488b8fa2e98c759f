"""Writing a file so that readers see all of the old one or all of the new."""

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from torchbnp.io.stores import StorePath, located


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a new file that takes the place of ``path`` only once it is whole and on the disk or the store."""
    target = located(path).resolve()
    if isinstance(target, StorePath):
        with tempfile.TemporaryDirectory(prefix="torchbnp-") as staging:
            copy = Path(staging) / "upload"
            with copy.open("wb") as file:
                yield file
            target.upload(copy)
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    if os.name == "posix":
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
