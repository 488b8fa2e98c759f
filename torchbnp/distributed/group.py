"""Messages of named tensors between the ranks of a process group."""

import json
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import safetensors.torch
import torch
import torch.distributed as dist
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.errors import DataError, RankError

# The tags of a message's two parts, chosen to differ from those that a caller is likely to use.
_HEADER = 7301
_BODY = 7302
_gloo_twins = weakref.WeakKeyDictionary[dist.ProcessGroup, Any]()


def text_tensor(text: str) -> Tensor:
    """UTF-8 bytes as a tensor."""
    return torch.from_numpy(np.frombuffer(text.encode(errors="replace"), np.uint8).copy())


def tensor_text(tensor: Tensor) -> str:
    """The inverse of ``text_tensor``."""
    return tensor.cpu().numpy().tobytes().decode()


def _encode(message: Tensors) -> Tensor:
    flat = {name: value.detach().to("cpu", copy=True).contiguous() for name, value in message.items()}
    return torch.frombuffer(bytearray(safetensors.torch.save(flat)), dtype=torch.uint8)


def failure(error: BaseException, rank: int) -> Tensors:
    """A message from which ``raise_failure`` raises a similar error on another rank."""
    bad_input = isinstance(error, ValueError)
    text = str(error)
    names_a_rank = isinstance(error, DataError | RankError) and text.startswith("rank ")
    if not names_a_rank:
        if not bad_input:
            text = f"{type(error).__name__}: {text}"
        text = f"rank {rank}: {text}"
    return {"failure": text_tensor(text), "bad_input": torch.tensor(bad_input)}


def raise_failure(message: Tensors) -> None:
    """Raise if ``message`` reports a failure."""
    if "failure" not in message:
        return
    text = tensor_text(message["failure"])
    if message["bad_input"]:
        raise DataError(text)
    raise RankError(text)


def _gloo_twin(group: "dist.ProcessGroup") -> Any:
    """A gloo backend with the ranks and the timeout of ``group``, which lasts as long as that does.

    Its ranks find each other through the group's store. ``new_group`` would need the ranks outside the
    group too, or else name the twin by each rank's count of groups, on which ranks differ.
    """
    if group not in _gloo_twins:
        options = getattr(group._get_backend(group._device_types[0]), "options", None)
        timeout = getattr(options, "_timeout", dist.default_pg_timeout)
        store = dist.PrefixStore("torchbnp-gloo", group.get_group_store())
        _gloo_twins[group] = dist.ProcessGroupGloo(store, group.rank(), group.size(), timeout)
    return _gloo_twins[group]


