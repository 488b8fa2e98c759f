"""Long streams, several ranks, and a slow link between them."""

import contextlib
import fcntl
import itertools
import os
import resource
import select
import struct
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch.distributed as dist

import torchbnp as bnp
from benchmarks.common import arguments, gaussians, header, medians, row, timed
from benchmarks.harness.failures import kill_all
from benchmarks.harness.ranks import on_ranks
from benchmarks.harness.shapes import families
from torchbnp.engines.learner import MixtureLearner

_TUNSETIFF, _TUN_WITHOUT_HEADERS = 0x400454CA, 0x1001
BATCH = 4096
_OPENING = 2  # batches in the first minibatch


def _stream(rows: int, seed: int = 0) -> Any:
    """Fresh rows from the same ten Gaussians."""
    centers, rng = np.random.default_rng(0).normal(size=(10, 20)).astype(np.float32) * 3, np.random.default_rng(seed)
    for _ in range(rows // BATCH):
        yield centers[rng.integers(10, size=BATCH)] + rng.standard_normal((BATCH, 20), np.float32)


def _long_run(rank: int, group: Any, rows: int) -> list[float]:
    model, seconds = timed(bnp.DPMixture().fit, _stream(rows), seed=0, progress=False)
    return [seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3, model.n_components]


def length(options: Any) -> None:
    header("Rows, on one thread", "Seconds", "Peak memory, MB", "Components")
    for rows in (2_000_000, 20_000_000):
        row(f"{rows:,}", *on_ranks(1, _long_run, rows)[0])


def _stream_for_a_while(rank: int, group: Any, slowed: int | None) -> tuple[float, float]:
    """The seconds until this rank is past the first minibatch, and its rows a second from one second later on."""
    stamps, pool = [], list(_stream(40 * BATCH, rank))

    def batches() -> Any:
        for batch in itertools.cycle(pool):
            stamps.append(time.perf_counter())
            if len(stamps) > _OPENING and stamps[-1] > stamps[_OPENING] + (6 if slowed is None else 9):
                return
            yield batch
            if rank == slowed:
                time.sleep(9 * min(time.perf_counter() - stamps[-1], 0.1))

    bnp.DPMixture().fit(batches(), seed=0, process_group=group, progress=False)
    steady = [stamp for stamp in stamps if stamp > stamps[_OPENING] + 1]
    return stamps[_OPENING] - stamps[0], BATCH * (len(steady) - 1) / (steady[-1] - steady[0])


def _rate(rank: int, group: Any, slowed: int | None) -> float:
    return _stream_for_a_while(rank, group, slowed)[1]


def ranks(options: Any) -> None:
    header("Ranks of one thread", "Rows a second: rank 0", "rank 1", "together")
    # In turn, since a shared machine's speed drifts.
    runs = [(on_ranks(1, _rate, None), on_ranks(2, _rate, None)) for _ in range(5)]
    row("1", *(alone := medians(run[0] for run in runs)), None, *alone)
    row("2", *medians([*rates, sum(rates)] for _, rates in runs))
    for slowed in (0, 1):
        row(f"2, rank {slowed} slowed tenfold", *(rates := on_ranks(2, _rate, slowed)), sum(rates))
    print("Two over one, in each round:", *(f"{sum(two) / sum(one):.2f}" for one, two in runs))


def _waits(rank: int, group: Any, x: Any) -> list[float]:
    spent, replace = [], MixtureLearner.replace
    MixtureLearner.replace = lambda *args: spent.append(timed(replace, *args)[1])  # type: ignore[method-assign]
    times: list[float] = []
    callbacks = [lambda _, progress: times.append(progress.seconds)]
    model = bnp.DPMixture().fit(x[rank::2], bnp.StreamingVI(passes=6), process_group=group, callbacks=callbacks)
    return [] if rank else [model.n_components, float(np.median(np.diff(times)[-4:])), float(np.median(spent))]


def passes(options: Any) -> None:
    header("A further pass on two ranks", "Components", "Seconds", "of which rank 0 works alone")
    row("150,000 x 384", *on_ranks(2, _waits, families(150_000, 12_000)[0])[0])
    row("200,000 x 20", *on_ranks(2, _waits, gaussians(200_000, 20, 300)[0])[0])


def _forward(ends: list[int], seconds: float, stopped: Any) -> None:
    """Pass packets between two TUN devices, each ``seconds`` late. Not every kernel has netem."""
    queue: deque[tuple[float, int, bytes]] = deque()
    while not stopped.is_set():
        for end in select.select(ends, [], [], max(0, queue[0][0] - time.monotonic()) if queue else 0.1)[0]:
            queue.append((time.monotonic() + seconds, sum(ends) - end, os.read(end, 2**16)))
        while queue and queue[0][0] <= time.monotonic():
            os.write(*queue.popleft()[1:])


@contextlib.contextmanager
def _two_hosts(seconds: float) -> Iterator[list[str]]:
    """Two network namespaces, at 10.77.0.1 and 10.77.0.2, joined by a link with this delay in each direction."""
    names = [f"bnp{os.getpid()}-{at}" for at in range(2)]
    with contextlib.ExitStack() as stack:
        ends = []
        for at, name in enumerate(names):
            subprocess.run(["ip", "netns", "add", name], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", name])
            ends.append(os.open("/dev/net/tun", os.O_RDWR))
            stack.callback(os.close, ends[-1])
            fcntl.ioctl(ends[-1], _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TUN_WITHOUT_HEADERS))
            for step in (
                f"link set {name} netns {name}",
                f"-n {name} link set {name} name wire mtu 60000 up",
                f"-n {name} addr add 10.77.0.{at + 1}/24 dev wire",
                f"-n {name} link set lo up",
            ):
                subprocess.run(["ip", *step.split()], check=True)
        link = threading.Thread(target=_forward, args=(ends, seconds, stopped := threading.Event()))
        link.start()
        stack.callback(link.join)
        stack.callback(stopped.set)
        yield names


def agent() -> None:
    """One rank of ``delay``, under torchrun."""
    dist.init_process_group("gloo")
    print(*_stream_for_a_while(dist.get_rank(), dist.group.WORLD, None), flush=True)
    dist.destroy_process_group()


def delay(options: Any) -> None:
    """It needs the right to make network namespaces."""
    header("Delay each way, ms", "Seconds to start", "Rows a second: rank 0", "rank 1", "together")
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "wire", "OMP_NUM_THREADS": "1"}
    for milliseconds in (0, 20) * 3:
        with _two_hosts(milliseconds / 1e3) as names, contextlib.ExitStack() as stack:
            agents = []
            for node, name in enumerate(names):
                launch = f"-m torch.distributed.run --nnodes=2 --node-rank={node} --master-addr=10.77.0.1 --no-python"
                work = sys.executable, "-c", "from benchmarks.scaling import agent; agent()"
                arguments = ["ip", "netns", "exec", name, sys.executable, *launch.split(), *work]
                agents.append(subprocess.Popen(arguments, env=environment, stdout=subprocess.PIPE))
                stack.callback(kill_all, agents[-1])
            starts, rates = np.array([each.communicate(timeout=120)[0].split() for each in agents], float).T.tolist()
        row(milliseconds, max(starts), *rates, sum(rates))


PARTS = {"length": length, "ranks": ranks, "passes": passes, "delay": delay}

if __name__ == "__main__":
    chosen = arguments(__doc__, list(PARTS))
    for part in chosen.only:
        PARTS[part](chosen)
