"""Ending a job whose rank has died or hung, without mistaking a slow one for either."""

import os
import sys
import threading
import time
from datetime import timedelta
from typing import NoReturn

from torch.distributed import Store

from torchbnp.cli.stopping import Stop

_GRACE_SECONDS = 15.0  # for a checkpoint after a signal; torchrun kills at 30


class Watchdog:
    """A thread on each rank counts up in the store. It runs whatever the rank is computing or waiting for.

    Rank 0 watches every count, and the others watch rank 0's. The thread also passes on requests to stop.
    """

    def __init__(self, store: Store, rank: int, size: int, timeout: float, stop: Stop):
        self._store, self._rank, self._size, self._timeout, self._stop = store, rank, size, timeout, stop
        self._interval = min(0.5, timeout / 5)
        self._closed = threading.Event()
        store.set_timeout(timedelta(seconds=timeout))
        self._thread = threading.Thread(target=self._watch, name="torchbnp-watchdog", daemon=True)
        self._thread.start()

    def _count(self, rank: int) -> int:
        return self._store.add(f"beat/{rank}", int(rank == self._rank and threading.current_thread() is self._thread))

    def _abort(self, cause: str) -> NoReturn:
        # The main thread is blocked in gloo, where no exception can reach it.
        print(f"error: {cause}", file=sys.stderr, flush=True)
        os._exit(1)

    def _watch(self) -> None:
        heard = dict.fromkeys(range(self._size) if self._rank == 0 else (0, self._rank), (-1, time.monotonic()))
        while not self._closed.wait(self._interval):
            try:
                for rank, (count, since) in heard.items():
                    if (now := self._count(rank)) != count:
                        heard[rank] = now, time.monotonic()
                    elif time.monotonic() - since > self._timeout:
                        self._store.set("cause", f"rank {rank} is dead or hung: no sign of it for {self._timeout:g} s")
                if self._store.check(["cause"]):
                    self._abort(self._store.get("cause").decode())
                if self._store.add("stop", int(self._stop.since is not None)):
                    self._stop.request()
            except RuntimeError as error:
                self._abort(f"rank {self._rank} lost the machine that holds the launch's store: {error}")
            if self._stop.since is not None and time.monotonic() - self._stop.since > _GRACE_SECONDS:
                self._abort(
                    f"rank {self._rank} stopped without a new checkpoint; resume=true goes on from the last one"
                )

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
