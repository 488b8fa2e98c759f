"""A full pass against this machine's matrix product, and the import."""

import itertools
import statistics
import subprocess
import sys

import numpy as np
import torch

import torchbnp as bnp
from benchmarks.common import arguments, gaussians, header, row, sweep_seconds, timed
from torchbnp.kernels import blocks


def _product_rate(dtype: torch.dtype) -> float:
    matrix = torch.randn(2048, 2048, dtype=dtype)
    return 2 * 2048**3 / min(timed(torch.mm, matrix, matrix)[1] for _ in range(5))


def full_pass() -> None:
    header("Columns", "Split trials", "Components", "dtype", "Seconds a pass", "GFLOP/s", "torch.mm", "Share")
    for (columns, rows), splits in itertools.product(((20, 200_000), (64, 100_000)), (True, False)):
        x, model = gaussians(rows, columns, 50, separation=1.5)[0].astype(np.float32), bnp.DPMixture(bnp.Gaussian())
        seconds, posterior = sweep_seconds(model, x, bnp.StreamingVI(passes=7, splits=splits)), model.posterior
        dtype = blocks.precision(posterior.family.expected(posterior.statistics), posterior.statistics, rows)
        rate, best = 2 * rows * model.n_components * (columns + 1) * (columns + 2) / seconds, _product_rate(dtype)
        row(columns, splits, model.n_components, dtype, seconds, rate / 1e9, best / 1e9, f"{rate / best:.0%}")


def importing() -> None:
    code = "import time, torch; start = time.perf_counter(); import torchbnp; print(time.perf_counter() - start)"
    header("Seconds that torchbnp adds to importing torch")
    row(statistics.median(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3)))


PARTS = {"pass": full_pass, "import": importing}

if __name__ == "__main__":
    for part in arguments(__doc__, list(PARTS)).only:
        PARTS[part]()
