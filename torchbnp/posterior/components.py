"""A growing table of conjugate components with stable ids."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchbnp._state import Stateful
from torchbnp.families.base import Family, Sample
from torchbnp.kernels import blocks

MAX_COMPONENTS = 2**18


class Components(Stateful):
    """K posteriors of one family. The natural parameters of each are the family's prior plus its ``statistics``.

    The two are kept apart so that the prior can be learned at any time.
    """

    # The buffers with one entry a component that add up over minibatches, and those that do not.
    additive: ClassVar[tuple[str, ...]] = ("statistics", "log_empty")
    tracked: ClassVar[tuple[str, ...]] = ("ids", "born", "peak")

    title: ClassVar[str]  # the model's name, for messages
    starting_passes: ClassVar[int] = 1  # of the variational fit that a sampler starts from; 0 if there is none

    family: Family
    process: Any
    statistics: Tensor  # (K, S)
    log_empty: Tensor  # (K,) the log probability that no row belongs to the component
    ids: Tensor  # (K,)
    born: Tensor  # (K,) the clock when the component appeared or last split
    peak: Tensor  # (K,) the count when it last took a row; kept up only while old rows are being forgotten
    next_id: Tensor
    clock: Tensor  # updates taken so far
    seed: Tensor
    width: Tensor  # the data's columns; 0 before any data
    n_seen: Tensor  # rows learned from
    revised_at: Tensor  # n_seen at the last round of central moves
    constant: Tensor  # the terms of the bound that belong to no component
    # Only while ``tracing``: (E, 3) a position when that began, the id that now holds rows from there, their weight.
    origins: Tensor
    fences: Tensor  # likewise: (K then,) the ``fences`` that it was given

    def __init__(self, family: Family, process: Stateful):
        super().__init__()
        self.family = family
        self.process = process
        self.declare(*self.additive, "peak")
        self.declare("ids", "born", dtype=torch.int64)
        for name in ("next_id", "clock", "seed", "width", "n_seen", "revised_at"):
            self.register_buffer(name, torch.tensor(0))
        self.register_buffer("constant", torch.tensor(0.0, dtype=torch.float64))

    @property
    def size(self) -> int:
        return self.ids.shape[0]

    @property
    def counts(self) -> Tensor:
        return self.statistics[:, 0]

    @property
    def device(self) -> torch.device:
        return self.ids.device

    @property
    def adapts(self) -> bool:
        """Whether ``adapt_prior`` may change anything."""
        return self.family.adapts

    def predictive_state(self) -> dict[str, Tensor]:
        """The buffers that differ between a sampler's draws and that the predictive density depends on."""
        return {name: v for name, v in self.snapshot().items() if name.startswith(("statistics", "ids", "process."))}

    def calibrate(self, sample: Sample) -> None:
        """Prepare an empty table for data like ``sample``."""
        self.family.calibrate(sample)
        self.width = self.width.new_tensor(sample.x.shape[1])
        self.statistics = sample.weights.new_zeros(0, self._n_features())

    def check(self, x: Tensor, first_row: int = 0) -> None:
        """Refuse (N, D) data that the model cannot have made."""
        self.family.check(x, first_row)

    def check_shapes(self) -> None:
        """Refuse loaded buffers that do not belong together."""
        wrong = [name for name in self.additive + self.tracked if len(getattr(self, name)) != self.size]
        if wrong:
            raise ValueError(f"there are {self.size} component ids, but not as many entries in {', '.join(wrong)}")
        if self.size and self.statistics.shape[1:] != (self._n_features(),):
            raise ValueError(f"statistics of shape {tuple(self.statistics.shape)} do not fit the family")

    def _n_features(self) -> int:
        return self.family.features(self.family.encode(self.constant.new_zeros(1, int(self.width)))).shape[1]

    def with_prior(self) -> Tensor:
        """The statistics, and last those of a component that has no rows yet: (K + 1, S)."""
        return torch.nn.functional.pad(self.statistics, (0, 0, 0, 1))

    def statistics_of(self, rows: Tensor, weights: Tensor, labels: Tensor, size: int) -> Tensor:
        """Sum (N, D) encoded rows by their (N,) labels: (size, S)."""
        total = self.statistics.new_zeros(size, self.statistics.shape[1])
        for block, products in self.family.kernels().products(rows, total[:1]):
            used, block_labels = labels[block].unique(return_inverse=True)
            total.index_add_(0, used, products.label_sums(block_labels, len(used), weights[block]))
        return total

    def best_homes(self, statistics: Tensor) -> Tensor:
        """For each of (M, S) statistics, the position of the component that scores its rows best: (M,)."""
        coefficients = self.family.expected(self.statistics)
        chunks = blocks.slices(len(statistics), self.size)
        return torch.cat([(statistics[chunk] @ coefficients.T).argmax(1) for chunk in chunks])

    def only(self, index: Tensor) -> Self:
        """A copy with just the components that a mask or a list of positions names."""
        copy = self.fork()
        copy.keep(index)
        return copy

    def keep(self, index: Tensor) -> None:
        """Keep the components that a mask or a list of positions names."""
        for name in self.additive + self.tracked:
            setattr(self, name, getattr(self, name)[index])

    def append(self, values: Mapping[str, Tensor], parents: Tensor | None = None) -> Tensor:
        """Add components under fresh ids, with zeros for what ``values`` leaves out. Returns their positions.

        After a split, ``parents`` are the distinct positions of the components that have already given them up.
        """
        count = len(values["statistics"])
        before = self.size
        if before + count > MAX_COMPONENTS:
            advice = "use a broader prior, a smaller alpha, or half_life"
            raise ValueError(f"the model has reached the limit of {MAX_COMPONENTS} components; {advice}")
        offsets = torch.arange(count, device=self.device)
        given = {**values, "ids": self.next_id + offsets, "born": self.clock.expand(count)}
        for name in self.additive + self.tracked:
            old = getattr(self, name)
            added = given[name] if name in given else old.new_zeros(count, *old.shape[1:])
            setattr(self, name, torch.cat([old, added]))
        self.next_id = self.next_id + count
        if parents is not None:
            children = before + offsets
            self._trace(parents, children, self.counts[children] / (self.counts[children] + self.counts[parents]))
        return before + offsets

    def add(self, index: Tensor, values: Mapping[str, Tensor]) -> None:
        """Add ``values`` to the components at these positions, which may repeat."""
        for name, value in values.items():
            setattr(self, name, getattr(self, name).index_add(0, index, value))

    def fold(self, keeper: Tensor, leaver: Tensor, names: Sequence[str] = ()) -> None:
        """Merge each leaver into its keeper, adding the named buffers, or else all the additive ones."""
        self._trace(leaver, keeper, 1.0)
        self.add(keeper, {name: getattr(self, name)[leaver] for name in names or self.additive})
        self.keep(torch.ones_like(self.ids, dtype=torch.bool).index_fill_(0, leaver, False))

    def put(self, index: Tensor, **values: Tensor | float) -> None:
        """Overwrite the named buffers at these positions."""
        for name, value in values.items():
            old = getattr(self, name)
            setattr(self, name, old.index_put((index,), torch.as_tensor(value, dtype=old.dtype, device=old.device)))

    def locate(self, ids: Tensor) -> Tensor:
        """The position of each id, or -1 where it is gone."""
        if not self.size:
            return torch.full_like(ids, -1)
        known, order = self.ids.sort()
        places = torch.searchsorted(known, ids).clamp_(max=self.size - 1)
        return torch.where(known[places] == ids, order[places], -1)

    def fade(self, factor: float) -> None:
        """Multiply the weight of every row seen so far by ``factor``."""
        for name in (*self.additive, "constant"):
            setattr(self, name, getattr(self, name) * factor)
        if "origins" in self._buffers:
            self.origins = self.origins * self.origins.new_tensor([1.0, 1.0, factor])

    @contextmanager
    def tracing(self, fences: Tensor | None = None) -> Iterator[None]:
        """Follow the rows that are here now through merges, splits and fading, in ``origins``.

        It is a buffer, so that it travels with snapshots between threads and ranks. Components that have
        different (K,) ``fences`` are kept from merging, as ``sides`` tells the engines.
        """
        positions = torch.arange(self.size, device=self.device)
        self._buffers["origins"] = torch.stack([positions.double(), self.ids.double(), self.counts], 1)
        self._buffers["fences"] = torch.zeros_like(positions) if fences is None else fences.to(self.device)
        try:
            yield
        finally:
            del self._buffers["origins"], self._buffers["fences"]

    def sides(self) -> Tensor:
        """(K,) numbers from 0. Two components whose numbers differ must not merge, except to keep to a budget."""
        sides = torch.zeros_like(self.ids)
        if "fences" not in self._buffers or not self.fences.any():
            return sides
        holders = self.locate(self.origins[:, 1].long())
        alive = holders >= 0
        return sides.scatter_reduce(0, holders[alive], self.fences[self.origins[alive, 0].long()], "amax")

    def _trace(self, givers: Tensor, takers: Tensor, shares: Tensor | float) -> None:
        """Note that the components at the positions ``givers`` have given these shares of their rows to ``takers``."""
        if "origins" not in self._buffers or not len(givers):
            return
        holders = self.locate(self.origins[:, 1].long())
        # One more entry, which stays blank, serves the holders that are gone.
        given = self.origins.new_zeros(self.size + 1)
        given[givers] = shares
        taker_ids = torch.zeros_like(given).index_put_((givers,), self.ids[takers].double())
        sources, holder_ids, weights = self.origins.T
        kept = torch.stack([sources, holder_ids, weights * (1 - given[holders])], 1)
        moved = torch.stack([sources, taker_ids[holders], weights * given[holders]], 1)
        self.origins = torch.cat([kept[given[holders] < 1], moved[given[holders] > 0]])

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in ("origins", "fences"):
            destination.pop(prefix + name, None)

    def matching_scores(self, statistics: Tensor, log_empty: Tensor) -> Tensor:
        """Equation 12 of Campbell et al. (2015), less A(prior), for any candidates: (..., S) to (...)."""
        regularizer = self.process.matching_term(statistics[..., 0], log_empty, self.size, float(self.n_seen))
        return self.family.log_evidence(statistics) + regularizer

    def adapt_prior(self, steps: int = 1) -> None:
        """Take empirical Bayes steps on the family's prior, unless together they lower the bound."""
        before = self.family.snapshot()
        evidence = self.family.log_evidence(self.statistics).sum()
        for _ in range(steps):
            self.family.adapt(self.statistics)
        if not self.family.log_evidence(self.statistics).sum() >= evidence:
            self.family.restore(before)

    def elbo(self) -> float:
        """The variational bound on the log evidence of all rows seen."""
        raise NotImplementedError
