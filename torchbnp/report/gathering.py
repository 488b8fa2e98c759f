"""What is kept of the rows as they are labelled. Its size depends on the model, not on the number of rows."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchbnp._state import Tensors
from torchbnp.distributed.group import Group
from torchbnp.kernels import sparse
from torchbnp.report import words
from torchbnp.report.breakdowns import Breakdown
from torchbnp.report.drawable import check_image_shape
from torchbnp.report.kept import BestRows, KeptRows
from torchbnp.report.moments import Moments, as_points
from torchbnp.report.phrases import TextSample
from torchbnp.report.protocol import Assignment, Clustering, Namer, Reportable
from torchbnp.report.timeline import Timeline

BLOCK_ROWS = 65536
EXAMPLES = 5  # for each cluster
_MOST_SAMPLED = 4000
_FEWEST_SAMPLED = 256
_MOST_OUTLIERS = 100
_MOST_FURTHER = 6000  # rows of all cells, beyond their examples
_FURTHER_PER_CELL = 30
_MOST_IDS = 50_000
_MOST_VALUES = 2**22  # in the kept rows, and in the counts of words
_MOST_SHOWN_COLUMNS = 64  # beyond which a row's numbers are not worth showing
# In nats. It makes an outlier, or a row with one more value missing, a worse example than any other row.
# Without it rows with gaps would come first, since fewer values have a higher density.
_PENALTY = 1e4
_TIE_BREAK = 1e-7


class _Memberships(NamedTuple):
    """M pairs of a row and a cell that it belongs to. Only with features can a row have several, or none."""

    rows: np.ndarray  # (M,) indices into the block
    cells: np.ndarray  # (M,)
    typicality: np.ndarray  # (M,) higher for a better example of the cell


class Gathered:
    """Sums and chosen rows for each *cell*: a set of components that no level of the cluster tree divides.

    Every level is then a sum over cells. Each topic or feature is a cell by itself.

    Args:
        image_shape: (height, width) or (height, width, 3), if the rows are images.
        every_level: without it, the levels finer than the one in use are left out.
        timeline: an empty one, if the rows come with times. It counts them at the level in use.
        namer: the user's function that names a cluster from its keywords and examples.
    """

    def __init__(
        self,
        model: Reportable,
        image_shape: Sequence[int] | None = None,
        *,
        every_level: bool = True,
        timeline: Timeline | None = None,
        namer: Namer | None = None,
    ):
        self.model = model
        self.view = model.report_view()
        self.noun = self.view.noun
        self.layout = self.view.layout
        self.width = self.view.width
        self.image_shape = image_shape
        self.timeline = timeline
        self.namer = namer
        if namer is not None and not callable(namer):
            raise ValueError(f"namer must be a function of keywords and examples; got {namer!r}")
        if image_shape is not None:
            check_image_shape(image_shape, self.width)

        if self.view.clustering is None:
            self.n_clusters = model.n_components
            self.cluster_ids = model.component_ids.cpu().numpy()
            self.names: list[str | None] = [None] * self.n_clusters
            by_level = {model.n_components: np.arange(model.n_components)}
        else:
            self.n_clusters = self.view.clustering.n_clusters
            self.cluster_ids = self.view.clustering.cluster_ids.cpu().numpy()
            self.names = self.view.clustering.cluster_names
            by_level = _component_clusters(self.view.clustering, every_level)
        paths = np.stack(list(by_level.values()), 1)
        cells, cell_of = np.unique(paths, axis=0, return_inverse=True)
        self.n_cells = len(cells)
        self.cell_of = cell_of.reshape(-1)  # for each component
        # For each level, by its number of clusters, the cluster of each cell.
        self.levels = dict(zip(by_level, np.ascontiguousarray(cells.T), strict=True))

        is_small_table = self.layout.names is not None and self.width <= _MOST_SHOWN_COLUMNS
        has_room = self.n_cells * EXAMPLES * self.width <= _MOST_VALUES
        self._keeps_values = (image_shape is not None or is_small_table) and has_room

        self.n_rows = 0
        self.is_sparse = False
        self.has_novelty = False  # which is then the score of ``outliers``
        self.sizes = np.zeros(self.n_cells)
        self.tokens = np.zeros(self.n_cells)  # of topics
        self.probability_sums = np.zeros(self.n_cells)
        self.outlier_counts = np.zeros(self.n_cells)
        self.moments = Moments(1 if self.noun == "feature" else self.n_cells)
        self.words = words.Counts(self.n_cells, _MOST_VALUES)
        self.texts = TextSample(self.n_cells)
        self.labels = words.Counts(self.n_cells, _MOST_VALUES)
        self.examples = BestRows(self.n_cells, EXAMPLES)
        self.outliers = BestRows(1, _MOST_OUTLIERS)
        affordable = 2 * _MOST_VALUES // min(self.width, 4096)
        self.sample = BestRows(1, min(_MOST_SAMPLED, max(_FEWEST_SAMPLED, affordable)))
        room = min(_MOST_FURTHER, _MOST_VALUES // self.width) if self._keeps_values else _MOST_FURTHER
        per_cell = min(_FURTHER_PER_CELL, max(1, room // self.n_cells))
        self.further = BestRows(self.n_cells, per_cell)  # at random
        self.doubtful = BestRows(self.n_cells, max(1, per_cell // 3))
        self.index = BestRows(1, _MOST_IDS)
        self.breakdowns: dict[str, Breakdown] = {}

    def keep_columns(self, names: Mapping[str, str]) -> None:
        """Before any rows: the names of the columns to break the clusters down by, under their keys in ``add``."""
        self.breakdowns = {key: Breakdown(name, self.n_cells) for key, name in names.items()}

    @functools.cached_property
    def vocabulary(self) -> pa.Array:
        """A name for each column."""
        names = self.view.vocabulary or self.layout.names
        return pa.array(names or [f"column {index}" for index in range(self.width)], pa.string())

    def add(
        self,
        x: Tensor,
        assignment: Assignment,
        numbers: np.ndarray,
        columns: Mapping[str, Sequence[str]],
    ) -> None:
        """(N, D) rows with their (N,) places in the input. ``columns`` may have "id", "text", "label" and "time"."""
        x = x.detach().cpu()
        assignment = Assignment._make(None if field is None else field.cpu() for field in assignment)
        self.n_rows += x.shape[0]
        self.is_sparse = sparse.is_sparse(x)
        self.has_novelty = assignment.novelty is not None
        if self.noun == "topic" and assignment.amounts is not None:
            points = assignment.amounts.float().sqrt()
            self.tokens += (sparse.row_sums(x).double() @ assignment.amounts.double()).numpy()
        else:
            points = as_points(x, self.layout)
        rows = self._candidates(x, assignment, numbers, columns)
        members = self._memberships(x, assignment, rows.components)

        self._add_to_sample(rows, points, assignment)
        self._add_members(rows, members, assignment)
        if self.noun == "cluster":
            self.moments.add(torch.from_numpy(members.cells), points, assignment.outlier)
        elif self.noun == "feature":
            self.moments.add(torch.zeros(len(points), dtype=torch.int64), points)
        self._count_terms(x, members, columns)
        if "id" in columns:
            indices = np.arange(x.shape[0])
            self.index.offer(np.zeros_like(indices), _scrambled(numbers), rows.bare(), indices)
        if "text" in columns:
            self.texts.add(rows, members.cells, members.rows)
        if self.timeline is not None:
            self.timeline.add(self.levels[self.n_clusters][members.cells], members.rows, columns["time"])

    def shares(self) -> np.ndarray:
        """Each cell's share of the rows, or for topics of the tokens."""
        if self.noun == "topic":
            return self.tokens / max(self.tokens.sum(), 1)
        return self.sizes / self.n_rows

    def _candidates(
        self,
        x: Tensor,
        assignment: Assignment,
        numbers: np.ndarray,
        columns: Mapping[str, Sequence[str]],
    ) -> KeptRows:
        """All rows of a block, as they would be kept."""
        components = assignment.component
        if components is None:
            components = assignment.cluster
        blanks = [""] * x.shape[0]
        ids = np.array(columns.get("id", blanks), object)
        if "text" not in columns and (self.is_sparse or self.noun == "topic"):
            texts = words.commonest(sparse.to_csr(x), self.vocabulary).to_numpy(zero_copy_only=False)
        else:
            texts = np.array(columns.get("text", blanks), object)
            ids[ids == texts] = ""  # a column of prose may serve as both
        values = np.zeros((x.shape[0], 0), np.float32)
        if self._keeps_values:
            values = x.to_dense().float().numpy()
        probabilities = np.full(x.shape[0], np.nan)
        if assignment.probability is not None:
            probabilities = assignment.probability.double().numpy()
        copied = np.array([columns[key] for key in self.breakdowns], object).reshape(len(self.breakdowns), len(ids)).T
        return KeptRows(numbers, components.numpy(), ids, texts, values, probabilities, copied)

    def _memberships(self, x: Tensor, assignment: Assignment, components: np.ndarray) -> _Memberships:
        if self.noun == "feature" and assignment.amounts is not None:
            rows, features = assignment.amounts.nonzero().T
            directions = torch.nn.functional.normalize(x.to_dense().double())
            likeness = directions @ self.view.profiles().cpu().T
            return _Memberships(rows.numpy(), features.numpy(), likeness[rows, features].numpy())
        scores = assignment.log_density
        if scores is None:
            scores = assignment.probability
        typicality = np.asarray(scores, np.float64)
        if self.view.impute is not None:
            typicality = typicality - _PENALTY * x.isnan().sum(1).numpy()
        return _Memberships(np.arange(len(components)), self.cell_of[components], typicality)

    def _add_to_sample(self, rows: KeptRows, points: Tensor, assignment: Assignment) -> None:
        """The sample's values are its points, and after them how often it uses each feature."""
        if self.noun == "feature" and assignment.amounts is not None:
            points = torch.cat([points, assignment.amounts], 1)
        indices = np.arange(len(points))
        rows = rows._replace(values=points.numpy())
        self.sample.offer(np.zeros_like(indices), _scrambled(rows.numbers), rows, indices)

    def _add_members(self, rows: KeptRows, members: _Memberships, assignment: Assignment) -> None:
        """Count each cell's rows, and keep its examples and the outliers."""
        is_outlier = np.zeros(len(members.rows), bool)
        if assignment.outlier is not None:
            is_outlier = assignment.outlier.numpy()
        probabilities = np.ones(len(members.rows))
        if assignment.probability is not None:
            probabilities = assignment.probability.numpy()
        self.sizes += np.bincount(members.cells, minlength=self.n_cells)
        self.probability_sums += np.bincount(members.cells, probabilities, self.n_cells)
        self.outlier_counts += np.bincount(members.cells, is_outlier, self.n_cells)

        scores = members.typicality - _PENALTY * is_outlier
        self.examples.offer(members.cells, scores, rows, members.rows)
        self.further.offer(members.cells, _scrambled(rows.numbers)[members.rows], rows, members.rows)
        if assignment.probability is not None:
            doubt = -probabilities - _TIE_BREAK * np.arcsinh(np.nan_to_num(members.typicality))
            self.doubtful.offer(members.cells, doubt, rows, members.rows)
        if self.noun == "topic" and assignment.amounts is not None:
            # A topic may be no document's main one, and needs examples all the same.
            shares, documents = assignment.amounts.topk(min(EXAMPLES, len(rows.numbers)), dim=0)
            cells = np.tile(self.cell_of, len(shares))
            self.examples.offer(cells, shares.numpy().ravel(), rows, documents.numpy().ravel())

        if is_outlier.any() and assignment.log_density is not None:
            indices = members.rows[is_outlier]
            surprise = -assignment.log_density.double().numpy()[is_outlier]
            if assignment.novelty is not None:
                # Many outliers are beyond all ordinary rows, and the density breaks those ties.
                surprise = assignment.novelty.double().numpy()[is_outlier] + _TIE_BREAK * np.arcsinh(surprise)
            self.outliers.offer(np.zeros_like(indices), surprise, rows, indices)

    def _count_terms(self, x: Tensor, members: _Memberships, columns: Mapping[str, Sequence[str]]) -> None:
        """Count the rows of each cell that have each given label, and each word."""
        membership = words.ones(members.cells, members.rows, (self.n_cells, x.shape[0]))
        if "label" in columns:
            occurrences, terms = words.values_in(columns["label"])
            self.labels.add(membership @ occurrences, terms)
        for key, breakdown in self.breakdowns.items():
            breakdown.add(membership, columns[key])
        if self.noun == "topic":
            return  # its keywords come from the model
        if "text" in columns:
            occurrences, terms = words.words_in(columns["text"])
            self.words.add(membership @ occurrences, terms)
        elif self.is_sparse:
            self.words.add(membership @ _nonzero_pattern(x), self.vocabulary)

    def collect(self, group: Group, *, renumber: bool = False) -> None:
        """Add up all ranks' on rank 0, one at a time.

        With ``renumber``, a rank's row numbers follow those of the ranks before it.
        """
        if group.rank:
            group.send(self._message(), 0)
            return
        for rank in range(1, group.size):
            _, message = group.receive(rank)
            self._absorb(message, first_row=self.n_rows if renumber else 0)

    def _parts(self) -> dict[str, Moments | words.Counts | TextSample | BestRows | Timeline | Breakdown]:
        names = ("moments", "words", "texts", "labels", "examples", "outliers", "sample", "timeline")
        parts = {name: getattr(self, name) for name in (*names, "further", "doubtful", "index")}
        parts |= {f"breakdown{place}": part for place, part in enumerate(self.breakdowns.values())}
        return {name: part for name, part in parts.items() if part is not None}

    def _message(self) -> Tensors:
        message = {
            "rows": torch.tensor([self.n_rows, self.is_sparse, self.has_novelty]),
            "sizes": torch.from_numpy(self.sizes),
            "tokens": torch.from_numpy(self.tokens),
            "probability_sums": torch.from_numpy(self.probability_sums),
            "outlier_counts": torch.from_numpy(self.outlier_counts),
        }
        for name, part in self._parts().items():
            message.update({f"{name}.{key}": value for key, value in part.message().items()})
        return message

    def _absorb(self, message: Tensors, first_row: int) -> None:
        message = {key: value.cpu() for key, value in message.items()}
        for name, part in self._parts().items():
            prefix = f"{name}."
            keys = [key for key in message if key.startswith(prefix)]
            part.absorb({key.removeprefix(prefix): message[key] for key in keys}, first_row)
        n_rows, is_sparse, has_novelty = message["rows"].tolist()
        self.n_rows += n_rows
        self.is_sparse |= bool(is_sparse)
        self.has_novelty |= bool(has_novelty)
        self.sizes += message["sizes"].numpy()
        self.tokens += message["tokens"].numpy()
        self.probability_sums += message["probability_sums"].numpy()
        self.outlier_counts += message["outlier_counts"].numpy()


def _component_clusters(clustering: Clustering, every_level: bool) -> dict[int, np.ndarray]:
    """For each level from coarse to fine, by its number of clusters, the cluster of each component."""
    in_use = clustering.n_clusters
    others = [count for count in clustering.levels if every_level or count < in_use]
    counts = sorted({in_use, *others})
    return {count: clustering.component_clusters_at(count).cpu().numpy() for count in counts}


def _nonzero_pattern(x: Tensor) -> csr_array:
    """1 where sparse (N, D) rows are not 0."""
    values = (x.values() != 0).double().numpy()
    return csr_array((values, x.col_indices().numpy(), x.crow_indices().numpy()), shape=tuple(x.shape))


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    """A number in [0, 1) for each row that looks random (SplitMix64), and is the same on any number of ranks."""
    state = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state / 2.0**64
