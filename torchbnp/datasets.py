"""Generated data with a known answer."""

import torch
from torch import Tensor

from torchbnp._checks import whole
from torchbnp.kernels import draws

_SHAPES = (("010", "111", "010"), ("111", "101", "111"), ("100", "110", "111"), ("111", "010", "010"))


def cambridge(n: int = 1000, noise: float = 0.5, seed: int = 0) -> tuple[Tensor, Tensor, Tensor]:
    """Images in the manner of Griffiths and Ghahramani (2011): four binary 6 x 6 features, one in each corner.

    Each image has each feature with probability 1/2, plus Gaussian noise of standard deviation ``noise``.

    Returns:
        The (n, 36) float32 images, the (n, 4) boolean uses, and the (4, 36) features.
    """
    features = torch.zeros(4, 2, 3, 2, 3, dtype=torch.float32)
    for at, shape in enumerate(_SHAPES):
        features[at, at // 2, :, at % 2] = torch.tensor([[float(pixel) for pixel in line] for line in shape])
    features, generator = features.view(4, 36), draws.generator(seed)
    uses = draws.uniform((whole("n", n), 4), features, generator) < 0.5
    return uses.float() @ features + noise * draws.normal((n, 36), features, generator), uses, features
