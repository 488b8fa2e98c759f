"""Joining the ranks that torchrun started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist

from torchbnp.distributed.group import Group

_NEVER = timedelta(days=365)  # a rank may be slow, or its stream idle, for any length of time


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.zeros(1, dtype=torch.float64, device=device)
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"device={name} cannot be used: {error}") from error
    return device


@contextmanager
def ranks(device: str) -> Iterator[Group]:
    """The group of all ranks of this launch, which is just this process outside torchrun."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Group(None, _device(device))
        return
    dist.init_process_group("gloo", timeout=_NEVER)
    try:
        yield Group(dist.group.WORLD, _device(device))
    finally:
        dist.destroy_process_group()
