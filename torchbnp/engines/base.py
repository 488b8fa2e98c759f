"""What a way of learning a mixture must offer."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from torch import Generator, Tensor

from torchbnp.clusters.hierarchy import Hierarchy
from torchbnp.inference.job import Labelled
from torchbnp.inference.variational.learner import Learner, Moves
from torchbnp.posterior.mixture import Mixture
from torchbnp.posterior.scorer import Shortlist


class Engine(ABC):
    """How components are found, searched and grouped into clusters. An engine holds no state."""

    # Whether splitting one component at a time can find them all, which is how VDP works.
    grows_by_splits: ClassVar[bool]

    @abstractmethod
    def learner(self, moves: Moves, memo: dict[str, Any] | None = None) -> Learner[Mixture]:
        """The minibatch inference, central moves and full passes that streaming calls."""

    @abstractmethod
    def take_over(self, posterior: Mixture, generator: Generator, labelled: Labelled | None = None) -> None:
        """Make a posterior that another algorithm has left ready for clusters and for streaming."""

    @abstractmethod
    def shortlist(self, posterior: Mixture) -> Shortlist | None:
        """A search for the few components that matter to a row, or None if all should be scored."""

    @abstractmethod
    def remote(self, posterior: Mixture) -> Tensor:
        """A (K,) mask of the components that are too far away, diffuse or small to shape the tree."""

    def homes(self, posterior: Mixture, statistics: Tensor) -> Tensor:
        """For each of (M, S) statistics of remote components, the position of the component that labels it: (M,)."""
        return posterior.best_homes(statistics)

    @abstractmethod
    def hierarchy(self, posterior: Mixture) -> Hierarchy:
        """The cluster tree of two or more components, none of them remote."""

    @abstractmethod
    def left_out(self, posterior: Mixture, rows: Tensor, homes: Tensor, learned: Tensor) -> tuple[Tensor, Tensor]:
        """For N encoded rows under the components at the (N,) positions ``homes``, two (N,) results.

        The first is the nats that a row's score owes to the row itself, if the mask ``learned`` has it. The
        second is ``Judged.distance``.
        """

    def novelty_margin(self, posterior: Mixture, outlying: Tensor) -> float:
        """The nats by which a new component must explain a row better, for a model of format 1 or 2 to mark it."""
        return 0.0
