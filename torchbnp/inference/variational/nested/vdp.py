"""VDP and Fast-VDP: the algorithm of section 7."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbnp._checks import flag, positive, whole
from torchbnp._state import Tensors
from torchbnp.inference.job import Inference, Job, Rounds, run_rounds
from torchbnp.inference.variational.nested.cells import Cells, RowCells, TreeCells
from torchbnp.inference.variational.nested.family import Nested, Splits
from torchbnp.inference.variational.streaming import StreamingVI
from torchbnp.kernels import draws
from torchbnp.posterior.mixture import Mixture

# One pass over the rows makes all the first levels, while each later one takes its own.
_FIRST_LEVELS = (6, 11)  # the fewest and the most
_FIRST_NODE_ROWS = 128
_MOST_CYCLES = 30
_CYCLES_PER_ADAPTATION = 3
# Cycles stop when one adds less than this share of the round's gain. Later rounds go on improving
# the components.
_SETTLED = 0.1
_NEAR_BEST = 0.25  # splits that gain this share of the best one's gain are made in the same round
# A component is final once it has failed each of these tries: the parts, and the nodes that it is
# opened into first. Halving gains next to nothing on a row or a grid of clusters, where more parts
# gain much.
_TRIES = ((2, 16), (4, 64), (8, 128))
_STALE = 0.2  # a component whose count has changed by this share begins its tries again
_SLACK_PER_COLUMN = 0.02
# With the default slack the tree may have a cell for this many rows, or else this many features in
# all its cells.
_ROWS_PER_CELL = 8
_CHEAP_FEATURES = 2**21


@dataclass(frozen=True)
class VDP(Inference):
    """Greedy growth from one component, for rows in memory on one process. It is deterministic.

    With ``TiedGaussian`` it refines the components of one streaming pass instead, and makes no
    tree.

    Args:
        tree: share responsibilities within the nodes of a tree (Fast-VDP).
        slack: a node is expanded while sharing costs its rows more than this many nats each, the
            costliest first, within a budget of nodes that falls as slack rises. More is faster, and
            gives a lower bound. None is 0.02 for each column; 0 expands the tree down to single
            rows.
        candidates: components that are tried for a split in each round.
        tolerance: growth stops when no split gains this much, in nats a row. A slack above the
            default raises it in proportion.
    """

    distributed = False
    default_seed = 0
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
        if not isinstance(posterior, Mixture) or job.engine is None:
            raise ValueError(f"VDP does not serve {posterior.title}; use StreamingVI")
        if posterior.process.discount:
            raise ValueError("VDP does not serve a Pitman-Yor discount, whose tail has no closed form; use StreamingVI")
        if self.tree and posterior.family.accepts_sparse:
            raise ValueError(f"VDP(tree=True) does not serve {type(posterior.family).__name__}; use VDP(tree=False)")
        growth = Growth(job, posterior, self)
        run_rounds(job, growth)
        growth.finish()
        posterior.dissolve_empty()
        job.engine.take_over(posterior, draws.generator(job.seed))


def _as_one_component(cells: Cells) -> Tensor:
    """The (1, S) statistics of all the cells' rows."""
    sums = []
    for block, products in cells.products(torch.float64):
        weights = cells.weights[block]
        labels = torch.zeros_like(weights, dtype=torch.int64)
        sums.append(products.label_sums(labels, 1, weights))
    return torch.stack(sums).sum(0)


