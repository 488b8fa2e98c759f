"""The part of streaming inference that differs between models."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Generator, Tensor

from torchbnp._source import Batch
from torchbnp._state import Tensors
from torchbnp.inference.variational import matching
from torchbnp.kernels import blocks
from torchbnp.posterior.components import Components

P = TypeVar("P", bound=Components)


class Moves(NamedTuple):
    """Which central moves are allowed."""

    splits: bool = True
    merges: bool = True
    most: int = 2**15  # components, beyond which the cheapest merges are made whatever they cost
    thin: bool = False  # whether the user sets the minibatches, which may then be far smaller than a learner's own


class Update(NamedTuple):
    """What a minibatch adds to the posterior that it was inferred against. It holds no rows."""

    known: Tensors  # additive buffers, with one entry for each component of that posterior
    new: Tensors  # the same for the components that the minibatch found; "statistics" and "log_empty" at least
    constant: Tensor  # its share of the bound that belongs to no component
    positions: Tensor | None = None  # of the entries of ``known``, if it leaves components out
    shared: Tensors | None = None  # what it adds to buffers that belong to no component
    # A learner leaves these two to the first pass.
    rows: int = 0  # in the minibatch, whatever their weights
    notes: Tensors | None = None  # lists for rank 0's records


class Learner(ABC, Generic[P]):
    """A model's minibatch inference, central moves and full passes. Streaming does all else."""

    batch_size = 4096  # rows, when the user names none
    grows = False  # whether a mature posterior gains from larger minibatches, with memory still bounded
    first_size = batch_size  # and if so, the rows of the first
    pools = False  # whether the first minibatch must be full, even if that takes the rows of several ranks
    window = 5  # passes over which gains are judged: enough for a trial split to show its worth
    next_gain: float | None = None  # at most what a pass gains over the last one's gain, if that is known
    tolerance = 5e-3  # a pass that gains less than this, in nats for each unit of ``mass``, has stalled

    def __init__(self, moves: Moves, memo: dict[str, Any] | None = None):
        self.moves = moves
        self.memo = memo  # for what may be kept from one partial_fit to the next

    def prepare(self, posterior: P) -> None:
        """Set the sizes and ``tolerance``, where they depend on the data."""

    @abstractmethod
    def infer(self, posterior: P, batch: Batch, generator: Generator) -> Update:
        """Infer a minibatch's posterior, with ``posterior`` as its prior."""

    @abstractmethod
    def held_out(self, posterior: P, batch: Batch, generator: Generator) -> float:
        """The mean log predictive density of rows that have not been learned from yet."""

    @abstractmethod
    def revise(self, posterior: P, generator: Generator) -> None:
        """Central moves between minibatches."""

    @abstractmethod
    def sweeper(self, posterior: P, round_: int, generator: Generator) -> Callable[[Batch], Tensors]:
        """A function from a batch to float64 tensors, whose sums over all batches ``replace`` takes."""

    @abstractmethod
    def replace(self, posterior: P, totals: Tensors, floor: float, generator: Generator) -> None:
        """Put a full pass in the place of the last, whose bound was ``floor``, and make the moves that it supports."""

    def search(self, posterior: P, totals: Tensors, share: slice) -> Tensors:
        """One rank's part of the search for moves, which covers a ``share`` of the components.

        The float64 results are summed over the ranks, and ``replace`` finds them among the totals.
        """
        return {}

    def conclude(self, posterior: P) -> None:
        """Changes that must wait until the first pass has ended, since no update in flight could follow them."""

    def is_settled(self, posterior: P) -> bool:
        """Whether further passes would gain nothing on a first pass whose first update was made alone."""
        return False

    def initialize(self, posterior: P, positions: Tensor, generator: Generator) -> None:
        """Prepare the components that have just been added at these positions."""

    def candidates(self, posterior: P, among: Tensor, statistics: Tensor) -> Tensor:
        """For each of (M, S) statistics, the few places in the positions ``among`` of the most alike components."""
        coefficients = posterior.family.expected(posterior.statistics[among])
        count = min(matching.CANDIDATES, len(among))
        chunks = blocks.slices(len(statistics), len(among))
        return torch.cat([(statistics[chunk] @ coefficients.T).topk(count).indices for chunk in chunks])

    def place_stale(self, posterior: P, stale: Tensors) -> tuple[Tensor, Tensors]:
        """Homes for entries of ``Update.known`` whose component has since split or gone.

        Returns a position for each, or -1 to make it a component, and the values to add there.
        """
        statistics = stale["statistics"]
        log_empty = stale["log_empty"]
        homes = posterior.best_homes(statistics)
        home_statistics = posterior.statistics[homes]
        home_log_empty = posterior.log_empty[homes]
        together = posterior.matching_scores(home_statistics + statistics, home_log_empty + log_empty)
        apart = posterior.matching_scores(home_statistics, home_log_empty)
        apart = apart + posterior.matching_scores(statistics, log_empty)
        return torch.where(together >= apart, homes, -1), stale

    def mass(self, posterior: P) -> float:
        """The amount of data, by which the bound's gains are judged."""
        return posterior.family.splitter().mass(posterior.statistics)
