"""A command's temporary files, which go even if it is killed.

They are kept in a folder of the process's own, which holds a lock for as long as the process lives. Every command
removes the folders whose locks are free.
"""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PREFIX = "torchbnp-run-"
_LOCK = "lock"


def _locked(descriptor: int) -> bool:
    """Take the lock if it is free. Where the system has none, no folder is ever taken for abandoned."""
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
    return False


def _remove_abandoned(parent: Path) -> None:
    for folder in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError), (folder / _LOCK).open("r+b") as lock:
            if _locked(lock.fileno()) and folder.lstat().st_uid == os.getuid():
                shutil.rmtree(folder, ignore_errors=True)


def remove(folder: Path) -> None:
    """Remove a folder that ``scratch_folder`` gave, and those of ranks that have died meanwhile."""
    shutil.rmtree(folder, ignore_errors=True)
    _remove_abandoned(folder.parent)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Within this, ``tempfile`` makes its files in a new folder under TMPDIR."""
    before = tempfile.tempdir
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
    try:
        _remove_abandoned(folder.parent)
        # The lock gets its name only once it is held, so that no other process finds it free.
        with (folder / "unlocked").open("wb") as lock:
            if _locked(lock.fileno()):
                (folder / "unlocked").rename(folder / _LOCK)
            tempfile.tempdir = str(folder)
            yield folder
    finally:
        tempfile.tempdir = before
        remove(folder)
