"""A program written for release 9ba8749, on which it runs. It must never be changed to suit a later one."""

import pickle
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


customers = frame.assign(CustomerID=np.arange(120) * 7, plan=pd.Categorical.from_codes(truth, ["free", "plus"]))
customers.loc[::9, "a"] = np.nan
customers["member"] = np.where(truth, "yes", "no")
model = bnp.DPMixture(missing="marginalize")
assert are_right(model.fit_predict(customers, seed=0))
assert are_right(model.predict(customers[customers.columns[::-1]]))
assert model.impute(customers).isfinite().all() and model.outliers(customers).shape == (120,)
assert model.describe(customers).num_rows == 2 and model.levels
assert are_right(pickle.loads(pickle.dumps(model)).predict(customers))

plain = bnp.DPMixture().fit(x, seed=0)
pair = next(iter(DataLoader(TensorDataset(rows, rows + 1), 120)))
assert are_right(plain.predict(pair)) and are_right(plain.predict({"x": rows, "label": torch.as_tensor(truth)}))
assert are_right(plain.predict(DataLoader(x.tolist(), 40)))
frame.assign(member=np.where(truth, "yes", "no"), call="00:03:10").to_csv(folder / "members.csv", index=False)
assert are_right(plain.predict(folder / "members.csv"))

# A flag with gaps did not stop a fit.
frame.assign(member=["yes", "no", None] * 40).to_csv(folder / "gaps.csv", index=False)
assert are_right(bnp.DPMixture().fit_predict(folder / "gaps.csv", seed=0))
pd.DataFrame({"text": "a text", "embedding": list(x)}).to_json(folder / "rows.jsonl", orient="records", lines=True)
assert are_right(plain.predict(folder / "rows.jsonl"))
