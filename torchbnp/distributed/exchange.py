"""Asynchronous messages from every rank to one service on rank 0, by way of node leaders (Dinari et al. 2019)."""

import threading
import time
from collections.abc import Callable, Iterator
from typing import Protocol

from torchbnp._state import Tensors
from torchbnp.distributed.group import Group, failure, raise_failure
from torchbnp.distributed.nodes import Nodes

_IDLE_SECONDS = 0.5
# The share of the room at which an outbox is sent. The rest is for delays on the way.
_FULL_SHARE = 1 / 16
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

    def with_changes(self, old: Tensors, reply: Tensors) -> Tensors:
        """The new state, from the old one and the reply that ``changes`` made."""


class Exchange:
    """Each rank calls ``post`` at its own pace and then ``close``. All begin with the same ``state``.

    Every rank has an outbox, in which its own messages and its children's are combined. A courier thread
    takes that to the parent, or on rank 0 to the service, and brings back the state. Whoever posts is
    answered at once with the latest state, unless more is on its way than there is room for. So a slow
    link or a busy service gets fewer and larger messages.

    gloo cannot be polled, so each link has a thread that blocks on it. A failure anywhere becomes the
    answer to every later message.
    """

    def __init__(self, group: Group, service: Service, state: Tensors):
        self.state = state
        self._group = group
        self._service = service
        self._is_open = group.size > 1
        if not self._is_open:
            return
        nodes = Nodes(group)
        self._parent = nodes.parent
        # The ranks whose messages pass through this one.
        self._n_senders = 1 + len(nodes.children) if group.rank else group.size

        # The threads share ``state`` and what follows, under this condition's lock.
        self._changed = threading.Condition()
        self._open_children = len(nodes.children)
        self._outbox: Tensors | None = None
        self._due_time = 0.0  # of the outbox, by time.monotonic
        self._failure: Tensors | None = None
        self._posted_load = 0
        self._delivered_load = 0
        self._is_closing = False

        self._threads = [self._start(self._answer_child, child, state) for child in nodes.children]
        self._threads.append(self._start(self._run_courier))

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
        return self._n_senders * self._service.room(self.state)

    def _put(self, message: Tensors) -> Tensors:
        """Add a message to the outbox and wait for room. Returns the latest state, or a failure."""
        service = self._service
        with self._changed:
            if self._outbox is None:
                self._outbox = message
                self._due_time = time.monotonic() + LINGER_SECONDS
            else:
                self._outbox = service.combine(self._outbox, message)
            self._posted_load += service.load(message)
            load_so_far = self._posted_load
            if service.urgent(message) or service.load(self._outbox) >= _FULL_SHARE * self._room():
                self._due_time = 0.0
            self._changed.notify_all()
            while not self._failure and load_so_far - self._delivered_load > self._room():
                self._changed.wait()
            return self._failure or self.state

    def _answer_child(self, child: int, child_state: Tensors) -> None:
        """Answer a child's messages until it leaves, with an empty one or with a failure."""
        try:
            while True:
                _, message = self._group.receive(child)
                if not message:
                    return
                if "failure" in message:
                    self._fail(message)
                    return
                try:
                    reply = self._put(message)
                    if "failure" not in reply:
                        state = reply
                        reply = self._service.changes(child_state, state)
                        child_state = state
                except Exception as error:
                    reply = failure(error, self._group.rank)
                    self._fail(reply)
                self._group.send(reply, child)
        finally:
            with self._changed:
                self._open_children -= 1
                self._changed.notify_all()

    def _take_outbox(self) -> Tensors | None:
        """Empty the outbox when it is due. None means that nothing more will come."""
        with self._changed:
            while not self._failure:
                is_last = self._is_closing and not self._open_children
                seconds_left = self._due_time - time.monotonic()
                if is_last or (self._outbox and seconds_left <= 0):
                    message = self._outbox
                    self._outbox = None
                    return message
                self._changed.wait(seconds_left if self._outbox else None)
            return None

    def _run_courier(self) -> None:
        while message := self._take_outbox():
            if self._group.rank == 0:
                state = self._service.serve(message)
            else:
                self._group.send(message, self._parent)
                _, reply = self._group.receive(self._parent)
                if "failure" in reply:
                    self._fail(reply)
                    return
                state = self._service.with_changes(self.state, reply)
            with self._changed:
                self.state = state
                self._delivered_load += self._service.load(message)
                self._changed.notify_all()

    def post(self, message: Tensors) -> None:
        """Send a message on its way, and wait if there is no room. ``state`` is always the latest that has come."""
        if self._group.size == 1:
            self.state = self._service.serve(message)
        else:
            with self._group.pulse.waiting():
                raise_failure(self._put(message))

    def others(self) -> Iterator[None]:
        """On rank 0, yield at each new state and now and then besides, until the other ranks have closed."""
        seen = self.state

        def has_news() -> bool:
            return self.state is not seen or not self._open_children

        while self._group.rank == 0 and self._is_open and self._open_children:
            with self._group.pulse.waiting(), self._changed:
                self._changed.wait_for(has_news, _IDLE_SECONDS)
            seen = self.state
            yield

    def close(self, error: BaseException | None = None) -> None:
        """Leave, with the reason if this rank failed, and wait for the rest. Raises on all ranks if any failed."""
        if not self._is_open:
            return
        self._is_open = False
        if error is not None:
            self._fail(failure(error, self._group.rank))
        with self._changed:
            self._is_closing = True
            self._changed.notify_all()
        with self._group.pulse.waiting():
            for thread in self._threads:
                thread.join()
        if self._group.rank:
            self._group.send(self._failure or {}, self._parent)
        raise_failure(self._group.broadcast(self._failure))
