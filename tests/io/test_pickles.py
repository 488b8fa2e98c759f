"""Pickles name no internals, and those that 9ba8749 wrote still open."""

import copy
import gzip
import io
import json
import pickle
import pickletools
import subprocess
import sys

import joblib
import pandas as pd
import pytest
import torch
from torch import nn

import torchbnp as bnp
from benchmarks.harness.running import ROOT
from tests.helpers import blobs
from torchbnp.sklearn import DPClustering

FOLDER = ROOT / "tests/saved/pickles"
OLD = sorted(path for path in FOLDER.iterdir() if path.suffix != ".json")
X = torch.as_tensor(blobs(60)[0])


def load_old(path):
    if path.suffix == ".joblib":
        return joblib.load(path)
    raw = gzip.decompress(path.read_bytes())
    return torch.load(io.BytesIO(raw), weights_only=False) if ".pt" in path.suffixes else pickle.loads(raw)


def assert_answers(model, record):
    x = record["x"]
    x = pd.DataFrame(x).astype({"b": float}) if isinstance(x[0], dict) else torch.tensor(x, dtype=torch.float64)
    found = {"n_seen": model.n_seen, "probabilities": model.predict_proba(x).tolist()}
    if "ids" in record:
        found["ids"] = model.cluster_ids[model.predict(x)].tolist()
        found["outliers"] = model.outliers(x).tolist()
        found["log_prob"] = model.log_prob(x).tolist()
    if "assignments" in record:
        found["log_joint"] = model.trace.log_joint.tolist()
        found["draws_log_prob"] = model.draws.log_prob(x).tolist()
        found["assignments"] = model.draws.assignments[:, :12].tolist()
    torch.testing.assert_close(found, {key: record[key] for key in record if key != "x"}, atol=1e-4, rtol=0)
    return x


def our_names(value):
    """What a pickle of ``value`` imports from the package."""
    operations = pickletools.genops(pickle.dumps(value, protocol=2))
    names = {argument for operation, argument, _ in operations if operation.name == "GLOBAL"}
    return {name.replace(" ", ".") for name in names if name.startswith("torchbnp")}


def inner(value):
    return value[1] if isinstance(value, nn.Sequential) else getattr(value, "model_", value)


@pytest.mark.parametrize("path", OLD, ids=lambda path: path.name)
def test_an_old_pickle_gives_its_answers_and_is_pickled_again_under_public_names(path):
    record = json.loads((FOLDER / f"{path.name.split('.')[0]}.json").read_text())
    old = load_old(path)
    assert_answers(inner(old), record)
    public = {f"torchbnp.{type(inner(old)).__name__}"}
    assert our_names(old) - {"torchbnp.sklearn.DPClustering"} == public
    model = inner(pickle.loads(pickle.dumps(old)))
    x = assert_answers(model, record)
    assert model.partial_fit(x).n_seen == record["n_seen"] + len(x)


def test_old_pickles_need_only_stand_ins():
    script = (
        "import sys, torchbnp\n"
        "from torchbnp.models import old_pickles\n"
        "from tests.io import test_pickles as tests\n"
        "def load(path):\n"
        "    before = {f'torchbnp.{name}': sys.modules[f'torchbnp.{name}'] for name in old_pickles._NAMES}\n"
        "    del before['torchbnp.models.mixture'], before['torchbnp.families.gaussian']\n"
        "    sys.modules.update(dict.fromkeys(before))\n"
        "    old_pickles.install_stand_ins(vars(torchbnp))\n"
        "    loaded = load_old(path)\n"
        "    sys.modules.update(before)\n"
        "    return loaded\n"
        "load_old, tests.load_old = tests.load_old, load\n"
        "for path in tests.OLD:\n"
        "    tests.test_an_old_pickle_gives_its_answers_and_is_pickled_again_under_public_names(path)\n"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


class Shifted(bnp.Gaussian):
    def __init__(self, shift):
        super().__init__()
        self.shift = shift

    def encode(self, x):
        return super().encode(self.shift(x))


class Headed(bnp.DPMixture):
    def __init__(self, note):
        super().__init__(Shifted(abs), alpha=3.0)
        self.note, self._notes = note, [note]
        self.head = nn.Linear(2, 1)
        self.register_buffer("offset", torch.ones(2))


def through_torch(value, **options):
    torch.save(value, file := io.BytesIO(), **options)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


COPIERS = {
    "pickle": lambda value: pickle.loads(pickle.dumps(value)),
    "torch": through_torch,
    "torch without zip": lambda value: through_torch(value, _use_new_zipfile_serialization=False),
    "deepcopy": copy.deepcopy,
}


@pytest.mark.parametrize("copier", COPIERS.values(), ids=COPIERS)
def test_a_subclass_in_a_parent_keeps_all_that_is_its_own(copier):
    model = Headed("kept").fit(X, seed=0).eval()
    parent = nn.ModuleList([model, model])
    assert our_names(parent) == set()
    twin, same = copier(parent)
    assert twin is same and type(twin) is Headed
    assert (twin.note, twin._notes, twin.alpha, twin.training) == ("kept", ["kept"], 3.0, False)
    assert torch.equal(twin.head.weight, model.head.weight) and torch.equal(twin.offset, model.offset)
    assert torch.equal(twin.log_prob(X), model.log_prob(X))
    assert torch.equal(twin.partial_fit(X).means, model.partial_fit(X).means)


@pytest.mark.parametrize("kind", [bnp.DPMixture, bnp.HDP, bnp.IBP, bnp.GammaPoisson])
def test_an_unfitted_model_keeps_its_settings(kind):
    model = kind(alpha=2.0, inference=bnp.HybridGibbs(sweeps=3, burn_in=1))
    model.alpha = 5.0
    assert our_names(model) == {f"torchbnp.{kind.__name__}"}
    twin = pickle.loads(pickle.dumps(model))
    assert (twin.alpha, twin.inference, twin.n_seen) == (5.0, model.inference, 0)
    counts = X[:40].abs().round()
    assert torch.equal(twin.fit(counts, seed=0).counts, model.fit(counts, seed=0).counts)


def test_an_estimator_keeps_its_parameters():
    estimator = DPClustering(bnp.Gaussian(kappa=0.5), inference=bnp.StreamingVI(passes=2))
    assert our_names(estimator) == {"torchbnp.sklearn.DPClustering"}
    twin = pickle.loads(pickle.dumps(estimator))
    assert twin.likelihood.settings() == estimator.likelihood.settings()
    assert twin.inference == estimator.inference


def test_a_damaged_pickle_is_refused():
    model = bnp.DPMixture().fit(X, seed=0)
    statistics = model.posterior.statistics.contiguous().numpy().tobytes()
    with pytest.raises(bnp.ModelFileError, match="checksum"):
        pickle.loads(pickle.dumps(model).replace(statistics, bytes(len(statistics))))
