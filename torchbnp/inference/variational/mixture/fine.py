"""Inference for many small round components.

A trial split needs many rows and five times the memory, and these components have few rows and many columns. So they
are built from the bottom up: a minibatch's rows group with each other and with the components that are there.
"""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchbnp._source import Batch
from torchbnp._state import Tensors
from torchbnp.families.sphere import Sphere
from torchbnp.inference.variational import matching
from torchbnp.inference.variational.learner import Update
from torchbnp.inference.variational.mixture import grouping, moves
from torchbnp.inference.variational.mixture.base import BaseLearner, encode
from torchbnp.kernels import neighbors
from torchbnp.posterior.mixture import LOG_EMPTY_PER_ROW, Mixture
from torchbnp.posterior.shortlist import RoundShortlist

_BATCH_VALUES, _BATCH_ROWS = 2**24, 2**16
_UPDATES_PER_MERGE = 4  # for speed among thousands of components, where merging costs as much as an update
_TOLERANCE_PER_COLUMN = 2e-3


def _sphere(posterior: Mixture) -> Sphere:
    sphere = posterior.family.sphere()
    assert sphere is not None
    return sphere


def _items(posterior: Mixture, sphere: Sphere) -> tuple[Tensor, Tensor, Tensor]:
    centers, scatters = posterior.family.centers(posterior.statistics)
    return centers.sub_(sphere.mean).float(), posterior.counts, scatters


def _sums(posterior: Mixture, rows: Tensor, weights: Tensor, labels: Tensor, size: int) -> Tensors:
    statistics = posterior.statistics_of(rows, weights, labels, size)
    counts = statistics[:, 0]
    return {"statistics": statistics, "log_empty": counts * LOG_EMPTY_PER_ROW, "entropy": torch.zeros_like(counts)}


class FineLearner(BaseLearner):
    pools, window = True, 1

    def prepare(self, posterior: Mixture) -> None:
        super().prepare(posterior)
        # The more of a cluster's rows meet in one minibatch, the more surely they find each other.
        self.batch_size = min(_BATCH_ROWS, max(256, _BATCH_VALUES // int(posterior.width)))
        self.tolerance = _TOLERANCE_PER_COLUMN * int(posterior.width)

    def infer(self, posterior: Mixture, batch: Batch, generator: Generator) -> Update:
        rows, weights, constant = encode(posterior, batch)
        if not len(weights):
            return Update({}, {}, constant)
        family, size, sphere = posterior.family, posterior.size, _sphere(posterior)
        own = (family.embed(rows)[:, : len(sphere.mean)] - sphere.mean).float()
        own, once, sets = grouping.distinct_rows(own, weights)
        items = zip(_items(posterior, sphere), (own, once, torch.zeros_like(once)), strict=True)
        points, counts, scatters = map(torch.cat, items)
        forest = grouping.grow(points, counts, scatters, size)
        if not size:
            sphere = forest.learn(posterior, sphere)
        homes, labels = forest.cut(posterior, sphere)[size:].unique(return_inverse=True)
        sums = _sums(posterior, rows, weights, labels[sets], len(homes))
        old = int((homes < size).sum())
        known, new = ({name: value[part] for name, value in sums.items()} for part in (slice(old), slice(old, None)))
        totals = sums["statistics"].index_add(
            0, torch.arange(old, device=homes.device), posterior.statistics[homes[:old]]
        )
        residuals = own.sub_((family.centers(totals)[0] - sphere.mean).float()[labels])
        shared = {"residuals": sphere.sketch(residuals, len(posterior.residuals), generator)}
        return Update(known if old else {}, new if old < len(homes) else {}, constant, homes[:old], shared)

    def sweeper(self, posterior: Mixture, round_: int, generator: Generator) -> Callable[[Batch], Tensors]:
        # In many columns a row's best component takes all of it, and any assignment gives a valid bound.
        shortlist = RoundShortlist(posterior, _sphere(posterior), predictive=False)

        def sweep(batch: Batch) -> Tensors:
            rows, weights, constant = encode(posterior, batch)
            labels = shortlist(rows, 1)[0][:, 0] if len(weights) else posterior.ids[:0]
            return {**_sums(posterior, rows, weights, labels, posterior.size), "constant": constant}

        return sweep

    def place_stale(self, posterior: Mixture, stale: Tensors) -> tuple[Tensor, Tensors]:
        every = torch.arange(posterior.size, device=posterior.device)
        listed = matching.candidates(posterior, every, stale["statistics"])
        gains, best = matching.joining_gains(posterior, listed, stale["statistics"], stale["log_empty"]).max(1)
        return listed.gather(1, best[:, None])[:, 0].masked_fill(gains < 0, -1), stale

    def initialize(self, posterior: Mixture, positions: Tensor, generator: Generator) -> None:
        if len(positions) == posterior.size:
            posterior.family.adapt(posterior.statistics)
        if posterior.size > self.moves.most:
            self._merge(posterior)

    def _merge(self, posterior: Mixture, listed: Tensor | None = None) -> None:
        sphere = _sphere(posterior)
        labels = grouping.grow(*_items(posterior, sphere), listed=listed).cut(posterior, sphere, self.moves.most)
        moves.fold_groups(posterior, labels)

    def revise(self, posterior: Mixture, generator: Generator) -> None:
        moves.dissolve_empty(posterior)
        posterior.adapt_prior()
        if self.moves.merges and (
            posterior.size <= neighbors.SCANNED or int(posterior.clock) % _UPDATES_PER_MERGE == 0
        ):
            self._merge(posterior)

    def is_settled(self, posterior: Mixture) -> bool:
        return int(posterior.clock) <= 2  # nearly all rows were grouped in sight of each other

    def search(self, posterior: Mixture, totals: Tensors, share: slice) -> Tensors:
        if not self.moves.merges or posterior.size <= neighbors.SCANNED:
            return {}
        means = posterior.family.centers(totals["statistics"])[0].float()
        listed = posterior.statistics.new_zeros(posterior.size, grouping.NEIGHBORS)
        listed[share] = neighbors.among(means, grouping.NEIGHBORS, share).double()
        return {"neighbors": listed}

    def _move(self, posterior: Mixture, totals: Tensors, generator: Generator) -> None:
        ids, listed = posterior.ids, totals.get("neighbors")
        moves.dissolve_empty(posterior)
        if listed is not None:
            places = posterior.locate(ids)
            listed = places[listed.long()][places >= 0]
        if self.moves.merges:
            self._merge(posterior, listed)
