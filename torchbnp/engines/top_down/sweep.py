"""The local step: responsibilities of rows under a fixed posterior, summed into statistics."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.engines.top_down.shortlist import ShapedShortlist
from torchbnp.kernels import blocks, pairs, sparse
from torchbnp.kernels.products import Products
from torchbnp.posterior.mixture import Mixture
from torchbnp.posterior.scorer import CANDIDATES

_LARGEST_FLOAT32_ROW = 1e6
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_STALE_GROWTH = 1.5
_MOST_COMPILED_ROWS = 1024
_MOST_COMPILED_FEATURES = 2**19


class Swept(NamedTuple):
    sums: Tensors  # the rows' share of each of the posterior's additive buffers
    set_aside: Tensor | None  # (N,) a mask of the rows that are in no sum, if there are any
    owners: Tensor | None  # (N,) the component that has more than half of each row, or -1; if novelty was tested

    def mostly_in(self, components: Tensor) -> Tensor:
        """An (N,) mask of the rows of which one of the components in a (K,) mask has more than half."""
        assert self.owners is not None
        return components[self.owners] & (self.owners >= 0)


class Sweep:
    """Holds the coefficients of one posterior, so that many batches can be swept against it.

    With ``trials`` the rows are also shared among each component's parts. With ``overlaps`` above 0 the sums
    include the entropy that each merge would lose, as measured on about that share of the rows.
    """

    def __init__(self, posterior: Mixture, *, trials: bool = True, overlaps: float = 0.0):
        self._family = posterior.family.fork()
        self._statistics = posterior.statistics
        self._ids = posterior.ids
        self._revised_at = posterior.revised_at
        self._overlaps = overlaps

        proposals = posterior.proposals if trials else posterior.proposals[:, :0]
        coefficients = self._family.expected(torch.cat([posterior.statistics, proposals.flatten(0, 1)]))
        self._coefficients = coefficients[: posterior.size]
        self._coefficients[:, 0] += posterior.process.expected_log_weights(posterior.counts)[0]
        parts = coefficients[posterior.size :].view(proposals.shape)
        parts[..., 0] += (proposals[..., 0] + 1).log()
        # Only differences between a component's parts matter, which saves a product.
        self._contrasts = (parts[:, 1:] - parts[:, :1]).transpose(0, 1).contiguous()
        self._cast_for_rows = 0
        self._cast = (self._coefficients, self._contrasts)

        usual_scores = (self._statistics * self._coefficients).sum(1) / posterior.counts.clamp_min(1e-300)
        self._shortfalls = -self._coefficients
        self._shortfalls[:, 0] += usual_scores
        self._log_opening = float(posterior.process.log_seating(posterior.counts)[-1])
        self._shortlist = ShapedShortlist.of(posterior)

    def __call__(self, rows: Tensor, weights: Tensor, *, test_novelty: bool = False) -> Swept:
        """Sweep (N, D) encoded rows. ``test_novelty`` sets aside those that a new component explains better."""
        coefficients, contrasts = self._in_precision_for(rows)
        sums: Tensors = {}
        set_aside = None
        owners = torch.full_like(weights, -1, dtype=torch.int64) if test_novelty else None
        for block, products, (found, log_shares, log_scores) in self._shares(rows, coefficients):
            row_weights = weights[block]
            shares = log_shares.exp()
            if owners is not None:
                owned = pairs.nonzero(shares > 0.5)
                owners[block][found.rows[owned]] = found.components[owned]
                novel = self._novel(sparse.take(rows, block), log_scores)
                if novel is not None:
                    if set_aside is None:
                        set_aside = torch.zeros_like(weights, dtype=torch.bool)
                    set_aside[block] = novel
                    row_weights = row_weights.masked_fill(novel, 0.0)

            pair_weights = row_weights.index_select(0, found.rows)
            mass = pair_weights * shares
            entropy, log_empty = pairs.entropies(found, log_shares, shares, pair_weights)
            values = {"entropy": entropy, "log_empty": log_empty}
            if len(contrasts):
                values["parts"], values["part_entropy"] = products.paired(found).divided(mass, contrasts)
            else:
                values["statistics"] = products.paired(found).sums(mass[None])[:, 0]
            if self._overlaps:
                values["merge_losses"] = self._merge_losses(found, shares, pair_weights)
            sums = {name: sums[name].add_(value) for name, value in values.items()} if sums else values
        if "parts" in sums:
            sums["statistics"] = sums["parts"].sum(1)
        return Swept(sums, set_aside, owners)

    def _merge_losses(self, found: pairs.Pairs, shares: Tensor, pair_weights: Tensor) -> Tensor:
        # Multiples of an irrational number spread evenly, and fall in step with no pattern in the rows' order.
        sampled = pairs.nonzero((found.rows.double() * _GOLDEN_RATIO).frac() < self._overlaps)
        found = pairs.regroup(found.rows[sampled], found.components[sampled], found.size)
        return pairs.merge_losses(found, shares[sampled], pair_weights[sampled]) / self._overlaps

    def compiled(self, rows: Tensor, weights: Tensor) -> Swept | None:
        """A sweep of a few dense rows on the CPU, in one compiled loop. None for other rows, or if any is novel."""
        count = rows.shape[0]
        if count > _MOST_COMPILED_ROWS or count * self._coefficients.shape[1] > _MOST_COMPILED_FEATURES:
            return None
        if not rows.is_cpu or len(self._contrasts) != 1 or not self._family.kernels().has_plain_features(rows):
            return None
        from torchbnp.kernels import small_sweep

        coefficients, contrasts = self._in_precision_for(rows)
        features = self._family.features(rows.to(coefficients.dtype)).contiguous()
        scores = (features @ coefficients.T).double()
        results = small_sweep.sweep(
            scores.numpy(),
            features.numpy(),
            contrasts[0].contiguous().numpy(),
            weights.contiguous().numpy(),
            pairs.REACH,
        )
        parts, (entropy, log_empty, part_entropy), log_scores, owners = map(torch.from_numpy, results)
        if self._novel(rows, log_scores) is not None:
            return None
        sums = {
            "entropy": entropy,
            "log_empty": log_empty,
            "part_entropy": part_entropy,
            "parts": parts,
            "statistics": parts.sum(1),
        }
        return Swept(sums, None, owners)

    def is_close_to(self, posterior: Mixture) -> bool:
        """Whether ``posterior`` is this one but for a few more rows, with no central move since."""
        if posterior.ids is not self._ids or posterior.revised_at is not self._revised_at:
            return False
        return bool((posterior.counts < _STALE_GROWTH * self._statistics[:, 0]).all())

    def shortfall(self, statistics: Tensor) -> Tensor:
        """How much less the rows behind (K, S) statistics score than as many of each component's own: (K,)."""
        return torch.linalg.vecdot(statistics, self._shortfalls)

    @functools.cached_property
    def _prior(self) -> tuple[Callable[[Tensor], Tensor], float]:
        return self._family.density(torch.zeros_like(self._statistics[:1])).scores, self._family.kernels().prior_peak()

    def _novel(self, rows: Tensor, log_scores: Tensor) -> Tensor | None:
        """A mask of the rows that would score better as the first of a new component, or None if none would."""
        predictor, peak = self._prior
        if not len(log_scores) or float(log_scores.min()) >= peak + self._log_opening:
            return None
        novel = log_scores < predictor(rows)[:, 0] + self._log_opening
        return novel if novel.any() else None

    def _in_precision_for(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients and contrasts, in float32 if that will do."""
        needs_float64 = sparse.is_sparse(rows) or blocks.largest(rows) > _LARGEST_FLOAT32_ROW
        count = 0 if needs_float64 else len(rows)
        if count != self._cast_for_rows:
            dtype = torch.float64
            if not needs_float64:
                dtype = blocks.precision(self._coefficients, self._statistics, count)
            self._cast_for_rows = count
            self._cast = (self._coefficients.to(dtype), self._contrasts.to(dtype))
        return self._cast

    def _shares(self, rows: Tensor, coefficients: Tensor) -> Iterator[tuple[slice, Products, pairs.Shares]]:
        """Blocks of rows with their responsibilities: from shortlists, for as long as those hold all that matters."""
        done = 0
        if self._shortlist is not None and self._family.kernels().has_plain_features(rows):
            for block, products in self._family.kernels().products(rows, coefficients[:CANDIDATES]):
                shares = self._shortlisted_shares(rows[block], products, coefficients)
                if shares is None:
                    self._shortlist = None
                    break
                yield block, products, shares
                done = block.stop
        if not done or done < rows.shape[0]:
            for block, products in self._family.kernels().products(rows[done:] if done else rows, coefficients):
                yield slice(done + block.start, done + block.stop), products, products.shares(coefficients)

    def _shortlisted_shares(self, rows: Tensor, products: Products, coefficients: Tensor) -> pairs.Shares | None:
        """None if most rows have a component off their list that may matter."""
        assert self._shortlist is not None
        positions, ceilings = self._shortlist(rows, CANDIDATES)
        assert ceilings is not None
        found = pairs.from_labels(positions.flatten(), len(coefficients))
        scores = products.paired(found._replace(rows=found.rows // CANDIDATES)).scores(coefficients)
        scores = torch.empty_like(scores).index_copy_(0, found.rows, scores).view(positions.shape)
        doubtful = pairs.nonzero(ceilings > scores.amax(1) - pairs.REACH)
        if 2 * len(doubtful) > len(positions):
            return None
        if len(doubtful):
            for block, in_full in self._family.kernels().products(rows[doubtful], coefficients):
                scores[doubtful[block]], positions[doubtful[block]] = in_full.scores(coefficients).topk(CANDIDATES)
        return pairs.from_lists(scores, positions, len(coefficients))
