"""Asynchronous requests from every rank to one service on rank 0."""

import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from torchbnp._state import Tensors
from torchbnp.distributed.group import Group, failure, raise_failure

_IDLE_SECONDS = 0.5


class Exchange:
    """Each rank calls ``request`` at its own pace and then ``close``. No rank waits for any but its own answer.

    On rank 0 a thread answers the others, so that rank 0 is free to compute, or to be slow. gloo cannot be polled
    and a timed-out wait breaks the group, so that thread alone uses the group, and blocks. A failure anywhere
    becomes the answer to every later request.
    """

    def __init__(self, group: Group, serve: Callable[[Tensors], Tensors]):
        self._group, self._serve = group, serve
        self.lock = threading.Lock()
        self._pending: Future[Tensors] | None = None
        self._failure: Tensors | None = None
        self._served, self._closed = threading.Event(), False
        self._open = group.size > 1
        if group.rank == 0 and self._open:
            self._thread = threading.Thread(target=self._listen, name="torchbnp-exchange", daemon=True)
            self._thread.start()

    def _answer(self, message: Tensors) -> Tensors:
        with self.lock:
            if self._failure is None:
                try:
                    return self._serve(message)
                except Exception as error:
                    self._failure = failure(error, 0)
            return self._failure

    def _listen(self) -> None:
        working = self._group.size - 1
        try:
            while working:
                sender, message = self._group.receive()
                if message and "failure" not in message:
                    self._group.send(self._answer(message), sender)
                    self._served.set()
                else:
                    self._failure = self._failure or message or None
                    working -= 1
        except Exception as error:
            self._failure = failure(error, 0)
        finally:
            self._closed = True
            self._served.set()

    def request(self, message: Tensors) -> Tensors:
        """The service's answer to a message, which must not be empty."""
        if self._group.size == 1:
            return self._serve(message)
        if self._group.rank == 0:
            answer = self._answer(message)
        else:
            self._collect()
            answer = self._ask(message)
        raise_failure(answer)
        return answer

    def post(self, message: Tensors) -> Tensors | None:
        """Like ``request``, but a remote rank goes on at once, with the answer to its previous message if any."""
        if self._group.rank == 0:
            return self.request(message)
        answer = self._collect()
        raise_failure(answer or {})
        self._pending = self._courier.submit(self._ask, message)
        return answer

    def _ask(self, message: Tensors) -> Tensors:
        self._group.send(message, 0)
        return self._group.receive(0)[1]

    def _collect(self) -> Tensors | None:
        pending, self._pending = self._pending, None
        return pending.result() if pending else None

    @functools.cached_property
    def _courier(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(1, "torchbnp-courier")

    def others(self) -> Iterator[None]:
        """On rank 0, yield when other ranks have been served, and now and then besides, until they have all closed."""
        while self._group.rank == 0 and self._open and not self._closed:
            self._served.wait(_IDLE_SECONDS)
            self._served.clear()
            yield

    def close(self, error: BaseException | None = None) -> None:
        """Leave, with the reason if this rank failed, and wait for the rest. Raises on all ranks if any failed."""
        if not self._open:
            return
        self._open = False
        report = {} if error is None else failure(error, self._group.rank)
        if self._group.rank == 0:
            self._failure = self._failure or report or None
            self._thread.join()
        else:
            self._collect()
            self._group.send(report, 0)
        raise_failure(self._group.broadcast(self._failure))
