"""Messages of named tensors between the ranks of a process group."""

import json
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

_HEADER, _BODY = 7301, 7302  # tags, apart from those that a caller's own messages are likely to use
_gloo_twins = weakref.WeakKeyDictionary[dist.ProcessGroup, dist.ProcessGroup]()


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
    """A message that makes ``raise_failure`` raise this error's like on another rank."""
    bad_input = isinstance(error, ValueError)
    cause = str(error) if bad_input else f"{type(error).__name__}: {error}"
    relayed = isinstance(error, DataError | RankError) and str(error).startswith("rank ")
    text = str(error) if relayed else f"rank {rank}: {cause}"
    return {"failure": text_tensor(text), "bad_input": torch.tensor(bad_input)}


def raise_failure(message: Tensors) -> None:
    """Raise if ``message`` reports a failure."""
    if "failure" in message:
        raise (DataError if message["bad_input"] else RankError)(tensor_text(message["failure"]))


class Group:
    """A process group, or with None this process alone. Rank 0 leads. Tensors arrive on ``device``.

    Messages go through gloo, the one backend that receives from any source; another backend's group gets a gloo twin.
    """

    def __init__(self, group: "dist.ProcessGroup | None" = None, device: torch.device | str = "cpu"):
        self.device = torch.device(device)
        self.rank, self.size = (0, 1) if group is None else (dist.get_rank(group), dist.get_world_size(group))
        if self.rank < 0:
            raise ValueError("this process is not a member of process_group")
        if group is not None and "gloo" not in dist.get_backend_config(group):
            if group not in _gloo_twins:
                ranks = dist.get_process_group_ranks(group)
                _gloo_twins[group] = dist.new_group(ranks, backend="gloo", use_local_synchronization=True)
            group = _gloo_twins[group]
        # Held weakly, so that destroy_process_group ends gloo's threads even if a traceback or a cycle still holds
        # this object. A thread that outlives it can abort the process while Python exits.
        self._reference = None if group is None else weakref.ref(group)

    @property
    def _group(self) -> "dist.ProcessGroup":
        if self._reference is None or (group := self._reference()) is None:
            raise RankError("the process group has been destroyed")
        return group

    def unpack(self, body: Tensor) -> Tensors:
        return {
            name: value.to(self.device) for name, value in safetensors.torch.load(body.cpu().numpy().tobytes()).items()
        }

    def send(self, message: Tensors, to: int) -> None:
        body = _encode(message)
        dist.send(torch.tensor([self.rank, len(body)]), group=self._group, group_dst=to, tag=_HEADER)
        dist.send(body, group=self._group, group_dst=to, tag=_BODY)

    def receive(self, source: int | None = None) -> tuple[int, Tensors]:
        """Wait for a message from ``source``, or from any rank. Returns the sender too."""
        header = torch.zeros(2, dtype=torch.int64)
        dist.recv(header, group=self._group, group_src=source, tag=_HEADER)
        sender, length = header.tolist()
        body = torch.empty(length, dtype=torch.uint8)
        dist.recv(body, group=self._group, group_src=sender, tag=_BODY)
        return sender, self.unpack(body)

    def broadcast(self, message: Tensors | None, source: int = 0) -> Tensors:
        """The message of rank ``source``, on every rank."""
        if self.size == 1:
            return message or {}
        body = _encode(message or {}) if self.rank == source else torch.empty(0, dtype=torch.uint8)
        length = torch.tensor([len(body)])
        dist.broadcast(length, group=self._group, group_src=source)
        body.resize_(int(length))
        dist.broadcast(body, group=self._group, group_src=source)
        return (message or {}) if self.rank == source else self.unpack(body)

    def gather(self, message: Tensors) -> list[Tensors]:
        """Every rank's message, in rank order, on every rank."""
        return [self.broadcast(message, source) for source in range(self.size)]

    def gather_packed(self, message: Tensors) -> list[Tensor]:
        """On rank 0, every rank's message as bytes, which ``unpack`` opens. Other ranks get nothing."""
        if self.rank:
            self.send({"packed": _encode(message)}, 0)
            return []
        return [_encode(message), *(self.receive(rank)[1]["packed"] for rank in range(1, self.size))]

    def gather_json(self, value: Any) -> list[Any]:
        """Every rank's ``value``, which JSON must be able to hold, in rank order."""
        return [json.loads(tensor_text(m["json"])) for m in self.gather({"json": text_tensor(json.dumps(value))})]

    def reduce(self, tensor: Tensor, operation: str = "SUM") -> Tensor:
        """The SUM, MIN or MAX of ``tensor`` over the ranks, on every rank."""
        if self.size == 1:
            return tensor
        result = tensor.detach().to("cpu", copy=True).contiguous()
        dist.all_reduce(result, getattr(dist.ReduceOp, operation), group=self._group)
        return result.to(tensor.device)

    def total(self, message: Tensors) -> Tensors:
        """The sum over the ranks of each float64 tensor, in one exchange."""
        if self.size == 1:
            return message
        flat = self.reduce(torch.cat([value.flatten() for value in message.values()]))
        pieces = flat.split([value.numel() for value in message.values()])
        return {name: piece.view(value.shape) for (name, value), piece in zip(message.items(), pieces, strict=True)}

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block that exchanges nothing. If it raises on any rank, it raises on all, naming that rank."""
        if self.size == 1:
            yield
            return
        error = None
        try:
            yield
        except Exception as caught:
            error = caught
        first = int(self.reduce(torch.tensor(self.size if error is None else self.rank), "MIN"))
        if first < self.size:
            report = self.broadcast(None if error is None else failure(error, self.rank), first)
            try:
                raise_failure(report)
            except Exception as shared:
                raise shared from error
