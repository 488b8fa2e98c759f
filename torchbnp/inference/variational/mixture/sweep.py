"""The local step: responsibilities of rows under a fixed posterior, summed into statistics."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.kernels import blocks, pairs, sparse
from torchbnp.kernels.products import Products
from torchbnp.posterior.mixture import Mixture
from torchbnp.posterior.shortlist import CANDIDATES, ShapedShortlist

_LARGEST_FLOAT32_ROW = 1e6
_STALE_GROWTH = 1.5
_COMPILED_ROWS, _COMPILED_FEATURES = 1024, 2**19


class Swept(NamedTuple):
    sums: Tensors  # the rows' share of each of the posterior's additive buffers
    set_aside: Tensor | None  # (N,) a mask of the rows that are in no sum, if there are any
    owners: Tensor | None  # (N,) the component that has more than half of each row, or -1; if novelty was tested

    def mostly_in(self, components: Tensor) -> Tensor:
        """An (N,) mask of the rows of which one of the components in a (K,) mask has more than half."""
        assert self.owners is not None
        return components[self.owners] & (self.owners >= 0)


class Sweep:
    """Holds the coefficients of one posterior, so that many batches can be swept against it."""

    def __init__(self, posterior: Mixture, *, trials: bool = True, overlaps: bool = False):
        self._family, self._statistics, self._overlaps = posterior.family.fork(), posterior.statistics, overlaps
        size, self._proposals = posterior.size, posterior.proposals if trials else posterior.proposals[:, :0]
        coefficients = self._family.expected(torch.cat([posterior.statistics, self._proposals.flatten(0, 1)]))
        self._coefficients = coefficients[:size]
        self._coefficients[:, 0] += posterior.process.expected_log_weights(posterior.counts)[0]
        parts = coefficients[size:].view(self._proposals.shape)
        parts[..., 0] += (self._proposals[..., 0] + 1).log()
        # Only differences between a component's parts matter, which saves a product.
        self._contrasts = (parts[:, 1:] - parts[:, :1]).transpose(0, 1).contiguous()
        self._cast = 0, self._coefficients, self._contrasts
        self._shortfalls = -self._coefficients
        self._shortfalls[:, 0] += (self._statistics * self._coefficients).sum(1) / posterior.counts.clamp_min(1e-300)
        self._log_opening = float(posterior.process.log_seating(posterior.counts)[-1])
        self._shortlist = ShapedShortlist.of(posterior)
        self._ids, self._revised_at = posterior.ids, posterior.revised_at

    def is_close_to(self, posterior: Mixture) -> bool:
        """Whether ``posterior`` is this one but for a few more rows, with no central move since."""
        if posterior.ids is not self._ids or posterior.revised_at is not self._revised_at:
            return False
        return bool((posterior.counts < _STALE_GROWTH * self._statistics[:, 0]).all())

    @functools.cached_property
    def _prior(self) -> tuple[Callable[[Tensor], Tensor], float]:
        return self._family.predictor(torch.zeros_like(self._statistics[:1])), self._family.prior_peak()

    def _outlying(self, rows: Tensor, log_scores: Tensor) -> Tensor | None:
        """A mask of the rows that would score better as the first of a new component, or None if none would."""
        predictor, peak = self._prior
        if not len(log_scores) or float(log_scores.min()) >= peak + self._log_opening:
            return None
        outlying = log_scores < predictor(rows)[:, 0] + self._log_opening
        return outlying if outlying.any() else None

    def shortfall(self, statistics: Tensor) -> Tensor:
        """How much less the rows behind (K, S) statistics score than as many of each component's own: (K,)."""
        return torch.linalg.vecdot(statistics, self._shortfalls)

    def _for_rows(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients and contrasts, in float32 if that will do."""
        exact = sparse.is_sparse(rows) or blocks.largest(rows) > _LARGEST_FLOAT32_ROW
        key = 0 if exact else len(rows)
        if key != self._cast[0]:
            dtype = torch.float64 if exact else blocks.precision(self._coefficients, self._statistics, len(rows))
            self._cast = key, self._coefficients.to(dtype), self._contrasts.to(dtype)
        return self._cast[1:]

    def compiled(self, rows: Tensor, weights: Tensor) -> Swept | None:
        """A sweep of a few dense rows on the CPU, in one compiled loop. None for other rows, or if any is novel."""
        few = rows.shape[0] * self._coefficients.shape[1] <= _COMPILED_FEATURES and rows.shape[0] <= _COMPILED_ROWS
        if not (few and rows.is_cpu and len(self._contrasts) == 1 and self._family.has_plain_features(rows)):
            return None
        from torchbnp.kernels import small_sweep

        coefficients, contrasts = self._for_rows(rows)
        features = self._family.features(rows.to(coefficients.dtype)).contiguous()
        values = (features @ coefficients.T).double(), features, contrasts[0], weights
        a, b, c, d = (value.contiguous().numpy() for value in values)
        parts, terms, log_scores, owners = map(torch.from_numpy, small_sweep.sweep(a, b, c, d, pairs.REACH))
        if self._outlying(rows, log_scores) is not None:
            return None
        sums = dict(zip(("entropy", "log_empty", "part_entropy"), terms, strict=True))
        return Swept({**sums, "parts": parts, "statistics": parts.sum(1)}, None, owners)

    def _shares(self, rows: Tensor, coefficients: Tensor) -> Iterator[tuple[slice, Products, pairs.Shares]]:
        """Blocks of rows with their responsibilities: from shortlists, for as long as those hold all that matters."""
        start, size = 0, len(coefficients)
        for block, products in self._family.products(rows, coefficients[:CANDIDATES]) if self._shortlist else ():
            assert self._shortlist is not None
            listed, ceilings = self._shortlist(rows[block], CANDIDATES)
            found = pairs.from_labels(listed.flatten(), size)
            scores = products.paired(found._replace(rows=found.rows // CANDIDATES)).scores(coefficients)
            scores = torch.empty_like(scores).index_copy_(0, found.rows, scores).view(listed.shape)
            short = pairs.nonzero(ceilings > scores.amax(1) - pairs.REACH)
            if 2 * len(short) > len(listed):
                self._shortlist = None
                break
            for part, own in self._family.products(rows[block][short], coefficients) if len(short) else ():
                scores[short[part]], listed[short[part]] = own.scores(coefficients).topk(CANDIDATES)
            yield block, products, pairs.from_lists(scores, listed, size)
            start = block.stop
        if not start or start < rows.shape[0]:
            for block, products in self._family.products(rows[start:] if start else rows, coefficients):
                yield slice(start + block.start, start + block.stop), products, products.shares(coefficients)

    def __call__(self, rows: Tensor, weights: Tensor, *, test_novelty: bool = False) -> Swept:
        """Sweep (N, D) encoded rows. ``test_novelty`` sets aside those that a new component explains better."""
        coefficients, contrasts = self._for_rows(rows)
        sums: Tensors = {}
        set_aside, owners = None, torch.full_like(weights, -1, dtype=torch.int64) if test_novelty else None
        for block, products, (found, log_shares, log_scores) in self._shares(rows, coefficients):
            row_weights, shares = weights[block], log_shares.exp()
            if owners is not None:
                most = pairs.nonzero(shares > 0.5)
                owners[block][found.rows[most]] = found.components[most]
                if (outlying := self._outlying(sparse.take(rows, block), log_scores)) is not None:
                    set_aside = torch.zeros_like(weights, dtype=torch.bool) if set_aside is None else set_aside
                    set_aside[block], row_weights = outlying, row_weights.masked_fill(outlying, 0.0)
            pair_weights = row_weights.index_select(0, found.rows)
            mass = pair_weights * shares
            entropy, log_empty = pairs.entropies(found, log_shares, shares, pair_weights)
            values = {"entropy": entropy, "log_empty": log_empty}
            if len(contrasts):
                values["parts"], values["part_entropy"] = products.paired(found).divided(mass, contrasts)
            else:
                values["statistics"] = products.paired(found).sums(mass[None])[:, 0]
            if self._overlaps:
                values["merge_losses"] = pairs.merge_losses(found, shares, pair_weights)
            sums = {name: sums[name].add_(value) for name, value in values.items()} if sums else values
        if "parts" in sums:
            sums["statistics"] = sums["parts"].sum(1)
        return Swept(sums, set_aside, owners)