class Pulse:
    """Lets a watchdog see whether the thread that made this object is making progress."""

    def __init__(self) -> None:
        self.steps = 0  # rises with any progress
        self.waits = 0  # for other ranks, that are going on now
        self._thread = threading.get_ident()

    def step(self) -> None:
        self.steps += 1

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Around a wait for other ranks, whose length is no fault of this one."""
        if threading.get_ident() != self._thread:
            yield
            return
        self.waits += 1
        try:
            yield
        finally:
            self.steps += 1
            self.waits -= 1


class Group:
    """A process group, or with None this process alone. Rank 0 leads. Tensors arrive on ``device``.

    Messages go through gloo, on which threads can wait for different ranks. A group of another backend
    gets a gloo twin.
    """

    def __init__(self, group: "dist.ProcessGroup | None" = None, device: torch.device | str = "cpu"):
        self.device = torch.device(device)
        self.pulse = Pulse()
        self.rank = 0
        self.size = 1
        self._has_twin = False
        self._reference: weakref.ref[dist.ProcessGroup] | None = None
        if group is None:
            return
        self.rank = dist.get_rank(group)
        self.size = dist.get_world_size(group)
        if self.rank < 0:
            raise ValueError("this process is not a member of process_group")
        self._has_twin = "cpu:gloo" not in dist.get_backend_config(group)
        if self._has_twin:
            _gloo_twin(group)
        # Held weakly, so that destroy_process_group ends gloo's threads even if a traceback or a cycle
        # still holds this object. A thread that outlives it can abort the process while Python exits.
        self._reference = weakref.ref(group)

    @property
    def _gloo(self) -> Any:
        group = None if self._reference is None else self._reference()
        if group is None:
            raise RankError("the process group has been destroyed")
        if self._has_twin:
            return _gloo_twin(group)
        return group

    def _finish(self, work: Any) -> None:
        with self.pulse.waiting():
            work.wait()

    def unpack(self, body: Tensor) -> Tensors:
        message = safetensors.torch.load(body.cpu().numpy().tobytes())
        return {name: value.to(self.device) for name, value in message.items()}

    def send(self, message: Tensors, to: int) -> None:
        body = _encode(message)
        header = torch.tensor([self.rank, len(body)])
        self._finish(self._gloo.send([header], to, _HEADER))
        self._finish(self._gloo.send([body], to, _BODY))

    def receive(self, source: int | None = None) -> tuple[int, Tensors]:
        """Wait for a message from ``source``, or from any rank. Returns the sender too."""
        header = torch.zeros(2, dtype=torch.int64)
        gloo = self._gloo
        if source is None:
            self._finish(gloo.recv_anysource([header], _HEADER))
        else:
            self._finish(gloo.recv([header], source, _HEADER))
        sender, length = header.tolist()
        body = torch.empty(length, dtype=torch.uint8)
        self._finish(gloo.recv([body], sender, _BODY))
        return sender, self.unpack(body)

    def broadcast(self, message: Tensors | None, source: int = 0) -> Tensors:
        """The message of rank ``source``, on every rank."""
        message = message or {}
        if self.size == 1:
            return message
        body = torch.empty(0, dtype=torch.uint8)
        if self.rank == source:
            body = _encode(message)
        length = torch.tensor([len(body)])
        self._finish(self._gloo.broadcast(length, source))
        body.resize_(int(length))
        self._finish(self._gloo.broadcast(body, source))
        if self.rank == source:
            return message
        return self.unpack(body)

    def gather(self, message: Tensors) -> list[Tensors]:
        """Every rank's message, in rank order, on every rank."""
        return [self.broadcast(message, source) for source in range(self.size)]

    def gather_packed(self, message: Tensors) -> list[Tensor]:
        """On rank 0, every rank's message as bytes, which ``unpack`` opens. Other ranks get nothing."""
        if self.rank:
            self.send({"packed": _encode(message)}, 0)
            return []
        bodies = [_encode(message)]
        for rank in range(1, self.size):
            _, received = self.receive(rank)
            bodies.append(received["packed"])
        return bodies

    def gather_json(self, value: Any) -> list[Any]:
        """Every rank's ``value``, which JSON must be able to hold, in rank order."""
        messages = self.gather({"json": text_tensor(json.dumps(value))})
        return [json.loads(tensor_text(message["json"])) for message in messages]

    def reduce(self, tensor: Tensor, operation: str = "SUM") -> Tensor:
        """The SUM, MIN or MAX of ``tensor`` over the ranks, on every rank."""
        if self.size == 1:
            return tensor
        result = tensor.detach().to("cpu", copy=True).contiguous()
        self._finish(self._gloo.allreduce(result, getattr(dist.ReduceOp, operation)))
        return result.to(tensor.device)

    def total(self, message: Tensors) -> Tensors:
        """The sum over the ranks of each float64 tensor, in one exchange."""
        if self.size == 1:
            return message
        flat = self.reduce(torch.cat([value.flatten() for value in message.values()]))
        pieces = flat.split([value.numel() for value in message.values()])
        totals = {}
        for (name, value), piece in zip(message.items(), pieces, strict=True):
            totals[name] = piece.view(value.shape)
        return totals

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block that exchanges nothing. If it raises on any rank, it raises on all, naming that rank."""
        self.pulse.step()
        if self.size == 1:
            yield
            return
        error = None
        report = None
        failed_rank = self.size  # which stands for none
        try:
            yield
        except Exception as caught:
            error = caught
            report = failure(error, self.rank)
            failed_rank = self.rank
        first_failed = int(self.reduce(torch.tensor(failed_rank), "MIN"))
        if first_failed == self.size:
            return
        report = self.broadcast(report, first_failed)
        try:
            raise_failure(report)
        except Exception as shared:
            raise shared from error
