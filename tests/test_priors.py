import itertools

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch

from benchmarks.harness.exact import log_crp, partitions
from torchbnp.priors.pitman_yor import PitmanYor

PROCESSES = [(1.0, 0.0), (4.0, 0.0), (0.7, 0.4)]


@pytest.mark.parametrize(("alpha", "discount"), PROCESSES)
def test_partition_probabilities_match_sequential_seating(alpha, discount):
    for labels in partitions(5):
        ours = PitmanYor(alpha, discount).log_partition(torch.as_tensor(np.bincount(labels)).double())
        assert float(ours) == pytest.approx(log_crp(labels, alpha, discount))


@pytest.mark.parametrize(("alpha", "discount"), PROCESSES)
def test_the_stick_bound_is_the_probability_of_ordered_labels(alpha, discount):
    counts, expected = [2.0, 5.0, 1.0], 0.0
    for k, (own, later) in enumerate([(5, 3), (2, 1), (1, 0)], 1):
        stick = scipy.stats.beta(1 - discount, alpha + k * discount)
        expected += np.log(stick.expect(lambda v, own=own, later=later: v**own * (1 - v) ** later))
    assert float(PitmanYor(alpha, discount).bound(torch.tensor(counts).double())) == pytest.approx(expected)


@pytest.mark.parametrize(("alpha", "discount"), PROCESSES)
def test_expected_log_weights_are_the_bounds_gradient(alpha, discount):
    process, counts = PitmanYor(alpha, discount), torch.tensor([2.5, 7.0, 0.3], dtype=torch.float64)
    torch.testing.assert_close(process.expected_log_weights(counts)[0], torch.func.grad(process.bound)(counts))


@pytest.mark.parametrize(("alpha", "discount"), PROCESSES)
@pytest.mark.parametrize("seed", range(5))
def test_matching_terms_bound_the_enumerated_expectation(alpha, discount, seed):
    shares = np.random.default_rng(seed).dirichlet([0.3] * 3, 6)
    exact = sum(
        shares[range(6), labels].prod() * log_crp(labels, alpha, discount)
        for labels in itertools.product(range(3), repeat=6)
    )
    counts, log_empty = torch.as_tensor(shares.sum(0)), torch.as_tensor(np.log1p(-shares).sum(0))
    terms = PitmanYor(alpha, discount).matching_term(counts, log_empty, 3, 6)
    constant = scipy.special.gammaln(alpha + 1) - scipy.special.gammaln(alpha + 6) - np.log(alpha + 3 * discount)
    # The discount's term prices every opening at the last one's, which is exact for the change of one component.
    openings = sum(np.log((alpha + 3 * discount) / (alpha + k * discount)) for k in (1, 2))
    assert float(terms.sum()) + constant - openings <= exact + 1e-9
