"""Ending a job whose rank has died or hung, without mistaking a slow one for either."""

import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

from torch.distributed import Store

from torchbnp.cli.stopping import Stop, abort
from torchbnp.distributed.group import Group


@contextmanager
def stall_watch(group: Group, seconds: float | None, scratch: Path) -> Iterator[None]:
    """End the process if this thread spends ``seconds`` on one step. Waiting for other ranks does not count."""
    if seconds is None:
        yield
        return
    closed = threading.Event()
    pulse = group.pulse
    watched = threading.get_ident()

    def watch() -> None:
        steps = pulse.steps
        since = time.monotonic()
        while not closed.wait(min(0.5, seconds / 5)):
            if pulse.waits or pulse.steps != steps:
                steps = pulse.steps
                since = time.monotonic()
            elif time.monotonic() - since > seconds:
                place = "".join(traceback.format_stack(sys._current_frames()[watched], limit=4)).rstrip()
                abort(scratch, f"rank {group.rank} has made no progress for stall_timeout={seconds:g} s, at\n{place}")

    thread = threading.Thread(target=watch, name="torchbnp-stall-watch", daemon=True)
    thread.start()
    try:
        yield
    finally:
        closed.set()
        thread.join()


class Watchdog:
    """A thread on each rank counts up in the store. It runs whatever the rank is computing or waiting for.

    Rank 0 watches every count, and the others watch rank 0's. The thread also passes on requests to stop.
    """

    def __init__(self, store: Store, rank: int, size: int, timeout: float, stop: Stop, scratch: Path):
        self._scratch = scratch
        self._store = store
        self._rank = rank
        self._size = size
        self._timeout = timeout
        self._stop = stop
        self._interval = min(0.5, timeout / 5)
        self._closed = threading.Event()
        store.set_timeout(timedelta(seconds=timeout))
        self._thread = threading.Thread(target=self._watch, name="torchbnp-watchdog", daemon=True)
        self._thread.start()

    def _count(self, rank: int) -> int:
        return self._store.add(f"beat/{rank}", int(rank == self._rank and threading.current_thread() is self._thread))

    def _watch(self) -> None:
        heard = dict.fromkeys(range(self._size) if self._rank == 0 else (0, self._rank), (-1, time.monotonic()))
        while not self._closed.wait(self._interval):
            try:
                for rank, (count, since) in heard.items():
                    now = self._count(rank)
                    if now != count:
                        heard[rank] = now, time.monotonic()
                    elif time.monotonic() - since > self._timeout:
                        self._store.set("cause", f"rank {rank} is dead or hung: no sign of it for {self._timeout:g} s")
                if self._store.check(["cause"]):
                    abort(self._scratch, self._store.get("cause").decode())
                if self._store.add("stop", int(self._stop.since is not None)):
                    self._stop.request()
            except RuntimeError as error:
                abort(self._scratch, f"rank {self._rank} lost the machine that holds the launch's store: {error}")

    def silent_ranks(self) -> list[int]:
        """The other ranks whose counts do not move in the next moments."""
        others = [rank for rank in range(self._size) if rank != self._rank]
        try:
            before = [self._count(rank) for rank in others]
            time.sleep(3 * self._interval)
            return [rank for rank, count in zip(others, before, strict=True) if self._count(rank) == count]
        except RuntimeError:
            return []

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
