"""SIGTERM and Ctrl-C, as a request to write a checkpoint and stop."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopped(Exception):
    """The run has written its checkpoint and ends, as it was asked to."""


class Stop:
    since: float | None = None  # when the request came

    def request(self) -> None:
        self.since = self.since or time.monotonic()

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Turn the first signal into a request. A Ctrl-C more than a second later ends the process at once."""

        def handle(number: int, frame: object) -> None:
            # Under torchrun one Ctrl-C arrives twice: from the terminal, and from the agent.
            if self.since is not None and time.monotonic() - self.since > 1 and number == signal.SIGINT:
                raise KeyboardInterrupt
            self.request()

        before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
