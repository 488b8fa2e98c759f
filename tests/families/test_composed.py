"""Products, projections and missing cells, alone and inside each other."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchbnp as bnp
from tests.families.test_missing import with_gaps
from tests.families.test_mixed import table
from tests.helpers import blobs, calibrated, mixture_of, statistics_of
from torchbnp.engines.top_down.shortlist import ShapedShortlist
from torchbnp.engines.top_down.sweep import Sweep
from torchbnp.families.freezing import FrozenDensity
from torchbnp.families.marginalized import Marginalized
from torchbnp.io.arrays import as_tensor
from torchbnp.kernels import draws
from torchbnp.posterior.scorer import Scorer

TABLE, LABELS = table()
PLAIN = blobs(100, 6)[0]
WITH_CEILINGS = {
    "mixed": (bnp.Mixed, TABLE),
    "projected": (lambda: bnp.ProjectedGaussian(2), PLAIN),
    "marginalized": (Marginalized, with_gaps(PLAIN)),
    "mixed and projected": (lambda: bnp.Mixed(bnp.ProjectedGaussian(2)), TABLE),
    "mixed and marginalized": (lambda: bnp.Mixed(Marginalized()), with_gaps(TABLE)),
}
COMPOSED = {
    **WITH_CEILINGS,
    "round with gaps": (lambda: bnp.Mixed(Marginalized(bnp.TiedGaussian())), with_gaps(TABLE)),
    "diagonal with gaps": (lambda: Marginalized(bnp.DiagonalGaussian()), with_gaps(PLAIN)),
    "no continuous column": (lambda: bnp.Mixed(categories=[2] * 4), TABLE[:, 4:]),
    "sparse": (lambda: bnp.SparseGaussian(3), PLAIN),
}


def components(make, x):
    family = calibrated(make(), x)
    statistics = torch.stack([statistics_of(family, x[k == LABELS]) for k in range(3)])
    return family, family.encode(torch.as_tensor(x)), statistics


def expected_scores(family, rows, statistics):
    coefficients = family.expected(statistics)
    return torch.cat([products.scores(coefficients) for _, products in family.kernels().products(rows, coefficients)])


@pytest.mark.parametrize("name", WITH_CEILINGS)
def test_no_row_scores_above_the_ceiling(name):
    family, rows, statistics = components(*WITH_CEILINGS[name])
    means, variances, peaks, locate = family.geometry().ceiling(statistics)
    points, offsets = locate(rows)
    ceilings = peaks - torch.cdist(points, means).square() / (2 * variances) + offsets[:, None]
    scores = expected_scores(family, rows, statistics)
    assert (scores <= ceilings + 1e-9).all()
    assert (ceilings < scores.amax(1, keepdim=True)).double().mean() > 0.2  # it rules components out


def test_the_ceiling_allows_for_amounts_whose_density_is_above_one():
    rng = np.random.default_rng(0)
    amounts = (10 + 10 * LABELS + 0.01 * rng.normal(size=300)) * (rng.random(300) < 0.7)
    family, rows, statistics = components(bnp.Mixed, np.c_[TABLE[:, :2], amounts])
    assert family.hurdles.tolist() == [2]
    ceiling = family.geometry().ceiling(statistics)
    assert (expected_scores(family, rows, statistics) <= ceiling.peaks).all()


@pytest.mark.parametrize("name", COMPOSED)
def test_the_three_forms_of_a_density_agree(name):
    make, x = COMPOSED[name]
    family, rows, statistics = components(make, x)
    density = family.density(statistics)
    scores = density.scores(rows)
    torch.testing.assert_close(density(rows), scores)
    positions = torch.rand(len(rows), 3, generator=draws.generator(0)).argsort(1)[:, :2]
    torch.testing.assert_close(density.shortlisted()(rows, positions), scores.gather(1, positions))
    frozen = FrozenDensity(family, statistics)
    torch.testing.assert_close(frozen(torch.as_tensor(x)), scores + family.log_base(rows)[:, None])


@pytest.mark.parametrize("kind", ["flags", "gaps", "projected"])
def test_many_composed_components_get_a_shortlist_that_changes_no_answer(kind, monkeypatch):
    rng = np.random.default_rng(0)
    groups = rng.uniform(0, 300, (520, 1, 4)) + rng.normal(size=(520, 12, 4))
    head = bnp.Gaussian(kappa=1e-4, scale=4.0, dof=6.0)
    if kind == "flags":
        groups[..., 3] = rng.random((520, 12)) < 0.5
        family = bnp.Mixed(head)
    elif kind == "gaps":
        family = Marginalized(head)
    else:
        family = bnp.ProjectedGaussian(3)
        family.head = bnp.Gaussian(kappa=1e-4, scale=5e-4, dof=6.0)  # in standardised units
    posterior = mixture_of(list(groups), family)
    x = torch.as_tensor(groups[:, 0])
    with_holes = torch.as_tensor(with_gaps(groups[:, 0])) if kind == "gaps" else x

    shortlist = ShapedShortlist.of(posterior)
    assert shortlist is not None
    found = Scorer(posterior, shortlist)(with_holes, lambda scores: scores.joint.logsumexp(1))
    exact = posterior.log_joint(family.encode(with_holes)).logsumexp(1)
    torch.testing.assert_close(found, exact, atol=0.02, rtol=0)

    batches = [family.encode(x), family.encode(with_holes)]
    weights = torch.ones(len(x)).double()
    sweep = Sweep(posterior)
    short = [sweep(rows, weights).sums["statistics"] for rows in batches]
    assert sweep._shortlist is not None
    monkeypatch.setattr(ShapedShortlist, "of", lambda posterior: None)
    full = [Sweep(posterior)(rows, weights).sums["statistics"] for rows in batches]
    torch.testing.assert_close(short, full, atol=0.02, rtol=0.01)


def test_the_log_scale_reports_the_slope_that_autograd_finds():
    scale = calibrated(bnp.Mixed(), TABLE).scale
    assert (scale.stretches.log().abs() > 0.1).all()
    x = torch.tensor(TABLE, requires_grad=True)
    scaled, log_slopes = scale(x)
    (slopes,) = torch.autograd.grad(scaled.sum(), x)
    torch.testing.assert_close(log_slopes, slopes[:, scale.columns].log())


def test_sparse_rows_are_projected_as_their_centred_dense_copies_would_be():
    x = (PLAIN + 3) * (np.random.default_rng(0).random(PLAIN.shape) < 0.5)
    rows = as_tensor(scipy.sparse.csr_matrix(x))
    family = calibrated(bnp.SparseGaussian(2), rows)
    standard = (x - x.mean(0)) / np.sqrt(x.var(0).mean())
    projected, squares = family._project(rows)
    np.testing.assert_allclose(projected, standard @ family.basis.numpy(), atol=1e-9)
    np.testing.assert_allclose(squares, (standard**2).sum(1))


def test_the_amounts_hyperprior_hears_every_component():
    """Given m precisions and the overall variance v, scale ~ Gamma(1 + m dof / 2, 1 / (dof v) + their sum / 2)."""
    amounts = calibrated(bnp.Mixed(), TABLE).amounts
    precisions = torch.tensor([1.0, 4.0, 9.0, 30.0, 100.0]).double()
    # With so many rows, each component's drawn precision is its true one.
    statistics = 1e9 * torch.stack([torch.ones(5), torch.zeros(5), 1 / precisions], 1)
    overall = statistics.sum(0)
    generator = draws.generator(0)
    scales = []
    for _ in range(200):
        amounts.resample_prior(statistics, overall, overall[0], generator)
        scales.append(float(amounts.column.hyperparameters()["scale"]))
    shape = 1 + 5 * 3 / 2
    rate = float(1 / (3 * (1 / precisions).mean()) + precisions.sum() / 2)
    assert np.mean(scales) == pytest.approx(shape / rate, abs=4.5 * (shape / 200) ** 0.5 / rate)


@pytest.mark.parametrize("name", ["mixed", "projected", "mixed and marginalized"])
def test_a_frozen_mixture_can_be_cast_to_float32(name):
    make, x = COMPOSED[name]
    missing = "marginalize" if np.isnan(x).any() else "error"
    model = bnp.DPMixture(make(), missing=missing).fit(x, seed=0)
    frozen = model.freeze().float()
    log_density = frozen(torch.as_tensor(x).float())[2]
    torch.testing.assert_close(log_density.double(), model.log_prob(x), atol=1e-2, rtol=1e-3)
    assert frozen.components.family.state_dict().keys() == model.likelihood.state_dict().keys()
    assert all(value.dtype != torch.float64 for value in frozen.components.family.buffers())
