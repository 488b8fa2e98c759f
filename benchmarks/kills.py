"""Runs that are killed at random moments, and resumed.

The ranks are forked from a process that has imported torch already, since a hundred starts would take too long. Four
ranks are two machines of two, so rank 2 is a node's leader.
"""

import argparse
import contextlib
import multiprocessing
import os
import random
import sys
import tempfile
import time
from collections import Counter
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
from torch.distributed import TCPStore

import torchbnp as bnp
from benchmarks.common import gaussians, header, row
from benchmarks.harness.failures import rows_in
from torchbnp.cli.commands import train

_PRELOADED = ["torchbnp.cli.commands", "torchbnp.cli.training", "benchmarks.common", "scipy.optimize", "numba"]
_PRELOADED += ["torch.utils.tensorboard", "pyarrow", "torchbnp.io.formats", "hydra._internal.hydra"]
ROWS, KILLS_A_RUN = 200_000, 10
RUN = "data.path=x.npz", "run_dir=out", "resume=true", "inference.passes=1", "checkpoint_seconds=0.02", "progress=false"


def _rank(folder: Path, rank: int, size: int, port: int) -> None:
    place = {"RANK": rank, "WORLD_SIZE": size, "GROUP_RANK": rank // 2, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    os.environ.update({name: str(value) for name, value in place.items()})
    os.environ.update(GLOO_SOCKET_IFNAME="lo", TORCHELASTIC_USE_AGENT_STORE="True")
    os.chdir(folder)
    tempfile.tempdir = str(folder / "scratch")
    for stream in (1, 2):
        os.dup2(os.open("log", os.O_WRONLY | os.O_CREAT | os.O_APPEND), stream)
    torch.set_num_threads(1)
    sys.argv = ["train", *RUN]
    train()


def _written(path: Path) -> int:
    with contextlib.suppress(FileNotFoundError):
        return path.stat().st_mtime_ns
    return 0


def _attempt(folder: Path, size: int, victim: int | None, rng: random.Random) -> bool:
    """Start the ranks, and kill the victim and then the rest, as torchrun would. Says if the run was cut short."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED)
    store = TCPStore("127.0.0.1", 0, is_master=True, timeout=timedelta(minutes=5), wait_for_workers=False)
    ranks = [context.Process(target=_rank, args=(folder, rank, size, store.port)) for rank in range(size)]
    before = _written(checkpoint := folder / "out/checkpoint.safetensors")
    for process in ranks:
        process.start()
    try:
        if victim is None:
            for process in ranks:
                process.join()
        while victim is not None and _written(checkpoint) == before and ranks[0].is_alive():
            time.sleep(0.002)
        time.sleep(rng.uniform(0, 0.05 * size))
        if any(process.exitcode for process in ranks):
            raise RuntimeError((folder / "log").read_text())
        if victim is not None:
            ranks[victim].kill()
            time.sleep(rng.uniform(0, 0.05))
    finally:
        for process in ranks:
            process.kill()
            process.join()
    return not (folder / "out/summary.json").exists()


def run(seed: int) -> None:
    """One run, killed on 1, 2 and 4 ranks in a random order. The sum of the rows shows that each counts once."""
    rng, x, made = random.Random(seed), gaussians(ROWS, 4, 30, seed=seed)[0], Counter[str]()
    with tempfile.TemporaryDirectory() as name:
        ((folder := Path(name)) / "scratch").mkdir()
        np.savez_compressed(folder / "x.npz", X=x)  # which each rank unpacks
        for _ in range(KILLS_A_RUN):
            victim = rng.randrange(size := rng.choice((1, 2, 4)))
            if not _attempt(folder, size, victim, rng):
                break
            made.update([str(size), *["leader"] * (victim == 2)])
        _attempt(folder, 1, None, rng)
        posterior = bnp.load(folder / "out/model.safetensors").posterior
        sums = posterior.family.features(posterior.family.encode(torch.from_numpy(x))).sum(0)
        error = float((posterior.statistics.sum(0) - sums).abs().max())
        left = len(list((folder / "scratch").glob("torchbnp-*")))
        row(seed, *(made[key] for key in ("1", "2", "4", "leader")), *rows_in(folder / "out"), error, left)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10))
    seeds = parser.parse_args().seeds
    kills = "Kills on 1 rank", "on 2", "on 4", "of rank 2"
    header("Seed", *kills, "Rows seen", "Sum of counts", "Largest error in the summed statistics", "Files left")
    for seed in seeds:
        run(seed)
