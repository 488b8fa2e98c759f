"""Families and calls that were written for earlier releases."""

import collections
import re

import pytest
import torch

import torchbnp as bnp
from benchmarks.harness.running import ROOT
from examples.poisson import Poisson
from tests.families.cases import CASES, LABELS
from tests.helpers import ari, blobs, calibrated, same_state, statistics_of
from torchbnp.families.released import ReleasedMethods

NAMES = [name for name in vars(ReleasedMethods) if not name.startswith("_")]
X = blobs(100, 3)[0]


def counting(base, names, calls):
    """A subclass whose methods of these names count their calls and go on to ``super()``."""

    def method(name):
        def counted(self, *arguments):
            calls[name] += 1
            inherited = getattr(super(subclass, self), name)
            return inherited if name == "prior_rows" else inherited(*arguments)

        return property(counted) if name == "prior_rows" else counted

    subclass = type(f"Counting{base.__name__}", (base,), {name: method(name) for name in names})
    return subclass


@pytest.mark.parametrize(("base", "x"), [(bnp.Gaussian, X), (Poisson, CASES["poisson"][1]())])
def test_a_fit_calls_the_overrides_and_super_gives_the_inherited_results(base, x):
    calls = collections.Counter()
    model = bnp.DPMixture(counting(base, [*NAMES, "expected", "adapt", "encode"], calls)()).fit(x, seed=0)
    assert ari(LABELS, model.predict(x)) > 0.98
    assert {"predictor", "propose", "products", "shapes", "prior_rows", "expected", "adapt", "encode"} <= set(calls)
    assert {"embed", "first_views"} & set(calls)
    plain = bnp.DPMixture(counting(base, ["adapt"], calls)()).fit(x, seed=0)
    assert same_state(model.posterior, plain.posterior)


class Shifted(bnp.Gaussian):
    def predictive(self, rows, statistics):
        return super().predictive(rows, statistics) + 1

    def embed(self, rows):
        return 2 * super().embed(rows)


class ShiftedAgain(Shifted):
    def predictive(self, rows, statistics):
        return super().predictive(rows, statistics) + 2


@pytest.mark.parametrize(("subclass", "shift"), [(Shifted, 1), (ShiftedAgain, 3)])
@pytest.mark.parametrize("wrap", [lambda family: family, bnp.Mixed], ids=["alone", "inside Mixed"])
def test_overrides_change_the_answers(subclass, shift, wrap):
    family = calibrated(wrap(subclass()), X)
    plain = calibrated(wrap(bnp.Gaussian()), X)
    rows = plain.encode(torch.as_tensor(X))
    statistics = torch.stack([statistics_of(plain, X[:50]), statistics_of(plain, X[50:])])
    wanted = plain.density(statistics).scores(rows) + shift
    positions = torch.ones(len(X), 1, dtype=torch.int64)
    torch.testing.assert_close(family.density(statistics).scores(rows), wanted)
    torch.testing.assert_close(family.predictive(rows, statistics), wanted)
    torch.testing.assert_close(family.predictor(statistics)(rows), wanted)
    torch.testing.assert_close(family.predictor_among(statistics)(rows, positions), wanted[:, 1:])
    torch.testing.assert_close(family.geometry().embed(rows), 2 * plain.geometry().embed(rows))


def test_each_old_name_has_one_present_home():
    family = bnp.Gaussian()
    aspects = [family.geometry(), family.splitter(), family.kernels(), family.imputer()]
    for name in set(NAMES) - {"predictive", "predictor", "predictor_among"}:
        assert sum(hasattr(aspect, name) for aspect in aspects) == 1, name


def test_the_package_uses_no_old_name():
    old_call = re.compile(rf"(family|likelihood)\.({'|'.join(NAMES)})\b")
    paths = [path for path in ROOT.glob("torchbnp/**/*.py") if path.name not in ("released.py", "old_pickles.py")]
    assert [path.name for path in paths if old_call.search(path.read_text())] == []
