"""Asynchronous messages from every rank to one service on rank 0, by way of node leaders (Dinari et al. 2019)."""

import threading
import time
from collections.abc import Callable, Iterator
from typing import Protocol

from torchbnp._state import Tensors
from torchbnp.distributed.group import Group, failure, raise_failure
from torchbnp.distributed.nodes import Nodes

_IDLE_SECONDS = 0.5
_FULL = 1 / 16  # the share of the room at which an outbox leaves. The rest is for delays on the way
LINGER_SECONDS = 1.0  # the longest that a message waits for others to join it


class Service(Protocol):
    """A state on rank 0, and the messages that change it."""

    def serve(self, message: Tensors) -> Tensors:
        """On rank 0, apply a message and return the new state."""

    def combine(self, first: Tensors, second: Tensors) -> Tensors:
        """One message that does what these two do."""

    def load(self, message: Tensors) -> int:
        """A positive size, which adds up when messages are combined."""

    def room(self, state: Tensors) -> int:
        """The load that one rank may have on its way without waiting."""

    def urgent(self, message: Tensors) -> bool:
        """Whether it should leave without waiting for others."""

    def changes(self, old: Tensors, new: Tensors) -> Tensors:
        """A reply, from which ``with_changes`` makes the new state."""

    def with_changes(self, old: Tensors, reply: Tensors) -> Tensors: ...


class Exchange:
    """Each rank calls ``post`` at its own pace and then ``close``. All begin with the same ``state``.

    Every rank has an outbox, in which its own messages and its children's are combined. A courier thread takes that to
    the parent, or on rank 0 to the service, and brings back the state. Whoever posts is answered at once with the
    latest state, unless more is on its way than there is room for. So a slow link or a busy service gets fewer and
    larger messages. gloo cannot be polled, so each link has a thread that blocks on it. A failure anywhere becomes the
    answer to every later message.
    """

    def __init__(self, group: Group, service: Service, state: Tensors):
        self._group, self._service, self.state = group, service, state
        self._open = group.size > 1
        if not self._open:
            return
        nodes = Nodes(group)
        self._parent, self._working = nodes.parent, len(nodes.children)
        self._ranks = 1 + len(nodes.children) if group.rank else group.size  # whose messages pass through here
        self._changed = threading.Condition()
        self._outbox: Tensors | None = None
        self._failure: Tensors | None = None
        self._posted = self._delivered = 0  # loads
        self._leaves_at, self._closing = 0.0, False
        self._threads = [self._start(self._attend, child, state) for child in nodes.children]
        self._threads.append(self._start(self._carry))

    def _start(self, work: Callable[..., None], *args: object) -> threading.Thread:
        def run() -> None:
            try:
                work(*args)
            except Exception as error:
                self._fail(failure(error, self._group.rank))

        thread = threading.Thread(target=run, name="torchbnp-exchange", daemon=True)
        thread.start()
        return thread

    def _fail(self, report: Tensors) -> None:
        with self._changed:
            self._failure = self._failure or report
            self._changed.notify_all()

    def _room(self) -> int:
        return self._ranks * self._service.room(self.state)

    def _put(self, message: Tensors) -> Tensors:
        with self._changed:
            if self._outbox is None:
                self._outbox, self._leaves_at = message, time.monotonic() + LINGER_SECONDS
            else:
                self._outbox = self._service.combine(self._outbox, message)
            own = self._posted = self._posted + self._service.load(message)
            if self._service.urgent(message) or self._service.load(self._outbox) >= _FULL * self._room():
                self._leaves_at = 0.0
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._failure or own - self._delivered <= self._room())
            return self._failure or self.state

    def _attend(self, child: int, known: Tensors) -> None:
        """Answer a child until it leaves. ``known`` is the state that it has."""
        try:
            while (message := self._group.receive(child)[1]) and "failure" not in message:
                try:
                    state = self._put(message)
                    reply, known = state if "failure" in state else self._service.changes(known, state), state
                except Exception as error:
                    self._fail(reply := failure(error, self._group.rank))
                self._group.send(reply, child)
            if message:
                self._fail(message)
        finally:
            with self._changed:
                self._working -= 1
                self._changed.notify_all()

    def _next(self) -> Tensors | None:
        """Empty the outbox when it is due. None means that nothing more will come."""
        with self._changed:
            while not self._failure:
                last, left = self._closing and not self._working, self._leaves_at - time.monotonic()
                if last or (self._outbox and left <= 0):
                    message, self._outbox = self._outbox, None
                    return message
                self._changed.wait(left if self._outbox else None)
            return None

    def _carry(self) -> None:
        while message := self._next():
            if self._group.rank == 0:
                state = self._service.serve(message)
            else:
                self._group.send(message, self._parent)
                if "failure" in (reply := self._group.receive(self._parent)[1]):
                    self._fail(reply)
                    return
                state = self._service.with_changes(self.state, reply)
            with self._changed:
                self.state, self._delivered = state, self._delivered + self._service.load(message)
                self._changed.notify_all()

    def post(self, message: Tensors) -> None:
        """Send a message on its way, and wait if there is no room. ``state`` is always the latest that has come."""
        if self._group.size == 1:
            self.state = self._service.serve(message)
        else:
            with self._group.pulse.waiting():
                raise_failure(self._put(message))

    def others(self) -> Iterator[None]:
        """On rank 0, yield when the state has changed, and now and then besides, until the other ranks have closed."""
        seen = self.state
        while self._group.rank == 0 and self._open and self._working:
            with self._group.pulse.waiting(), self._changed:
                self._changed.wait_for(lambda: self.state is not seen or not self._working, _IDLE_SECONDS)  # noqa: B023
            seen = self.state
            yield

    def close(self, error: BaseException | None = None) -> None:
        """Leave, with the reason if this rank failed, and wait for the rest. Raises on all ranks if any failed."""
        if not self._open:
            return
        self._open = False
        if error is not None:
            self._fail(failure(error, self._group.rank))
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        with self._group.pulse.waiting():
            for thread in self._threads:
                thread.join()
        if self._group.rank:
            self._group.send(self._failure or {}, self._parent)
        raise_failure(self._group.broadcast(self._failure))
