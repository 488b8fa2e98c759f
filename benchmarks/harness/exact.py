"""The exact posterior over partitions of a few rows, and how far a chain is from it."""

from unittest import mock

import numpy as np
import scipy.special
import scipy.stats

import torchbnp as bnp
from torchbnp.inference.mcmc.sampler import Sweeps

ROWS = np.array([-2.0, 1.9, -1.2, 0.1, 2.6, -0.4])[:, None]


def partitions(size):
    """Every partition of ``size`` rows, as labels in order of first appearance."""
    found = [(0,)]
    for _ in range(size - 1):
        found = [(*labels, label) for labels in found for label in range(max(labels) + 2)]
    return found


def log_crp(labels, alpha, discount=0.0):
    """The probability of a partition, by seating one row at a time."""
    counts, total = {}, 0.0
    for seated, label in enumerate(labels):
        if seated:
            weight = counts[label] - discount if label in counts else alpha + discount * len(counts)
            total += np.log(weight / (seated + alpha))
        counts[label] = counts.get(label, 0) + 1
    return total


def log_marginal(x):
    """Under the one-column prior with mean 0, kappa 0.1, scale 1 and dof 3."""
    n = len(x)
    scale = 1 + ((x - x.mean()) ** 2).sum() + 0.1 * n / (0.1 + n) * x.mean() ** 2
    gammas = scipy.special.gammaln((3 + n) / 2) - scipy.special.gammaln(1.5)
    return gammas - n / 2 * np.log(np.pi) + np.log(0.1 / (0.1 + n)) / 2 - (3 + n) / 2 * np.log(scale)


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


def flat(alpha=1.0, discount=0.0):
    """A mixture whose components are all the same Gaussian, so that its posterior over partitions is its prior."""
    return bnp.DPMixture(bnp.IsotropicGaussian(0.0, 1e9, 1e9, 1e9), alpha, discount=discount)


def seat(rng, rows, alpha, discount=0.0):
    """A partition drawn from the Pitman-Yor process."""
    labels, counts = [0], [1]
    for seated in range(1, rows):
        if rng.random() * (alpha + seated) < alpha + discount * len(counts):
            labels.append(len(counts))
            counts.append(1)
        else:
            while rng.random() * counts[label := labels[rng.integers(seated)]] < discount:
                pass
            labels.append(label)
            counts[label] += 1
    return np.array(labels)


def chain_of(model, x, sampler, **options):
    """The chain of a fit, for a test to set and to step."""
    with mock.patch.object(Sweeps, "results", autospec=True, side_effect=Sweeps.results) as results:
        model.fit(x, sampler, seed=0, **options)
    return results.call_args.args[0]._chain


def z_of_mean(values, exact=0.0):
    """The error of the mean of independent (draws, ...) values, in standard errors."""
    return (np.mean(values, 0) - exact) / scipy.stats.sem(values)


def log_rounded_marginal(x, mean, kappa, scale, dof, rounding):
    """Of (n, D) rows under (M, ...) normal-inverse-Wishart priors, each row with the (D,) variance of its rounding."""
    (count, width), gaps = x.shape, x.mean(0) - mean
    shrunk = (kappa * count / (kappa + count))[:, None, None] * gaps[:, None] * gaps[..., None]
    after = scale + (x - x.mean(0)).T @ (x - x.mean(0)) + shrunk + count * np.diag(rounding)
    gammas = scipy.special.multigammaln((dof + count) / 2, width) - scipy.special.multigammaln(dof / 2, width)
    volumes = dof * np.linalg.slogdet(scale)[1] - (dof + count) * np.linalg.slogdet(after)[1]
    return gammas + (volumes + width * np.log(kappa / (kappa + count)) - count * width * np.log(np.pi)) / 2


def hyperprior_draws(rng, count, center, variances):
    """(mean, kappa, scale, dof) of full covariances, from the hyperprior that the manual states."""
    width = len(center)
    dof = (width + 2) * 10 ** (rng.integers(64, size=count) / 63)
    roots = rng.normal(size=(count, width, width + 1)) * np.sqrt(variances / (width + 1))[:, None]
    scale = dof[:, None, None] * roots @ roots.transpose(0, 2, 1)
    return rng.normal(center, np.sqrt(variances), (count, width)), rng.exponential(size=count), scale, dof


def expected_summaries(log_marginals, rows=6):
    """The posterior means of ``summaries``, from a mask of rows' log marginal under each of M equally likely priors."""
    every, known = np.array(partitions(rows)), {}
    for z in every:
        known.update({tuple(z == k): log_marginals(z == k) for k in set(z) if tuple(z == k) not in known})
    joints = [log_crp(z, 1.0) + scipy.special.logsumexp(sum(known[tuple(z == k)] for k in set(z))) for z in every]
    return scipy.special.softmax(joints) @ summaries(every)


def hybrid_shard(rank, group, discount, sweeps, split_merges=0):
    rows = np.array_split(ROWS, group.size())[rank]
    inference = bnp.HybridGibbs(sweeps=sweeps, burn_in=50, keep_draws=True, split_merges=split_merges)
    return model(discount).fit(rows, inference, seed=0, process_group=group).draws.assignments.numpy()
