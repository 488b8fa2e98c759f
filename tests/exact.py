"""The exact posterior over partitions of a few rows, and how far a chain is from it."""

import numpy as np
import scipy.special

import torchbnp as bnp
from tests.helpers import log_crp, partitions
from tests.inference.test_matching import log_marginal

ROWS = np.array([-2.0, 1.9, -1.2, 0.1, 2.6, -0.4])[:, None]


def model(discount=0.0):
    return bnp.DPMixture(bnp.Gaussian(0.0, 0.1, 1.0, 3.0), discount=discount)


def posterior(discount=0.0, alpha=1.0):
    """Every partition, and its log joint."""
    every = np.array(partitions(len(ROWS)))
    joints = [log_crp(z, alpha, discount) + sum(log_marginal(ROWS[z == k]) for k in set(z)) for z in every]
    return every, np.array(joints)


def summaries(labels):
    """For each of (draws, rows) labels: which pairs are together, and which of 1 to 4 is the number of blocks."""
    first, second = np.triu_indices(labels.shape[1], 1)
    blocks = (np.diff(np.sort(labels, 1), axis=1) != 0).sum(1) + 1
    return np.c_[labels[:, first] == labels[:, second], blocks[:, None] == np.arange(2, 5), blocks].astype(float)


def z_scores(values, exact, batches=30):
    """The errors of the means of (draws, ...) values, in standard errors estimated by batch means.

    A chain that has seen a rare event too seldom also underestimates its variance. So an indicator's error is at
    least that of its exact variance, at the median autocorrelation time of all the columns.
    """
    values = np.asarray(values, dtype=float)
    means = np.stack([part.mean(0) for part in np.array_split(values, batches)])
    variance = means.var(0, ddof=1) / batches
    per_unit = np.median(variance / np.maximum(values.var(0), 1e-12))
    floor = np.where(np.isin(values, (0, 1)).all(0), exact * (1 - exact) * per_unit, 0)
    return (means.mean(0) - exact) / np.sqrt(np.maximum(variance, floor))


# A t variable with 29 degrees of freedom passes this with probability 1e-4; no test compares more than 20.
LIMIT = 4.5


def worst_error(assignments, discount=0.0):
    every, joints = posterior(discount)
    return np.abs(z_scores(summaries(np.asarray(assignments)), scipy.special.softmax(joints) @ summaries(every))).max()


def total_variation(assignments, discount=0.0):
    every, joints = posterior(discount)
    index = {tuple(row): at for at, row in enumerate(summaries(every))}
    seen = np.bincount([index[tuple(row)] for row in summaries(np.asarray(assignments))], minlength=len(every))
    return np.abs(seen / seen.sum() - scipy.special.softmax(joints)).sum() / 2
