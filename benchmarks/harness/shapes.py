"""Generated sets whose right clusters are known. Each function returns (N, D) rows and their (N,) labels."""

from typing import Any

import numpy as np
import torch

Labelled = tuple[Any, Any]


def blobs(rows: int, columns: int, clusters: int, gap: float, tails: str = "normal", seed: int = 0) -> Labelled:
    """Centres that are all ``gap`` apart, with noise of about unit variance."""
    rng, labels, shape = np.random.default_rng(seed), np.arange(rows) % clusters, (rows, columns)
    noise = {
        "normal": lambda: rng.normal(size=shape),
        "heavy": lambda: rng.normal(size=shape) / np.sqrt(rng.chisquare(4, (rows, 1)) / 4),
        "flat": lambda: rng.uniform(-1.7, 1.7, shape),
        "skewed": lambda: rng.exponential(size=shape),
    }[tails]()
    return gap / 2**0.5 * np.eye(clusters, columns)[labels] + noise, labels


def ring(rows: int, seed: int = 0) -> Labelled:
    """Twelve tight clusters round a thirteenth, with ``rows`` in each."""
    angles = np.arange(12) * np.pi / 6
    centers, labels = np.r_[[[0, 0]], np.c_[np.cos(angles), np.sin(angles)]], np.arange(13 * rows) % 13
    return centers[labels] + 0.03 * np.random.default_rng(seed).normal(size=(len(labels), 2)), labels


def line(step: Any, seed: int = 0) -> Labelled:
    """Five unit Gaussians, each a (D,) ``step`` from the last."""
    labels = np.arange(1000) % 5
    return labels[:, None] * step + np.random.default_rng(seed).normal(size=(1000, len(step))), labels


def spirals(rows: int, seed: int = 0) -> Labelled:
    rng, labels = np.random.default_rng(seed), np.arange(rows) % 2
    radius = 3 * np.pi * np.sqrt(rng.uniform(0.05, 1, rows))
    angle = radius + np.pi * labels
    return radius[:, None] * np.c_[np.cos(angle), np.sin(angle)] + 0.25 * rng.normal(size=(rows, 2)), labels


def grid(side: int, rows: int, seed: int = 0, lines: int | None = None) -> Labelled:
    """Unit Gaussians 10 apart, in ``lines`` of ``side`` each, or else in a square."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(side * (lines or side), size=rows)
    return 10.0 * np.c_[labels // side, labels % side] + rng.normal(size=(rows, 2)), labels


def cloud(rows: int, columns: int, fall: float, seed: int = 0) -> Labelled:
    """One Gaussian, whose spread falls as this power of the column's number."""
    spreads = np.arange(1.0, columns + 1) ** -fall
    return np.random.default_rng(seed).normal(size=(rows, columns)) * spreads, np.zeros(rows, int)


def portraits(people: int, cosine: float, seed: int = 0) -> Labelled:
    """From 2 to 12 unit rows of 256 columns for each, which have this cosine with each other."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.arange(people).repeat(rng.integers(2, 13, people)))
    x = cosine**0.5 * rng.normal(size=(people, 256))[labels] + (1 - cosine) ** 0.5 * rng.normal(size=(len(labels), 256))
    return x / np.linalg.norm(x, axis=1, keepdims=True), labels


def with_noise(data: Labelled, share: float, seed: int = 0) -> Labelled:
    """More rows, labelled -1, that lie evenly over three times the data's range."""
    x, labels = data
    low, high, count = x.min(0), x.max(0), int(share * len(x))
    noise = np.random.default_rng(seed).uniform(2 * low - high, 2 * high - low, (count, x.shape[1]))
    return np.r_[x, noise], np.r_[labels, np.full(count, -1)]


def families(rows: int, clusters: int, seed: int = 0) -> Labelled:
    """Unit rows of 384 columns from clusters of power-law sizes, in root-of-K families, with a falling spectrum."""
    generator = torch.Generator().manual_seed(seed)

    def noise(count: int) -> torch.Tensor:
        return torch.randn(count, 384, generator=generator)

    turn = torch.arange(1.0, 384 + 1)[:, None] ** -0.35 * torch.linalg.qr(noise(384)).Q
    kinds = noise(int(clusters**0.5))
    centers = noise(clusters) + 0.7 * kinds[torch.randint(len(kinds), (clusters,), generator=generator)]
    labels = torch.multinomial(1 / (torch.arange(clusters) + clusters / 20), rows, True, generator=generator)
    x = torch.empty(rows, 384)
    for block, own in zip(x.split(2**15), labels.split(2**15), strict=True):
        block.copy_(torch.nn.functional.normalize((centers[own] + 1.1 * noise(len(own))) @ turn))
    return x.numpy(), labels.numpy()
