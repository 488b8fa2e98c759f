"""The data and the score that the examples share. They need scikit-learn."""

import torch
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score


def digits() -> tuple[torch.Tensor, torch.Tensor]:
    """(1797, 64) images in [0, 1], and their digits."""
    images, labels = load_digits(return_X_y=True)
    return torch.tensor(images).float() / 16, torch.tensor(labels)


def agreement(truth: torch.Tensor, found: torch.Tensor) -> float:
    return adjusted_rand_score(truth.numpy(), found.numpy())
