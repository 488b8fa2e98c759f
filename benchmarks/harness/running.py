"""Running the commands as a user does."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
ENVIRONMENT = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": str(ROOT)}


def command(*arguments, ranks=1, restarts=0):
    launcher = ["-m", "torch.distributed.run", "--nnodes=1", f"--nproc-per-node={ranks}", f"--max-restarts={restarts}"]
    launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    return [sys.executable, *(launcher if ranks > 1 else []), str(ROOT / "train.py"), *map(str, arguments)]


def train(folder, *arguments, ranks=1, succeeds=True):
    result = subprocess.run(
        command(*arguments, ranks=ranks), cwd=folder, env=ENVIRONMENT, capture_output=True, text=True, timeout=300
    )
    assert (result.returncode == 0) == succeeds, result.stdout + result.stderr
    return result


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def labels(path, column="cluster"):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return [row[column] for row in csv.DictReader(file)]


def here(entry, *arguments):
    """Run a command in this process, which saves starting one. Returns its exit status."""
    before, sys.argv = sys.argv, ["command", *map(str, arguments)]
    try:
        entry()
    except SystemExit as stop:
        return stop.code
    finally:
        sys.argv = before
    return 0