class Growth(Rounds):
    """A round is steps 2 to 4: try splits, update all, and keep them if the bound has risen."""

    def __init__(self, job: Job, posterior: Mixture, settings: VDP):
        batch = job.hold_rows()
        # Round components come by the thousand, and no single split of them pays. They start from a
        # streaming pass.
        self._grows = job.engine is not None and job.engine.grows_by_splits
        if not self._grows and not posterior.size:
            StreamingVI(passes=1)._run(job.quiet())
        posterior.n_seen = posterior.n_seen.new_tensor(len(batch.weights))
        if not batch.weights.all():
            batch = batch.rows(batch.weights.nonzero()[:, 0])
        rows = posterior.family.encode(batch.x)
        weights = batch.weights
        posterior.constant = posterior.family.log_base(rows) @ weights
        self._posterior = posterior
        self._settings = settings
        self._rows = RowCells(posterior, rows, weights)
        self._generator = draws.generator(job.seed, job.step)
        usual_slack = _SLACK_PER_COLUMN * rows.shape[1]
        if settings.slack is None:
            self._slack = usual_slack
        else:
            self._slack = settings.slack
        self._budget = math.inf  # of cells
        if self._slack:
            budget = max(len(weights) / _ROWS_PER_CELL, _CHEAP_FEATURES / posterior.statistics.shape[1])
            self._budget = budget * usual_slack / self._slack
        self._least_gain = settings.tolerance * float(weights.sum())
        self._tree: TreeCells | None = None
        if settings.tree and self._grows:
            self._tree = self._first_tree(rows, weights)
            # A coarse tree gives away more than small splits could gain.
            self._least_gain *= max(1.0, self._slack / usual_slack)
        self._generator = draws.generator(job.seed, job.step, 1)
        cells = self._tree or self._rows
        if not posterior.size:
            posterior.append({"statistics": _as_one_component(cells)})
        self.nested = Nested(posterior, cells)
        self._converge()
        self._changed = True  # since the nodes were last checked
        self._over_budget = False  # whether the budget has kept a node from being expanded

    def _first_tree(self, rows: Tensor, weights: Tensor) -> TreeCells:
        fewest, most = _FIRST_LEVELS
        levels = min(max(int(math.log2(len(weights) / _FIRST_NODE_ROWS)), fewest), most)
        tree = TreeCells(self._posterior, rows, weights, levels, self._generator)
        while not self._slack and tree.divisible.any():
            tree.expand(tree.divisible.nonzero()[:, 0], self._generator)
        return tree

    def finished(self) -> bool:
        age = int(self._posterior.trial_age.min())
        if age >= len(_TRIES):
            return True
        # Further tries need more nodes than the budget has left the components.
        too_few_nodes = len(self.nested.cells.weights) < _TRIES[age][1] * self._posterior.size
        return self._over_budget and age > 0 and too_few_nodes

    def state(self) -> Tensors:
        # The posterior holds it all: a component's ``trial_age`` counts its failed tries, and its
        # ``peak`` is its count at the first of them.
        return {}

    def advance(self) -> dict[str, float]:
        posterior = self._posterior
        nested = self.nested
        ages = self._posterior.trial_age
        if not self._grows:
            posterior.trial_age = torch.full_like(ages, len(_TRIES))
            return {"elbo": nested.bound()}
        due = (ages == ages.min()).nonzero()[:, 0]
        # The largest of these keys are a sample without replacement, in proportion to the counts.
        keys = draws.uniform(due.shape, posterior.counts, self._generator).log()
        keys = keys / posterior.counts[due]
        candidates = due[keys.topk(min(self._settings.candidates, len(due))).indices].sort().values
        parts, nodes = _TRIES[int(ages.min())]
        refined = self._refine()
        opened = self._open_up(candidates, nodes)
        if refined or opened:
            nested.update()
        splits = nested.try_splits(candidates, parts, self._generator)
        best = float(splits.gains.max())
        chosen = splits.gains >= min(best, max(self._least_gain, _NEAR_BEST * best))
        # Among few components a split may pay only once its neighbours and the prior have followed.
        hopeful = best > 0 or (parts == 2 and posterior.size <= self._settings.candidates)
        kept = hopeful and self._keep_if_better(splits.only(chosen))
        failed = candidates[(splits.gains < self._least_gain) | (not kept)]
        if not ages.min():
            posterior.put(candidates, peak=posterior.counts[candidates])
        posterior.put(failed, trial_age=ages.min() + 1)
        if kept:
            posterior.put(candidates[chosen], trial_age=0.0)
            steady = (posterior.counts - posterior.peak).abs() < _STALE * posterior.peak + 1
            posterior.trial_age = posterior.trial_age * steady
        return {"elbo": nested.bound()}

    def _keep_if_better(self, splits: Splits) -> bool:
        """Steps 3 and 4."""
        nested = self.nested
        before = self.nested.snapshot()
        bound = nested.bound()
        nested.split(splits)
        self._converge(bound)
        self._changed = nested.bound() > bound + self._least_gain
        if not self._changed:
            nested.restore(before)
        return self._changed

    def finish(self) -> None:
        """Converge, and give the tail's rows to the components: a user's model has no tail."""
        self._converge()
        if self._over_budget:
            # One cycle on the rows themselves wins back much of what the budget has cost.
            self.nested.cells = self._rows
        self.nested.update(tail=False)
        self._posterior.peak = torch.zeros_like(self._posterior.peak)

    def _open_up(self, candidates: Tensor, least: int) -> bool:
        """Step 2a, until each candidate has ``least`` nodes. Returns whether the tree grew."""
        tree = self._tree
        grew = False
        while tree is not None and tree.divisible.any() and not self._over_budget:
            owners = self.nested.owners()
            coarse = torch.isin(owners, candidates) & (torch.bincount(owners)[owners] < least)
            nodes = (coarse[: len(tree.sizes)] & tree.divisible).nonzero()[:, 0]
            if not self._expand(tree, nodes, tree.weights[nodes]):
                break
            grew = True
        return grew

    def _refine(self) -> bool:
        """Expand the nodes whose rows lose more than the slack by sharing.

        Returns whether the tree grew.
        """
        tree = self._tree
        changed = self._changed
        self._changed = False
        if tree is None or not changed or self._over_budget or not tree.divisible.any():
            return False
        nodes = tree.divisible.nonzero()[:, 0]
        costs = self.nested.sharing_costs(tree, nodes, self._generator)
        costly = costs > self._slack
        self._changed = self._expand(tree, nodes[costly], (costs * tree.weights[nodes])[costly])
        return self._changed

    def _expand(self, tree: TreeCells, nodes: Tensor, urgency: Tensor) -> bool:
        room = max(0, self._budget - len(tree.weights))
        if len(nodes) > room:
            nodes = nodes[urgency.topk(int(room)).indices].sort().values
            self._over_budget = True
        if len(nodes):
            tree.expand(nodes, self._generator)
        return bool(len(nodes))

    def _converge(self, start: float = math.inf) -> None:
        """Step 3, in a round that began with the bound ``start``, or else to the end."""
        nested = self.nested
        bound = -math.inf
        for cycle in range(_MOST_CYCLES):
            nested.update()
            if cycle % _CYCLES_PER_ADAPTATION == 0 or start == math.inf:
                nested.adapt()
            before = bound
            bound = nested.bound()
            if bound - before < max(self._least_gain, _SETTLED * (bound - start)):
                break
