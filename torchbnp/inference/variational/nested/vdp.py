"""VDP and Fast-VDP: the algorithm of section 7."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbnp._checks import flag, positive, whole
from torchbnp._state import Tensors
from torchbnp.inference.job import Inference, Job, Rounds, run_rounds
from torchbnp.inference.variational.mixture.moves import dissolve_empty
from torchbnp.inference.variational.nested.cells import Rows, Tree
from torchbnp.inference.variational.nested.family import Nested
from torchbnp.kernels import draws
from torchbnp.posterior.mixture import Mixture

# One pass over the rows makes all the first levels, while each later one takes its own.
_FIRST_LEVELS, _FIRST_LEVELS_OF_LARGE_DATA, _LARGE = 6, 8, 2**17
_NODES_PER_CANDIDATE = 8
_MOST_CYCLES, _CYCLES_PER_CHECK = 30, 3  # a check learns the prior, or looks for nodes to expand
_SETTLED = 0.1  # of what the round has gained; later rounds go on improving these components anyway
_SLACK_PER_COLUMN = 0.02
_TRIES = 2  # splits in a row that must fail, since the candidates and their axes are a sample


@dataclass(frozen=True)
class VDP(Inference):
    """Greedy growth from one component, for rows in memory on one process. It is deterministic.

    Args:
        tree: share responsibilities within the nodes of a tree (Fast-VDP).
        slack: a node is expanded while sharing costs its rows more than this many nats each. More is faster, and
            gives a lower bound. None is 0.02 for each column; 0 expands the tree down to single rows.
        candidates: components that are tried for each split.
        tolerance: growth stops when a split gains less than this, in nats a row.
    """

    distributed, default_seed = False, 0
    tree: bool = False
    slack: float | None = None
    candidates: int = 10
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        flag("tree", self.tree)
        whole("candidates", self.candidates)
        positive("tolerance", self.tolerance)
        if self.slack not in (None, 0):
            positive("slack", self.slack)

    @property
    def name(self) -> str:
        return "fast_vdp" if self.tree else "vdp"

    def _run(self, job: Job) -> None:
        posterior = job.posterior
        if not isinstance(posterior, Mixture):
            raise ValueError(f"VDP does not serve {posterior.title}; use StreamingVI")
        if posterior.process.discount:
            raise ValueError("VDP does not serve a Pitman-Yor discount, whose tail has no closed form; use StreamingVI")
        if self.tree and posterior.family.accepts_sparse:
            raise ValueError(f"VDP(tree=True) does not serve {type(posterior.family).__name__}; use VDP(tree=False)")
        growth = Growth(job, posterior, self)
        run_rounds(job, growth)
        growth.converge()
        # The model that users hold has no tail, so its rows go to the components.
        growth.nested.update(tail=False)
        dissolve_empty(posterior)
        posterior.restart_trials(2, draws.generator(job.seed))


class Growth(Rounds):
    """A round is steps 2 to 4: try the best split, update everything, and keep it if the bound has risen."""

    def __init__(self, job: Job, posterior: Mixture, settings: VDP):
        batch = job.hold_rows()
        posterior.n_seen = posterior.n_seen.new_tensor(len(batch.weights))
        batch = batch if batch.weights.all() else batch.rows(batch.weights.nonzero()[:, 0])
        rows, weights = posterior.family.encode(batch.x), batch.weights
        posterior.constant = posterior.family.log_base(rows) @ weights
        self._posterior, self._settings, self._failures = posterior, settings, int(job.resumed.get("failures", 0))
        self._generator = draws.generator(job.seed, job.step)
        levels = _FIRST_LEVELS if len(weights) < _LARGE else _FIRST_LEVELS_OF_LARGE_DATA
        self._tree = Tree(posterior, rows, weights, levels, self._generator) if settings.tree else None
        cells = self._tree or Rows(posterior, rows, weights)
        self._slack = _SLACK_PER_COLUMN * rows.shape[1] if settings.slack is None else settings.slack
        while self._tree is not None and not self._slack and self._tree.divisible.any():
            self._tree.expand(self._tree.divisible.nonzero()[:, 0], self._generator)
        self._generator = draws.generator(job.seed, job.step, 1)
        self._least_gain = settings.tolerance * float(weights.sum())
        if not posterior.size:
            sums = [
                products.label_sums(torch.zeros_like(own := cells.weights[block], dtype=torch.int64), 1, own)
                for block, products in cells.products(torch.float64)
            ]
            posterior.append({"statistics": torch.stack(sums).sum(0)})
        self.nested = Nested(posterior, cells)
        self.converge()

    def finished(self) -> bool:
        return self._failures >= _TRIES

    def state(self) -> Tensors:
        return {"failures": torch.tensor(self._failures)}

    def advance(self) -> dict[str, float]:
        posterior, nested = self._posterior, self.nested
        race = draws.uniform((posterior.size,), posterior.counts, self._generator).log() / posterior.counts
        candidates = race.topk(min(self._settings.candidates, posterior.size)).indices.sort().values
        self._open_up(candidates)
        state, bound = posterior.snapshot(), nested.bound()
        nested.split(*nested.best_split(candidates, self._generator))
        gained = self.converge(bound)
        # Expansions help the old components too, so those are scored again on the new tree before they are judged.
        new_state, new_bound = posterior.snapshot(), nested.bound()
        if gained and new_bound > bound + self._least_gain:
            posterior.restore(state)
            nested.update()
            bound = nested.bound()
            posterior.restore(new_state)
        self._failures = 0 if new_bound > bound + self._least_gain else self._failures + 1
        if self._failures:
            posterior.restore(state)
        if self._failures or gained:
            nested.update()
        return {"elbo": nested.bound()}

    def _open_up(self, candidates: Tensor) -> None:
        """Step 2a, for the candidates that have too few nodes to be split well."""
        tree = self._tree
        while tree is not None:
            owners = self.nested.owners()
            coarse = torch.isin(owners, candidates) & (torch.bincount(owners)[owners] < _NODES_PER_CANDIDATE)
            if not self._expand(tree, (coarse[: len(tree.sizes)] & tree.divisible).nonzero()[:, 0]):
                return
            self.nested.update()

    def _expand(self, tree: Tree, nodes: Tensor) -> bool:
        if len(nodes):
            tree.expand(nodes, self._generator)
        return bool(len(nodes))

    def converge(self, start: float = math.inf) -> bool:
        """Step 3, in a round that began with the bound ``start``, or else to the end. Returns whether the tree grew."""
        nested, tree, bound, grew = self.nested, self._tree, -torch.inf, False
        for cycle in range(_MOST_CYCLES):
            nested.update()
            if cycle % _CYCLES_PER_CHECK == 0 or start == math.inf:
                nested.adapt()
            before, bound = bound, nested.bound()
            enough = max(self._least_gain, _SETTLED * (bound - start))
            check = bound - before < enough or (cycle + 1) % _CYCLES_PER_CHECK == 0
            if tree is not None and check and tree.divisible.any():
                nodes = tree.divisible.nonzero()[:, 0]
                if self._expand(tree, nodes[nested.sharing_costs(tree, nodes, self._generator) > self._slack]):
                    nested.update()
                    grew, bound = True, nested.bound()
            if bound - before < enough:
                break
        return grew
