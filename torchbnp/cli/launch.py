"""Joining the ranks that torchrun started."""

import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist

from torchbnp._checks import positive
from torchbnp.cli.scratch import scratch_folder
from torchbnp.cli.stopping import Stop
from torchbnp.cli.watchdog import Watchdog, stall_watch
from torchbnp.distributed.group import Group
from torchbnp.errors import RankError

_START_SECONDS = 120.0  # ranks take this long to start on a busy machine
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


def _attempt(store: dist.Store, rank: int, size: int, timeout: float) -> str:
    """A name for this start of the ranks, on which they all agree.

    After a restart the store still holds the last attempt's keys, and the restart count can differ between machines.
    So each rank says a fresh word, and rank 0 answers that very word with its own.
    """
    word = secrets.token_hex(8)
    if rank:
        store.set(f"hello/{rank}", word)
        name = store.get(f"answer/{word}").decode()
        store.set(f"{name}/joined/{rank}", "")
        return name
    deadline = time.monotonic() + timeout
    while missing := [other for other in range(1, size) if not store.check([f"{word}/joined/{other}"])]:
        if time.monotonic() > deadline:
            raise RankError(f"rank {missing[0]} did not join within {timeout:g} s")
        for other in missing:
            if store.check([f"hello/{other}"]):
                store.set(f"answer/{store.get(f'hello/{other}').decode()}", word)
        time.sleep(0.02)
    return word


class Launch(NamedTuple):
    group: Group
    stop: Stop
    store: dist.Store | None  # it outlives torchrun's restarts


@contextmanager
def ranks(device: str, timeout: float, stall_timeout: float | None = None) -> Iterator[Launch]:
    """All ranks of this launch, which is just this process outside torchrun."""
    stall = None if stall_timeout is None else positive("stall_timeout", stall_timeout)
    with (
        scratch_folder() as scratch,
        _joined(device, positive("timeout", timeout), scratch) as launch,
        stall_watch(launch.group, stall, scratch),
    ):
        yield launch


@contextmanager
def _joined(device: str, timeout: float, scratch: Path) -> Iterator[Launch]:
    stop = Stop(scratch)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Launch(Group(None, _device(device)), stop, None)
        return
    patience = max(timeout, _START_SECONDS)
    store, rank, size = next(dist.rendezvous("env://", timeout=timedelta(seconds=patience)))
    lasting = dist.PrefixStore("torchbnp", store)
    attempt = _attempt(lasting, rank, size, patience)
    watchdog = Watchdog(dist.PrefixStore(f"torchbnp/{attempt}", store.clone()), rank, size, timeout, stop, scratch)
    try:
        dist.init_process_group(
            "gloo", store=dist.PrefixStore(attempt, store), rank=rank, world_size=size, timeout=_NEVER
        )
        yield Launch(Group(dist.group.WORLD, _device(device)), stop, lasting)
        dist.barrier()
    except RuntimeError as error:
        # gloo reports a lost peer by its address, if at all.
        relayed = isinstance(error, RankError) and "gloo" not in str(error)
        if not relayed and (silent := watchdog.silent_ranks()):
            raise RankError(f"rank {silent[0]} has died; resume=true goes on from the last checkpoint") from error
        raise
    finally:
        watchdog.close()
    dist.destroy_process_group()
