"""Starting runs, and disturbing them. Only processes that were started here are ever signalled, by their ids."""

import contextlib
import os
import signal
import subprocess
import time
from pathlib import Path

import torchbnp as bnp
from benchmarks.harness.running import ENVIRONMENT


def descendants(pid):
    with contextlib.suppress(OSError):
        children = [
            int(c) for task in Path(f"/proc/{pid}/task").iterdir() for c in (task / "children").read_text().split()
        ]
        return [each for child in children for each in (child, *descendants(child))]
    return []


def pid_of_rank(process, rank):
    for pid in descendants(process.pid):
        if f"RANK={rank}".encode() in Path(f"/proc/{pid}/environ").read_bytes().split(b"\0"):
            return pid
    raise AssertionError(f"rank {rank} is not running")


def kill_all(process):
    if process.poll() is None:
        for pid in [process.pid, *descendants(process.pid)]:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
    process.wait()


@contextlib.contextmanager
def started(arguments, folder, log="log", **environment):
    with open(Path(folder) / log, "w") as output:
        process = subprocess.Popen(
            arguments, cwd=folder, env={**ENVIRONMENT, **environment}, stdout=output, stderr=output
        )
        try:
            yield process
        finally:
            kill_all(process)


def wait_until(condition, process, seconds=120, step=0.005):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process.poll() is None, "the run ended too soon"
        assert time.monotonic() < deadline, "the run took too long"
        time.sleep(step)


def has_checkpoint(run):
    return (Path(run) / "checkpoint.safetensors").exists


def rows_in(run):
    """The rows that the finished model has seen, and the sum of its counts."""
    model = bnp.load(Path(run) / "model.safetensors")
    return model.n_seen, round(float(model.counts.sum()), 5)
