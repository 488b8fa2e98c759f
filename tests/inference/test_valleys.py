"""The top-down engine's automatic level, and when its passes stop."""

import numpy as np
import pytest
import torch

import torchbnp as bnp
from tests.helpers import ari, blobs, mixture_of
from torchbnp.engines.top_down.sweep import Sweep


@pytest.mark.parametrize("rows", [4000, 20_000])
def test_a_shallow_valley_counts_when_many_rows_show_it(rows):
    x, y = blobs(rows // 2, 1, 2, gap=3.2)
    model = bnp.DPMixture().fit(x, seed=0)
    assert model.n_clusters == 2
    assert ari(y, model.predict(x)) > 0.75


@pytest.mark.parametrize("shape", [(600, 1), (3000, 1), (1000, 2), (20_000, 2)])
def test_the_ripples_of_a_flat_density_do_not(shape):
    model = bnp.DPMixture().fit(np.random.default_rng(3).random(shape), seed=0)
    assert model.n_components > 1
    assert model.n_clusters == 1


def test_overlaps_on_a_sample_estimate_those_on_all_rows():
    x = blobs(10_000, 1, 2, gap=2.0)[0]
    posterior = mixture_of([x[x[:, 0] < 1], x[x[:, 0] >= 1]], bnp.Gaussian())
    rows = posterior.family.encode(torch.as_tensor(x))

    def loss(share):
        sweep = Sweep(posterior, trials=False, overlaps=share)
        return float(sweep(rows, torch.ones(len(x)).double()).sums["merge_losses"][0, 1])

    # A row's loss has a deviation of about its mean, and 5,000 are sampled.
    assert loss(0.25) == pytest.approx(loss(1.0), rel=4 / 5000**0.5)


def test_more_rows_get_fewer_passes_unless_a_tolerance_is_given():
    def passes(rows, inference=None):
        model = bnp.DPMixture().fit(blobs(rows // 3)[0], inference, seed=0)
        assert float(model.counts.sum()) == pytest.approx(rows)
        return model.report_view().passes

    assert passes(90_000) < passes(3000) == passes(90_000, bnp.StreamingVI(tolerance=5e-3))
