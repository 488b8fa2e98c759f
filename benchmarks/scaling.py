"""Long streams, several ranks, the cost of an update, and runs that are killed."""

import itertools
import random
import resource
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import torchbnp as bnp
from benchmarks.common import arguments, gaussians, header, row, timed
from tests.cli.failures import has_checkpoint, kill_all, rows_in, started, wait_until
from tests.cli.running import command, summary, train
from tests.ranks import on_ranks
from torchbnp.distributed import group as transport
from torchbnp.inference.variational.central import RevisingCentral as Central
from torchbnp.inference.variational.mixture import MixtureLearner

BATCH = 4096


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


def _rate(rank: int, group: Any, slowed: int | None) -> float:
    """This rank's rows a second over several seconds, after one to settle."""
    stamps, pool = [], list(_stream(40 * BATCH, rank))

    def batches() -> Any:
        for batch in itertools.cycle(pool):
            stamps.append(time.perf_counter())
            if stamps[-1] > stamps[0] + (6 if slowed is None else 9):
                return
            yield batch
            if rank == slowed:
                time.sleep(9 * min(time.perf_counter() - stamps[-1], 0.1))

    bnp.DPMixture().fit(batches(), seed=0, process_group=group, progress=False)
    steady = [stamp for stamp in stamps if stamp > stamps[0] + 1]
    return BATCH * (len(steady) - 1) / (steady[-1] - steady[0])


def ranks(options: Any) -> None:
    header("Ranks of one thread", "Rows a second: rank 0", "rank 1", "together")
    row("1", *(alone := on_ranks(1, _rate, None)), None, *alone)
    for label, slowed in (("2", None), ("2, rank 0 slowed tenfold", 0), ("2, rank 1 slowed tenfold", 1)):
        row(label, *(rates := on_ranks(2, _rate, slowed)), sum(rates))


def _update_cost(rank: int, group: Any, clusters: int) -> list[float]:
    spent: dict[str, list[float]] = {"absorb": [], "infer": []}
    sizes: list[tuple[int, int, float]] = []
    absorb, infer = Central.absorb, MixtureLearner.infer

    def timed_absorb(central: Central, message: Any) -> None:
        spent["absorb"].append(timed(absorb, central, message)[1])
        start = time.perf_counter()
        transport.Group().unpack(update := transport._encode(message))
        sizes.append((len(update), len(transport._encode(central.posterior.snapshot())), time.perf_counter() - start))

    def timed_infer(*args: Any) -> Any:
        update, seconds = timed(infer, *args)
        spent["infer"].append(seconds)
        return update

    Central.absorb, MixtureLearner.infer = timed_absorb, timed_infer  # type: ignore[method-assign,assignment]
    model = bnp.DPMixture().fit(
        gaussians(416 * BATCH, 20, clusters)[0], bnp.StreamingVI(passes=1), seed=0, progress=False
    )
    up, down, coding = np.mean(sizes[20:], 0)
    central, worker = np.mean(spent["absorb"][20:]) + coding, np.mean(spent["infer"][20:])
    return [model.n_components, up / 1e3, down / 1e3, 1e3 * central, 1e3 * worker, 1 + worker / central]


def update(options: Any) -> None:
    header("Components", "Update, kB", "Reply, kB", "Central, ms", "Worker, ms", "Workers at saturation (estimate)")
    for clusters in (10, 100):
        row(*on_ranks(1, _update_cost, clusters)[0])


def kills(options: Any) -> None:
    """Four runs are each killed five times. Every other kill is aimed at the writing of a checkpoint."""
    rng, path = random.Random(0), options.data.resolve() / "sda_synthetic.npz"
    run = f"data.path={path}", "run_dir=out", "inference.batch_size=100", "checkpoint_seconds=0.05", "progress=false"
    header("Ranks", "Kills", "while writing", "Rows seen", "Sum of counts", "Held-out density")
    with tempfile.TemporaryDirectory() as name:
        out = Path(name) / "out"
        for size, count in ((1, 0), (1, 5), (1, 5), (2, 5), (2, 5)):
            shutil.rmtree(out, ignore_errors=True)
            torn = 0
            for kill in range(count):
                stamp = (out / "checkpoint.safetensors").stat().st_mtime_ns if has_checkpoint(out)() else 0
                with started(command(*run, "resume=true", ranks=size), name) as process:
                    wait_until(
                        lambda s=stamp: (
                            has_checkpoint(out)() and (out / "checkpoint.safetensors").stat().st_mtime_ns > s
                        ),
                        process,
                    )
                    time.sleep(rng.uniform(0, 0.8))
                    if kill % 2:
                        wait_until(lambda: any(out.glob(".checkpoint*")), process, step=0)
                    kill_all(process)
                torn += any(out.glob(".checkpoint*"))
            train(name, *run, "resume=true", ranks=size)
            row(size, count, torn, *rows_in(out), summary(out)["held_out_log_density"])


PARTS = {"length": length, "ranks": ranks, "update": update, "kills": kills}

if __name__ == "__main__":
    chosen = arguments(__doc__, list(PARTS))
    for part in chosen.only:
        PARTS[part](chosen)
