"""A program written for release bd3a1f8, on which it runs. It must never be changed to suit a later one."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchbnp as bnp

folder = Path(sys.argv[1])
truth = np.arange(120) % 2
x = np.random.default_rng(0).normal(size=(120, 4)) + 9 * truth[:, None]
rows = torch.as_tensor(x)
frame = pd.DataFrame(x, columns=["a", "b", "c", "d"])


def are_right(labels):
    return len(set(zip(labels.tolist(), truth.tolist(), strict=True))) == len(set(labels.tolist())) == 2


model = bnp.DPMixture(bnp.Gaussian(), alpha=1.0).fit(rows, bnp.StreamingVI(batch_size=60), seed=0)
assert are_right(model.predict(x)) and model.n_clusters == 2 and model.n_seen == 120
assert model.predict_proba(x, level="component").shape == (120, model.n_components)
assert model.sample(5, seed=0).shape == (5, 4) and len(model.cluster_ids) == 2
assert are_right(model.predict(DataLoader(TensorDataset(rows, torch.as_tensor(truth)), 50)))
assert are_right(model.predict(rows.split(60)))
codes = rows.clone().requires_grad_()
model.clustering_loss(codes).backward()
assert codes.grad.abs().sum() > 0

model.save(folder / "model.safetensors")
torch.testing.assert_close(bnp.load(folder / "model.safetensors").log_prob(x), model.log_prob(x))
assert bnp.DPMixture().partial_fit([row.clone() for row in rows]).n_seen == 120

# Files whose other columns it left out.
frame.assign(mass=[f"{60 + row / 4} kg" for row in range(120)]).to_csv(folder / "mass.csv", index=False)
assert are_right(bnp.DPMixture().fit(folder / "mass.csv", seed=0).predict(x))
frame.assign(checked=truth > 0).to_csv(folder / "flag.csv", index=False)
assert are_right(model.predict(folder / "flag.csv"))

numbered = frame.assign(order_no=np.arange(120.0))
assert len(bnp.DPMixture().fit(numbered, seed=0).predict(numbered.values)) == 120

assert len(bnp.plots.view(model, x)[0]) == 120
assert len(bnp.plots.tiles(model, (2, 2))) == 2
try:
    model.predict(x[:, :3])
except bnp.DataError:
    pass
else:
    raise AssertionError("rows of another width were taken")
