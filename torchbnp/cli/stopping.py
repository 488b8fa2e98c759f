"""SIGTERM and Ctrl-C, as a request to write a checkpoint and stop."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from torchbnp.cli.scratch import remove

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_GRACE_SECONDS = 5.0  # for the step in hand to reach a checkpoint
_POLL_SECONDS = 0.1


class Stopped(Exception):
    """The run has written its checkpoint and ends, as it was asked to."""


def abort(scratch: Path, cause: str) -> NoReturn:
    """End the process from another thread. The main one is blocked, where no exception can reach it."""
    print(f"error: {cause}", file=sys.stderr, flush=True)
    remove(scratch)
    os._exit(1)


class Stop:
    """A request to stop. ``scratch`` is removed if the process has to be ended by force."""

    def __init__(self, scratch: Path):
        self.since: float | None = None  # when the request came
        self._scratch = scratch
        self._saving = threading.Lock()

    def request(self) -> None:
        self.since = self.since or time.monotonic()

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Around the writing of a checkpoint, which may take as long as it needs."""
        with self._saving:
            yield

    @contextmanager
    def listening(self, run_dir: Path) -> Iterator[None]:
        """Turn the first signal into a request, and end the process if that is not met within seconds.

        A Ctrl-C more than a second after the first ends it at once.
        """
        interrupts: list[float] = []

        def handle(number: int, frame: object) -> None:
            self.request()
            if number == signal.SIGINT:
                interrupts.append(time.monotonic())
                # Under torchrun one Ctrl-C arrives twice: from the terminal, and from the agent.
                if interrupts[-1] - interrupts[0] > 1:
                    raise KeyboardInterrupt

        # Python runs a handler only between calls into torch, but writes to the wake-up socket at once.
        reader, writer = socket.socketpair()
        reader.settimeout(_POLL_SECONDS)
        writer.setblocking(False)
        closed = threading.Event()
        thread = threading.Thread(target=self._enforce, args=(reader, closed, run_dir), daemon=True)
        handlers = {number: signal.signal(number, handle) for number in _SIGNALS}
        wakeup = signal.set_wakeup_fd(writer.fileno())
        thread.start()
        try:
            yield
        finally:
            closed.set()
            signal.set_wakeup_fd(wakeup)
            for number, handler in handlers.items():
                signal.signal(number, handler)
            writer.close()
            thread.join()
            reader.close()

    def _enforce(self, reader: socket.socket, closed: threading.Event, run_dir: Path) -> None:
        while not closed.is_set():
            with suppress(TimeoutError):
                if set(reader.recv(64)) & set(_SIGNALS):
                    self.request()
            if self.since is None or time.monotonic() - self.since < _GRACE_SECONDS:
                continue
            with self._saving:
                if not closed.wait(_POLL_SECONDS):
                    advice = f"to go on from the last, repeat the command with resume=true run_dir={run_dir}"
                    abort(self._scratch, f"stopped in a long step, without a new checkpoint; {advice}")
