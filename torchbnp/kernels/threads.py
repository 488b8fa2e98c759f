"""Sharing compiled loops among as many threads as torch may use.

Torch spreads each large operation over its threads, but a compiled loop between two of them runs on one.
Pieces of work that alternate between the two go faster on a thread each.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch
from torch import Tensor

from torchbnp.kernels import blocks, sparse

_FEWEST_ROWS = 1024
P = TypeVar("P")
R = TypeVar("R")


@functools.cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """Threads in which torch uses no further ones. Those of another ``process`` do not survive a fork."""
    all_started = threading.Barrier(size)

    def start(_: int) -> None:
        torch.get_num_threads()  # a thread's first call takes over the count of the process
        torch.set_num_threads(1)
        all_started.wait()

    pool = ThreadPoolExecutor(size, "torchbnp")
    list(pool.map(start, range(size)))
    torch.set_num_threads(size)  # the calls above also set what later threads begin with
    return pool


def count() -> int:
    """How many pieces can run at once. Other backends than OpenMP have one count of threads for the whole process."""
    return torch.get_num_threads() if torch.backends.openmp.is_available() else 1


def shares(rows: int) -> list[slice]:
    """A share of the rows for each thread, or for fewer if they would be small."""
    pieces = max(1, min(count(), rows // _FEWEST_ROWS))
    return [slice(rows * piece // pieces, rows * (piece + 1) // pieces) for piece in range(pieces)]


def each(function: Callable[[P], R], pieces: Sequence[P]) -> list[R]:
    """``function`` of each piece, without gradients. Its tensors must be on the CPU."""

    def run(piece: P) -> R:
        with torch.no_grad():
            return function(piece)

    if count() == 1 or len(pieces) == 1:
        return [run(piece) for piece in pieces]
    return list(_pool(count(), os.getpid()).map(run, pieces))


def joined(function: Callable[[slice], Tensor], slices: Iterable[slice], *, shared: bool) -> Tensor:
    """What ``function`` gives for consecutive blocks of rows, as one tensor.

    The blocks after the first are ``shared`` among the threads, unless that one shows a need for gradients.
    """
    first_block, *others = slices
    first = function(first_block)
    if not others:
        return first
    if not shared or first.requires_grad or sparse.is_sparse(first):
        return sparse.stack([first, *map(function, others)])
    with torch.inference_mode(False):  # which the other threads are not in
        result = first.new_empty(others[-1].stop, *first.shape[1:])
    result[first_block] = first
    each(lambda block: result[block].copy_(function(block)), others)
    return result


def by_rows(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """``function``, which treats each of (N, D) rows by itself, in blocks that stay in the cache."""
    if not x.is_cpu or sparse.is_sparse(x):
        return function(x)
    return joined(lambda block: function(x[block]), blocks.slices(len(x), 4 * x.shape[1]), shared=True)
