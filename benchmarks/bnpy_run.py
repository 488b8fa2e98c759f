"""Run by bnpy's own interpreter: memoized VB from one component, with births and merges."""

import re
import sys
import time
from pathlib import Path

import bnpy
import numpy as np

if __name__ == "__main__":
    data, start = np.load(sys.argv[1]), time.perf_counter()
    options = {
        "K": 1,
        "moves": "birth,merge,shuffle",
        "nBatch": 10,
        "nLap": 20,
        "output_path": str(Path(sys.argv[2]).parent / "run"),
    }
    model, _ = bnpy.run(bnpy.data.XData(data["x"]), "DPMixtureModel", "Gauss", "memoVB", **options)
    seconds, posterior = time.perf_counter() - start, model.obsModel.Post
    np.savez(
        sys.argv[2],
        seconds=seconds,
        megabytes=int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3,
        labels=model.calc_local_params(bnpy.data.XData(data["test"]))["resp"].argmax(1),
        weights=model.allocModel.get_active_comp_probs(),
        means=posterior.m,
        kappas=posterior.kappa,
        scales=posterior.B,
        dofs=posterior.nu,
    )
