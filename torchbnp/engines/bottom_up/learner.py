"""Streaming inference for many small round components.

These components have few rows and many columns, so they are not found by splitting. A minibatch's rows
group with each other, and with the components that are there.
"""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchbnp._source import Batch
from torchbnp._state import Tensors
from torchbnp.engines import forest
from torchbnp.engines.bottom_up import covariance, gaps, geometry, priors, trials
from torchbnp.engines.bottom_up.shortlist import RoundShortlist, plain_homes
from torchbnp.engines.learner import Encoded, MixtureLearner, encode
from torchbnp.families.sphere import Sphere
from torchbnp.inference.variational import matching
from torchbnp.inference.variational.learner import Update
from torchbnp.inference.variational.messages import select
from torchbnp.kernels import neighbors, threads
from torchbnp.kernels.devices import on_host
from torchbnp.posterior.mixture import LOG_EMPTY_PER_ROW, OWN, Mixture

_BATCH_VALUES = 2**24
_FEWEST_BATCH_ROWS = 256
_MOST_BATCH_ROWS = 2**16
_UPDATES_PER_MERGE = 4  # among thousands of components, where merging costs as much as an update
_LARGE_GROUP = 100  # rows
_TOLERANCE_PER_COLUMN = 2e-3


class BottomUpLearner(MixtureLearner):
    pools = True
    window = 1
    next_gain = 0.1

    def prepare(self, posterior: Mixture) -> None:
        width = int(on_host(posterior.width))
        sphere = geometry.sphere_of(posterior)
        if not len(posterior.residuals):
            posterior.residuals = geometry.blank_sketch(sphere)
        covariance.prepare(posterior, sphere)
        parts = int(self.moves.splits and self.moves.thin)  # large minibatches find their groups by themselves
        if posterior.parts.shape[1] != parts:
            posterior.clear_trials(parts, proposals=False)
        # The more of a cluster's rows meet in one minibatch, the more surely they find each other.
        self.batch_size = min(_MOST_BATCH_ROWS, max(_FEWEST_BATCH_ROWS, _BATCH_VALUES // width))
        self.tolerance = _TOLERANCE_PER_COLUMN * width

    def infer(self, posterior: Mixture, batch: Batch, generator: Generator) -> Update:
        """The bottom-up fit of one minibatch."""
        rows, weights, constant = encode(posterior, batch)
        if not len(weights):
            return Update({}, {}, constant)
        sphere = geometry.sphere_of(posterior)
        known_count = posterior.size
        rows = gaps.from_neighbors(posterior, rows)

        # 1. The components that are there, and the rows, become points with weights.
        points = geometry.points(posterior, sphere, rows)
        distinct, row_items = forest.distinct_rows(points, weights)
        components = geometry.as_items(posterior, sphere, posterior.statistics)

        # 2. Ward's method merges them, nearest first, but never two components. Plain cases can skip it.
        homes, undecided = plain_homes(components, distinct, sphere.spread)
        merges = forest.grow(components.then(distinct.take(undecided)), fixed=known_count)

        # 3. The first rows of all also show how wide a component is.
        prior = priors.current(posterior) if known_count else priors.first(merges, distinct, posterior.process, sphere)
        sphere = prior.sphere

        # 4. The merges that raise the evidence are kept. A group with no component in it is a new one.
        homes[undecided] = merges.cut(posterior.process, prior)[known_count:]
        homes, labels = homes.unique(return_inverse=True)
        n_joined = int((homes < known_count).sum())
        homes, labels = torch.cat([homes, labels]).to(posterior.device).split([len(homes), len(labels)])
        joined = homes[:n_joined]

        # 5. Each group's rows are summed.
        sums = _sums(posterior, rows, weights, labels[row_items], len(homes))

        if posterior.parts.shape[1] and len(joined):
            sums["parts"] = _parts(posterior, sphere, Encoded(rows, weights, constant), homes[labels[row_items]], homes)

        # 6. How the rows lie from their means is kept, for the shared covariance and the cluster tree.
        statistics = sums["statistics"].clone()
        statistics[: len(joined)] += posterior.statistics[joined]
        residuals = distinct.means.sub_(geometry.as_items(posterior, sphere, statistics).means[labels])
        freedom = len(residuals) - (len(homes) - len(joined))
        shared = covariance.summaries(posterior, sphere, residuals, freedom, generator)

        known = select(sums, slice(len(joined))) if len(joined) else {}
        new = select(sums, slice(len(joined), None)) if len(joined) < len(homes) else {}
        return Update(known, new, constant, joined, shared)

    def sweeper(self, posterior: Mixture, round_: int, generator: Generator) -> Callable[[Batch], Tensors]:
        # In many columns a row's best component takes all of it, and any assignment gives a valid bound.
        shortlist = RoundShortlist(posterior, predictive=False)

        def sweep(batch: Batch) -> Tensors:
            rows, weights, constant = encode(posterior, batch)
            labels = posterior.ids[:0]
            if len(weights):
                labels = shortlist(rows, 1).positions[:, 0]
                rows = gaps.from_components(posterior, rows, labels)
            return {**_sums(posterior, rows, weights, labels, posterior.size), "constant": constant}

        def in_threads(batch: Batch) -> Tensors:
            if posterior.device.type != "cpu":
                return sweep(batch)
            first, *others = threads.each(sweep, [batch.rows(share) for share in threads.shares(len(batch.weights))])
            return {name: sum((other[name] for other in others), value) for name, value in first.items()}

        return in_threads

    def candidates(self, posterior: Mixture, among: Tensor, statistics: Tensor) -> Tensor:
        sphere = geometry.sphere_of(posterior)
        points = geometry.as_items(posterior, sphere, posterior.statistics[among]).means
        queries = geometry.as_items(posterior, sphere, statistics).means
        # Two rows of one component lie twice its spread apart, and means of several rows lie closer.
        return neighbors.Index(points, 2 * sphere.spread).nearest(queries, matching.CANDIDATES)

    def place_stale(self, posterior: Mixture, stale: Tensors) -> tuple[Tensor, Tensors]:
        every = torch.arange(posterior.size, device=posterior.device)
        candidates = self.candidates(posterior, every, stale["statistics"])
        gains = matching.joining_gains(posterior, candidates, stale["statistics"], stale["log_empty"])
        best_gains, best = gains.max(1)
        homes = candidates.gather(1, best[:, None])[:, 0]
        return homes.masked_fill(best_gains < 0, -1), stale

    def initialize(self, posterior: Mixture, positions: Tensor, generator: Generator) -> None:
        if len(positions) == posterior.size:
            posterior.family.adapt(posterior.statistics)
        if posterior.size > self.moves.most:
            self._merge(posterior)

    def revise(self, posterior: Mixture, generator: Generator) -> None:
        posterior.dissolve_empty()
        posterior.adapt_prior()
        is_due = posterior.size <= neighbors.SCANNED or int(on_host(posterior.clock)) % _UPDATES_PER_MERGE == 0
        if self.moves.merges and is_due:
            self._merge(posterior)
        if posterior.parts.shape[1] and posterior.size < self.moves.most // 2:
            trials.split(posterior)

    def conclude(self, posterior: Mixture) -> None:
        covariance.renew(posterior)

    def is_settled(self, posterior: Mixture) -> bool:
        # Nearly all rows were grouped in sight of each other. Between large groups Ward's borders are rough.
        return int(on_host(posterior.clock)) <= 2 and int(posterior.n_seen) < _LARGE_GROUP * posterior.size

    def search(self, posterior: Mixture, totals: Tensors, share: slice) -> Tensors:
        if not self.moves.merges or posterior.size <= neighbors.SCANNED:
            return {}
        means = posterior.family.geometry().centers(totals["statistics"])[0].float()
        neighbor_lists = posterior.statistics.new_zeros(posterior.size, forest.NEIGHBORS)
        neighbor_lists[share] = neighbors.among(means, forest.NEIGHBORS, share).double()
        return {"neighbors": neighbor_lists}

    def replace(self, posterior: Mixture, totals: Tensors, floor: float, generator: Generator) -> None:
        posterior.clear_trials(0)  # their rows are no longer those of their components
        super().replace(posterior, totals, floor, generator)

    def _move(self, posterior: Mixture, totals: Tensors, generator: Generator) -> None:
        ids = posterior.ids
        posterior.dissolve_empty()
        neighbor_lists = totals.get("neighbors")
        if neighbor_lists is not None:
            positions = posterior.locate(ids)
            neighbor_lists = positions[neighbor_lists.long()][positions >= 0]
        if self.moves.merges:
            self._merge(posterior, neighbor_lists)

    def _merge(self, posterior: Mixture, neighbor_lists: Tensor | None = None) -> None:
        """Steps 2 and 4 among the components themselves."""
        sphere = geometry.sphere_of(posterior)
        items = geometry.as_items(posterior, sphere, posterior.statistics)
        merges = forest.grow(items, neighbor_lists=neighbor_lists)
        groups = merges.cut(posterior.process, priors.current(posterior), self.moves.most).to(posterior.device)
        if posterior.size <= self.moves.most:
            sides = posterior.sides()
            groups = (groups * (sides.max() + 1) + sides).unique(return_inverse=True)[1]
        _fold_groups(posterior, groups)


def _sums(posterior: Mixture, rows: Tensor, weights: Tensor, labels: Tensor, size: int) -> Tensors:
    """The additive buffers of ``size`` components, each of which has its rows for certain."""
    statistics = posterior.statistics_of(rows, weights, labels, size)
    counts = statistics[:, 0]
    return {
        "statistics": statistics,
        "log_empty": counts * LOG_EMPTY_PER_ROW,
        "entropy": torch.zeros_like(counts),
    }


def _parts(posterior: Mixture, sphere: Sphere, batch: Encoded, row_homes: Tensor, homes: Tensor) -> Tensor:
    """What the rows add to the trial of each of the sorted ``homes``: (len(homes), 1, S). New ones have none."""
    indices = (row_homes < posterior.size).nonzero()[:, 0]
    points = geometry.points(posterior, sphere, batch.rows[indices])
    indices = indices[trials.choose_part(posterior, sphere, points, row_homes[indices])]
    if not len(indices):
        return posterior.statistics.new_zeros(len(homes), 1, posterior.statistics.shape[1])
    labels = torch.searchsorted(homes, row_homes[indices])
    return posterior.statistics_of(batch.rows[indices], batch.weights[indices], labels, len(homes))[:, None]


def _fold_groups(posterior: Mixture, groups: Tensor) -> None:
    """Merge the components that share one of the (K,) groups, which are below K. The largest keeps its id."""
    by_size = posterior.counts.argsort(descending=True, stable=True)
    positions = torch.arange(posterior.size, device=posterior.device)
    largest = torch.zeros_like(positions).scatter_reduce(0, groups[by_size], positions, "amin", include_self=False)
    keepers = by_size[largest[groups]]
    leavers = (keepers != positions).nonzero()[:, 0]
    if len(leavers):
        # A merge loses no more than all the entropy of its components, so without it the bound still holds.
        posterior.put(torch.cat([keepers[leavers], leavers]), entropy=0.0)
        posterior.fold(keepers[leavers], leavers, OWN)
