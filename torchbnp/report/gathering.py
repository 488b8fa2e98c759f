"""What is kept of the rows as they are labelled. Its size depends on the model, and not on the number of rows."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.distributed.group import Group
from torchbnp.kernels import sparse
from torchbnp.models import driving
from torchbnp.models.assignment import Assignment
from torchbnp.models.mixture import DPMixture
from torchbnp.monitor.views import noun
from torchbnp.report import words
from torchbnp.report.kept import Best, Rows
from torchbnp.report.moments import Moments, as_points

BLOCK_ROWS, EXAMPLES = 65536, 5
_SAMPLE, _OUTLIERS = 4000, 100
_VALUES = 2**22  # of the kept rows; also the budget of word counts
_TABLE_COLUMNS = 64  # the most for which a row's numbers are worth showing
_GAP = 1e4  # nats. A row with fewer cells has a higher density, and is no more typical for that


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    """A number in [0, 1) for each row that looks random (SplitMix64), and is the same on any number of ranks."""
    state = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state / 2.0**64


class Gathered:
    """Sums and chosen rows for each *cell*: a set of components that no level of the cluster tree divides.

    Every level is then a sum over cells. For topics and features, each is its own cell.
    """

    def __init__(self, model: Any, image_shape: Sequence[int] | None = None, *, every_level: bool = True):
        self.model, self.noun, self.layout, self.image_shape = model, noun(model), driving.layout(model), image_shape
        self.width = int(model.posterior.width)
        if image_shape is not None and (len(image_shape) not in (2, 3) or math.prod(image_shape) != self.width):
            raise ValueError(f"image_shape {list(image_shape)} does not fit rows of {self.width} columns")
        self.n_clusters, by_level = model.n_components, {model.n_components: np.arange(model.n_components)}
        if isinstance(model, DPMixture):
            self.n_clusters = model.n_clusters
            counts = sorted({self.n_clusters, *(n for n in model.levels if every_level or n < self.n_clusters)})
            by_level = {count: model.component_clusters_at(count).cpu().numpy() for count in counts}
        cells, self.cell_of = np.unique(np.stack(list(by_level.values()), 1), axis=0, return_inverse=True)
        self.cell_of, self.size = self.cell_of.reshape(-1), len(cells)
        self.levels = dict(zip(by_level, np.ascontiguousarray(cells.T), strict=True))  # each cell's cluster
        shown = image_shape is not None or (self.layout.names is not None and self.width <= _TABLE_COLUMNS)
        self._with_values = shown and self.size * EXAMPLES * self.width <= _VALUES
        self.totals = np.zeros((3, self.size))  # rows, their probabilities, and outliers
        self.n_rows, self.is_sparse = 0, False
        self.moments = Moments(1 if self.noun == "feature" else self.size)
        self.words, self.labels = words.Counts(self.size, _VALUES), words.Counts(self.size, _VALUES)
        self.examples, self.outliers = Best(self.size, EXAMPLES), Best(1, _OUTLIERS)
        self.sample = Best(1, min(_SAMPLE, max(256, 2 * _VALUES // min(self.width, 4096))))

    def add(self, x: Tensor, found: Assignment, numbers: np.ndarray, columns: Mapping[str, Sequence[str]]) -> None:
        """(N, D) rows with their (N,) places in the input. ``columns`` may have their "id", "text" and "label"."""
        x, found, count = x.detach().cpu(), Assignment._make(v if v is None else v.cpu() for v in found), x.shape[0]
        self.n_rows, self.is_sparse = self.n_rows + count, sparse.is_sparse(x)
        components, every = (found.cluster if found.component is None else found.component).numpy(), np.arange(count)
        shares = found.amounts if self.noun == "topic" else None
        points = as_points(x, self.layout) if shares is None else shares.float().sqrt()
        ids, texts = (np.array(columns.get(role, [""] * count), object) for role in ("id", "text"))
        if "text" not in columns and (self.is_sparse or shares is not None):
            texts = words.commonest(sparse.to_csr(x), self.vocabulary).to_numpy(zero_copy_only=False)
        values = x.to_dense().float().numpy() if self._with_values else np.zeros((count, 0), np.float32)
        rows = Rows(numbers, components, ids, texts, values)
        sampled = points if self.noun != "feature" or found.amounts is None else torch.cat([points, found.amounts], 1)
        self.sample.offer(0 * every, _scrambled(numbers), rows._replace(values=sampled.numpy()), every)

        at, cells, scores = self._members(x, found, components)
        odd = np.zeros(len(at), bool) if found.outlier is None else found.outlier.numpy()
        chances = np.ones(len(at)) if found.probability is None else found.probability.numpy()
        self.totals += [np.bincount(cells, weights, self.size) for weights in (None, chances, odd)]
        self.examples.offer(cells, scores - _GAP * odd, rows, at)
        if shares is not None:  # a topic may be no document's main one
            best, where = shares.topk(min(EXAMPLES, count), dim=0)
            self.examples.offer(np.tile(self.cell_of, len(best)), best.numpy().ravel(), rows, where.numpy().ravel())
        elif self.noun == "feature":
            self.moments.add(torch.zeros(count, dtype=torch.int64), points)
        else:
            self.moments.add(torch.from_numpy(cells), points, found.outlier)
        if odd.any() and found.log_density is not None:
            self.outliers.offer(0 * at[odd], -found.log_density.numpy()[odd], rows, at[odd])

        members = words.ones(cells, at, (self.size, count))
        if "label" in columns:
            held, terms = words.values_in(columns["label"])
            self.labels.add(members @ held, terms)
        if shares is None and ("text" in columns or self.is_sparse):
            held, terms = words.words_in(columns["text"]) if "text" in columns else self._columns_in(x)
            self.words.add(members @ held, terms)

    def _members(self, x: Tensor, found: Assignment, components: np.ndarray) -> tuple[np.ndarray, ...]:
        """Pairs of a row and a cell that it belongs to, and how typical of the cell it is."""
        if self.noun == "feature" and found.amounts is not None:
            at, used = found.amounts.nonzero().T
            x = torch.nn.functional.normalize(x.to_dense().double())
            return at.numpy(), used.numpy(), (x @ self.model.components.cpu().T)[at, used].numpy()
        scores = found.probability if found.log_density is None else found.log_density
        gaps = x.isnan().sum(1).numpy() if getattr(self.model, "missing", "") == "marginalize" else 0
        return np.arange(len(components)), self.cell_of[components], np.asarray(scores, np.float64) - _GAP * gaps

    def _columns_in(self, x: Tensor) -> tuple[csr_array, Any]:
        held = ((x.values() != 0).double().numpy(), x.col_indices().numpy(), x.crow_indices().numpy())
        return csr_array(held, shape=tuple(x.shape)), self.vocabulary

    @functools.cached_property
    def vocabulary(self) -> Any:
        names = getattr(self.model, "vocabulary", None) or self.layout.names
        return pa.array(names or [f"column {at}" for at in range(self.width)], pa.string())

    def _parts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("moments", "words", "labels", "examples", "outliers", "sample")}

    def _message(self) -> Tensors:
        parts = {f"{name}.{key}": v for name, part in self._parts().items() for key, v in part.message().items()}
        return {**parts, "totals": torch.from_numpy(self.totals), "rows": torch.tensor([self.n_rows, self.is_sparse])}

    def absorb(self, message: Tensors, first_row: int = 0) -> None:
        message = {key: value.cpu() for key, value in message.items()}
        for name, part in self._parts().items():
            own = {key.partition(".")[2]: value for key, value in message.items() if key.startswith(name + ".")}
            part.absorb(own, first_row)
        rows, is_sparse = message["rows"].tolist()
        self.totals += message["totals"].numpy()
        self.n_rows, self.is_sparse = self.n_rows + rows, self.is_sparse or bool(is_sparse)

    def collect(self, group: Group, *, renumber: bool = False) -> None:
        """Add all ranks' on rank 0, one at a time. With ``renumber`` a rank's rows follow those of the ranks before."""
        if group.rank:
            group.send(self._message(), 0)
        for rank in range(1, group.size) if group.rank == 0 else ():
            self.absorb(group.receive(rank)[1], self.n_rows * renumber)
