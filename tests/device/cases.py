"""Small data for each path through a mixture."""

import numpy as np
import torch

from tests.families.cases import CASES
from tests.helpers import blobs, embeddings


def narrow():
    return torch.tensor(blobs(60, 3)[0]).float()


def wide():
    """Enough components for a shortlist."""
    return torch.tensor(embeddings([4] * 280, 64, 0.8)[0])


def with_flags_and_amounts(x):
    rng = np.random.default_rng(0)
    flags = rng.random((len(x), 2)) < 0.4
    amounts = flags[:, 1:] * np.exp(1.5 * rng.normal(size=(len(x), 1)))
    return torch.cat([x, torch.tensor(flags[:, :1]).float(), torch.tensor(amounts).float()], 1)


def with_gaps(x):
    x.view(-1)[::23] = torch.nan
    return x


def few_wide():
    return torch.tensor(embeddings([30] * 6, 64, 0.8)[0])


def words():
    return torch.tensor(CASES["multinomial"][1]()[:120]).float()


# The rows, and the model's settings.
MIXTURES = {
    "narrow": (narrow, {}),
    "wide": (wide, {"metric": "cosine"}),
    "narrow table": (lambda: with_gaps(with_flags_and_amounts(narrow())), {"missing": "marginalize"}),
    "wide table": (lambda: with_gaps(with_flags_and_amounts(few_wide())), {"missing": "marginalize"}),
    "words": (words, {"likelihood": "multinomial"}),
    "sparse words": (lambda: words().to_sparse_csr(), {"likelihood": "multinomial"}),
}
