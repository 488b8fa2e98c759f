"""The samplers that users name, and the chain that each runs for each kind of model."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from torchbnp._checks import whole
from torchbnp.inference.mcmc.buffet_gaussian import CollapsedBuffetChain, GaussianBuffetChain
from torchbnp.inference.mcmc.buffet_poisson import PoissonBuffetChain
from torchbnp.inference.mcmc.collapsed import CollapsedChain, QuasiCollapsedChain
from torchbnp.inference.mcmc.customers import RowChain, TokenChain
from torchbnp.inference.mcmc.direct import DirectChain, QuasiDirectChain
from torchbnp.inference.mcmc.hybrid import HybridChain
from torchbnp.inference.mcmc.sampler import Chains, Sampler
from torchbnp.inference.mcmc.split_merge import SplitMergeChain
from torchbnp.posterior.hierarchical import Grouped, Topics
from torchbnp.posterior.latent_features import BinaryFeatures, CountFeatures
from torchbnp.posterior.mixture import Mixture


@dataclass(frozen=True)
class ExactSampler(Sampler):
    """The settings that the exact samplers add.

    Args:
        split_merges: attempts in each sweep to split or merge whole components, for mixtures and
            the HDP with groups. None is one for each digit of the number of rows, and three times
            that in the first half of burn-in.
    """

    split_merges: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.split_merges is not None:
            whole("split_merges", self.split_merges, 0)


class CollapsedGibbs(ExactSampler):
    """Exact, and sequential: one row at a time, with the parameters integrated out.

    It runs on one process.
    """

    config_name = "collapsed"
    distributed = False
    _chains: ClassVar[Chains] = {Mixture: CollapsedChain, BinaryFeatures: CollapsedBuffetChain}


class QuasiCollapsedGibbs(Sampler):
    """Approximate: all rows draw at once from the predictive densities of the sweep before."""

    config_name = "quasi_collapsed"
    _chains: ClassVar[Chains] = {Mixture: QuasiCollapsedChain}


class DirectGibbs(Sampler):
    """Approximate: draws weights and parameters. One from the prior stands for empty components."""

    config_name = "direct"
    _chains: ClassVar[Chains] = {Mixture: DirectChain}


class QuasiDirectGibbs(Sampler):
    """Approximate: ``DirectGibbs`` with the weights at their means."""

    config_name = "quasi_direct"
    _chains: ClassVar[Chains] = {Mixture: QuasiDirectChain}


class SplitMerge(Sampler):
    """Approximate, and quick to find the clusters of large data.

    Each component carries two that it may split into.
    """

    config_name = "split_merge"
    _chains: ClassVar[Chains] = {Mixture: SplitMergeChain}


@dataclass(frozen=True)
class HybridGibbs(ExactSampler):
    """Exact, and parallel.

    Most rows draw at once, while one worker's rows are scanned and may open components.

    Args:
        start: "cold" has one leading worker throughout. "warm" lets every rank lead during the
            first eighth of the sweeps, within burn-in. "hot" always does, and is not exact.
        workers: the shares that each rank's rows are cut into, of which one leads. None keeps that
            share small.
        local_sweeps: how often each worker redraws its rows between two synchronisations. Any
            number is exact.
    """

    config_name = "hybrid"
    _chains: ClassVar[Chains] = {
        Mixture: HybridChain,
        BinaryFeatures: GaussianBuffetChain,
        CountFeatures: PoissonBuffetChain,
        Topics: TokenChain,
        Grouped: RowChain,
    }
    start: str = "warm"
    workers: int | None = None
    local_sweeps: int = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.start not in ("cold", "warm", "hot"):
            raise ValueError(f"start must be 'cold', 'warm' or 'hot'; got {self.start!r}")
        whole("local_sweeps", self.local_sweeps)
        if self.workers is not None:
            whole("workers", self.workers)


SAMPLERS: dict[str, Any] = {
    sampler.config_name: sampler
    for sampler in (
        CollapsedGibbs,
        QuasiCollapsedGibbs,
        DirectGibbs,
        QuasiDirectGibbs,
        SplitMerge,
        HybridGibbs,
    )
}
