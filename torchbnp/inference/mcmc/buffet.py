"""The hybrid sampler for features: algorithm 3 of Dubey et al. (2020), with anchors (see ``leaders``)."""

from abc import abstractmethod
from typing import Any, ClassVar, TypeVar

import torch
from torch import Generator, Tensor

from torchbnp._source import Batch
from torchbnp._state import Tensors
from torchbnp.inference.job import Job
from torchbnp.inference.mcmc import leaders
from torchbnp.inference.mcmc.sampler import Chain
from torchbnp.kernels import blocks, draws
from torchbnp.posterior.latent_features import Features
from torchbnp.posterior.mixture import LOG_EMPTY_PER_ROW

F = TypeVar("F", bound=Features)
_LEADING_ROWS = 2048


class BuffetChain(Chain[F]):
    """A subclass supplies the likelihood, through ``redraw``, ``scan`` and ``summarize``."""

    local: ClassVar[tuple[str, ...]] = ("uses", "features", "joint")
    uses: Tensor  # (N, K) int16
    features: Tensor  # (K, D), a draw given ``uses``
    joint: Tensor  # () the log joint

    def __init__(self, job: Job, settings: Any, batch: Batch):
        super().__init__(job, settings, batch)
        self.x = batch.x
        self.weights = batch.weights
        self.count = float(self.posterior.n_seen)
        self.repeats: int = getattr(settings, "local_sweeps", 1)

    @abstractmethod
    def redraw(
        self,
        x: Tensor,
        uses: Tensor,
        logits: Tensor,
        free: Tensor,
        generator: Generator,
    ) -> Tensor:
        """Redraw a block's (n, K) uses where ``free`` is true, given the features and weights."""

    @abstractmethod
    def scan(
        self,
        x: Tensor,
        uses: Tensor,
        tail: Tensor,
        generator: Generator,
    ) -> tuple[Tensor, Tensor]:
        """Scan the leading rows' uses of the features at ``tail``, ``repeats`` times.

        Returns (n, T') uses and (T', D) features, new ones last.
        """

    @abstractmethod
    def summarize(self, generator: Generator) -> None:
        """Given ``uses``, set the posterior's statistics, ``features`` and ``joint``."""

    def row_blocks(self) -> list[slice]:
        return list(blocks.slices(len(self.x), self.x.shape[1] + self.posterior.size))

    def turn(self, index: int, generator: Generator) -> leaders.Turn:
        seed = int(self.posterior.seed)
        return leaders.take_turn(
            self.settings,
            index,
            self.weights,
            _LEADING_ROWS,
            seed,
            self.group,
            generator,
        )

    def sweep(self, index: int, generator: Generator) -> None:
        posterior = self.posterior
        turn = self.turn(index, generator)
        size = posterior.size
        rows, columns = self.uses.nonzero().T
        anchors = leaders.anchors(turn, columns, turn.priority[rows], size, self.group)
        anchors[: self.n_earlier] = -1

        def weights() -> Tensors:
            return {"logits": posterior.process.draw_logits(posterior.counts, self.count, generator)}

        if (anchors < leaders.LAST).any():
            logits = self.agreed(weights)["logits"]
            uses = torch.empty_like(self.uses)
            for block in self.row_blocks():
                x = self.x[block].double()
                free = anchors < turn.priority[block, None]
                block_uses = self.uses[block]
                for _ in range(self.repeats):
                    block_uses = self.redraw(x, block_uses, logits, free, generator).to(uses.dtype)
                uses[block] = block_uses
            self.uses = uses
        tail = (anchors == leaders.LAST).nonzero()[:, 0]
        scanned = self.uses[turn.leading][:, tail]
        born = self.features[tail]
        if len(turn.leading):
            x = self.x[turn.leading].double()
            scanned, born = self.scan(x, self.uses[turn.leading].double(), tail, generator)
        positions, total = leaders.tail_positions(torch.arange(len(born)), tail, size, self.group)
        self.uses = torch.nn.functional.pad(self.uses, (0, total - size))
        self.uses[turn.leading[:, None], positions] = scanned.to(self.uses.dtype)
        change = self.features.new_zeros(total, self.features.shape[1])
        self.features = torch.nn.functional.pad(self.features, (0, 0, 0, total - size))
        change.index_copy_(0, positions, born - self.features[positions])
        self.features = self.features + self.total(change)
        self.settle(generator)

    def settle(self, generator: Generator) -> None:
        """Update the posterior from ``uses``, whose columns past its end are new features."""
        posterior = self.posterior
        used = self.total(self.uses.sum(0).double()) > 0
        used[: self.n_earlier] = True
        new = int(used[posterior.size :].sum())
        posterior.keep(used[: posterior.size])
        blank = posterior.statistics.new_zeros(new, posterior.statistics.shape[1])
        posterior.append({"statistics": blank})
        if not used.all():
            self.uses = self.uses[:, used]
            self.features = self.features[used]
        self.summarize(generator)
        posterior.log_empty = LOG_EMPTY_PER_ROW * posterior.counts
        posterior.entropy = 0 * posterior.counts

    def finish(self, generator: Generator) -> None:
        """Drop the features of single rows: among many rows, the next sweep would replace them."""
        self.posterior.keep(self.posterior.counts >= min(2.0, self.count / 50))

    def log_joint(self) -> float:
        return float(self.joint)

    def assignments(self) -> Tensor:
        uses = self.uses.long()
        ids = self.posterior.ids
        lengths = uses.sum(1)
        listed = ids.new_full((len(uses), int(lengths.max()) if len(uses) else 0), -1)
        places = torch.arange(listed.shape[1], device=ids.device) < lengths[:, None]
        used_ids = ids.repeat(len(uses)).repeat_interleave(uses.flatten())
        return listed.masked_scatter_(places, used_ids)

    def resample_alpha(self, shape: float, rate: float, generator: Generator) -> None:
        process = self.posterior.process
        shapes = self.weights.new_tensor([shape + self.posterior.size])
        drawn = draws.log_gamma(shapes, generator).exp()
        process.set_alpha(float(drawn) / (rate + process.exposure(self.count)))
