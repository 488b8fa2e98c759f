"""The local step: responsibilities of rows under a fixed posterior, summed into statistics."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.kernels import blocks, pairs, sparse
from torchbnp.posterior.mixture import Mixture

_LARGEST_FLOAT32_ROW = 1e6


class Swept(NamedTuple):
    sums: Tensors  # the rows' share of each of the posterior's additive buffers
    set_aside: Tensor  # (N,) the rows that fell below their floor, and are in no sum
    owners: Tensor  # (N,) the component that has most of each row, or -1 if none has half


class Sweep:
    """Holds the coefficients of one posterior, so that many batches can be swept against it."""

    def __init__(self, posterior: Mixture, *, trials: bool = True, overlaps: bool = False):
        self._family, self._statistics, self._overlaps = posterior.family, posterior.statistics, overlaps
        size, self._guides = posterior.size, posterior.guides if trials else posterior.guides[:, :0]
        coefficients = self._family.expected(torch.cat([posterior.statistics, self._guides.flatten(0, 1)]))
        self._coefficients = coefficients[:size]
        self._coefficients[:, 0] += posterior.process.expected_log_weights(posterior.counts)[0]
        parts = coefficients[size:].view(self._guides.shape)
        parts[..., 0] += (self._guides[..., 0] + 1).log()
        # Only differences between a component's parts matter, which saves a product.
        self._contrasts = (parts[:, 1:] - parts[:, :1]).transpose(0, 1)

    def _dtype(self, rows: Tensor) -> torch.dtype:
        if sparse.is_sparse(rows) or not len(rows) or float(rows.abs().max()) > _LARGEST_FLOAT32_ROW:
            return torch.float64
        return blocks.precision(self._coefficients, self._statistics, len(rows))

    def __call__(self, rows: Tensor, weights: Tensor, floor: Tensor | None = None) -> Swept:
        """Sweep (N, D) encoded rows. Those whose log score is below the (N,) ``floor`` are set aside."""
        dtype = self._dtype(rows)
        coefficients, contrasts = self._coefficients.to(dtype), self._contrasts.to(dtype).contiguous()
        sums: Tensors = {}
        set_aside = torch.zeros_like(weights, dtype=torch.bool)
        owners = torch.full_like(weights, -1, dtype=torch.int64)
        for block in blocks.of_rows(rows, *coefficients.shape):
            features = self._family.features(sparse.take(rows, block).to(dtype))
            found, log_shares, log_scores = pairs.from_scores(features @ coefficients.T)
            row_weights, shares = weights[block], log_shares.exp()
            if floor is not None:
                set_aside[block] = log_scores < floor[block]
                row_weights = row_weights.masked_fill(set_aside[block], 0.0)
                most = shares > 0.5
                owners[block][found.rows[most]] = found.components[most]
            pair_weights = row_weights.index_select(0, found.rows)
            mass = pair_weights * shares
            values = dict(zip(("entropy", "log_empty"), pairs.entropies(found, log_shares, pair_weights), strict=True))
            if len(contrasts):
                values["parts"], values["part_entropy"] = pairs.divided(features, found, mass, contrasts)
            else:
                values["statistics"] = pairs.statistics(features, found, mass)
            if self._overlaps:
                values["merge_losses"] = pairs.merge_losses(found, shares, pair_weights)
            sums = {name: sums[name].add_(value) for name, value in values.items()} if sums else values
        if "parts" in sums:
            sums["statistics"] = sums["parts"].sum(1)
        return Swept(sums, set_aside, owners)
