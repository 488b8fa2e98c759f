"""The side of a mixture that takes known labels."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchbnp.clusters import dividing, steering
from torchbnp.clusters.cutting import row_counts
from torchbnp.clusters.known import label_texts
from torchbnp.distributed.group import Group
from torchbnp.engines import engine_for
from torchbnp.errors import DataError
from torchbnp.inference.callback import Callback
from torchbnp.inference.job import Inference
from torchbnp.io.batches import keeps_order
from torchbnp.io.layout import listed
from torchbnp.io.opening import open_data
from torchbnp.kernels import draws, sparse
from torchbnp.models.calibrated import CalibratedModel
from torchbnp.models.clustered import of_first_rank
from torchbnp.models.stored import eager

_BLOCK_ROWS = 2**15


class SteeredModel(CalibratedModel):
    """A model whose clusters follow the labels that a user has given to some rows."""

    def fit(
        self,
        data: Any,
        inference: Inference | str | None = None,
        *,
        sample_weight: Any = None,
        seed: int | None = None,
        process_group: ProcessGroup | Group | None = None,
        callbacks: Iterable[Callback | Callable[..., None]] = (),
        progress: bool | None = None,
        known_labels: Any = None,
    ) -> Self:
        """Learn from ``data``, starting afresh. If that fails, the model stays as it was.

        Args:
            data: (N, D) rows as a tensor, array, DataFrame, sparse matrix or path, or an iterable of such batches.
                Of a batch that is a tuple, the first item is used. Named columns are matched by name from then on.
            inference: an algorithm or its name. The default is the constructor's.
            sample_weight: (N,) weights. A weight of 2 counts a row twice.
            seed: makes a fit on one process repeatable.
            process_group: its ranks each pass their own shard, and all end with the same model.
            callbacks: ``Callback`` objects, or functions of the model and a ``Progress``. They run on rank 0.
            progress: show a progress bar. The default is to show one on a terminal.
            known_labels: (N,) labels, as for ``add_known_labels``. With ranks, all give some or none does.
        """
        group = self._group(process_group)
        texts = None if known_labels is None else _checked_texts(data, known_labels, group, may_be_blank=False)
        with self._undone_on_error():
            super().fit(
                data,
                inference,
                sample_weight=sample_weight,
                seed=seed,
                process_group=group,
                callbacks=callbacks,
                progress=progress,
            )
            if texts is not None:
                self._take_labels(data, texts, None, group)
        return self

    def partial_fit(
        self,
        batch: Any,
        *,
        sample_weight: Any = None,
        process_group: ProcessGroup | Group | None = None,
        new_words: bool | Sequence[str] = False,
        known_labels: Any = None,
    ) -> Self:
        """Make one streaming update with (N, D) rows. Clusters keep their ids. A refused batch changes nothing.

        The settings are those of the ``StreamingVI`` last given to the constructor or to ``fit``. With
        ``process_group`` every rank calls this, with its own rows or with none. For counts, ``new_words`` says that
        the columns which the model has not met are new words: True, or a list of them. ``known_labels`` are (N,)
        labels of these rows, as for ``add_known_labels``; they may all be unknown once the model has some.
        """
        options: dict[str, Any] = {"sample_weight": sample_weight, "new_words": new_words}
        if known_labels is None:
            return super().partial_fit(batch, process_group=process_group, **options)
        group = self._group(process_group)
        texts = _checked_texts(batch, known_labels, group, may_be_blank=bool(self._kept.known.labels))
        with self._undone_on_error():
            super().partial_fit(batch, process_group=group, **options)
            self._take_labels(batch, texts, None, group)
        return self

    def add_known_labels(
        self, x: Any, labels: Any, *, rows: Any = None, process_group: ProcessGroup | Group | None = None
    ) -> Self:
        """Steer the clusters by the labels of some rows, which are not learned from again.

        Each label gets a cluster of that name. The first labels also set the level of all other clusters, unless the
        user has cut or edited them; later ones change only the clusters that they fall in.

        Args:
            x: (N, D) rows, or None on a rank that has none.
            labels: (N,) integers or strings. -1, None, NaN and "" mean unknown.
            rows: (N,) numbers by which ``doubtful_labels`` names the rows. The default is their positions.
            process_group: its ranks each pass their own rows, and all end with the same clusters.
        """
        self._fitted()
        group = self._group(process_group)
        self._check_ranks(group)
        texts = _checked_texts(x, [] if labels is None else labels, group, may_be_blank=False)
        with self._undone_on_error():
            self._take_labels(x, texts, rows, group)
        return self

    def doubtful_labels(self) -> Any:
        """A ``pyarrow.Table`` of the known labels that disagree with their neighbours', clearest first.

        It has the ``row``, its ``label``, the ``suggested`` one, and the ``support``: the share of the labels round
        the row that agree with its own.
        """
        clustering = self._clusters()
        return steering.doubts(clustering.state.known, clustering.hierarchy, row_counts(self.posterior))

    @eager
    def _take_labels(self, data: Any, texts: np.ndarray, rows: Any, group: Group) -> None:
        is_known = texts != ""
        with group.together(), torch.no_grad():
            numbers = np.arange(len(texts)) if rows is None else np.asarray(rows, np.int64)
            if numbers.shape != texts.shape:
                raise DataError(f"rows has the shape {numbers.shape}, but there are {len(texts)} labels")
            x = self._labelled_rows(data, is_known)
            components = [] if x is None else self._components_of(x).tolist()
        shards = group.gather_json([components, texts[is_known].tolist(), numbers[is_known].tolist(), len(texts)])
        positions, labels, places = (list(chain.from_iterable(shard[field] for shard in shards)) for field in range(3))
        n_new = len(labels)
        if not n_new:
            return
        ranks = np.repeat(np.arange(group.size), [len(shard[0]) for shard in shards])
        starts = np.cumsum([0, *(shard[3] for shard in shards)])[ranks] * (rows is None)

        known = self._kept.known.plus(np.array(positions), labels, np.array(places) + starts)
        classes = known.classes()[1][-n_new:]
        divided = self._divide_shared(np.array(positions), classes, x, ranks == group.rank, group)
        state = of_first_rank(self._clusters().state, group)
        known = state.known.plus(divided, labels, np.array(places) + starts)
        state = self._clusters().with_labels(state.but(known=known), n_new)
        self._keep(of_first_rank(state, group))
        lost = sorted({known.names[code] for code in known.codes[-n_new:]} - set(self.cluster_names))
        if lost:
            warnings.warn(
                f"label {listed(lost)} got no cluster, since its rows lie among those of other labels; "
                "see doubtful_labels(), or label more of its rows",
                stacklevel=4,
            )

    def _divide_shared(
        self, components: np.ndarray, classes: np.ndarray, x: Tensor | None, is_here: np.ndarray, group: Group
    ) -> np.ndarray:
        """Divide the components that classes share, and return the labelled rows' (M,) components after that.

        ``x`` has the rows that the (M,) mask ``is_here`` names. The others are on other ranks.
        """
        crowded = dividing.crowded_out(components, classes)
        if crowded is None:
            return components
        turnover = self._turnover
        with torch.inference_mode(False), torch.no_grad(), self._keeping_clusters(group):
            while crowded is not None:
                position, label = crowded
                leaving = (components == position) & (classes == label)
                staying = (components == position) & ~leaving
                sides = torch.stack([self._statistics_of(x, side[is_here]) for side in (staying, leaving)])
                dividing.divide(self.posterior, position, group.reduce(sides))
                components = np.where(leaving, self.posterior.size - 1, components)
                crowded = dividing.crowded_out(components, classes)
            engine_for(self.posterior).take_over(self.posterior, draws.generator(int(self.posterior.seed)))
        self._turnover = turnover
        self._stamp()
        return components

    def _statistics_of(self, x: Tensor | None, mask: np.ndarray) -> Tensor:
        """The (S,) sum over the rows that an (N,) mask names."""
        posterior = self.posterior
        if x is None or not mask.any():
            return torch.zeros_like(posterior.statistics[0])

        def summed(block: Tensor) -> Tensor:
            ones = posterior.statistics.new_ones(block.shape[0])
            return posterior.statistics_of(posterior.family.encode(block), ones, ones.long() - 1, 1)

        chosen = sparse.take(x, torch.as_tensor(np.flatnonzero(mask), device=x.device))
        return self._by_block(chosen.double(), summed, 1).sum(0).to(posterior.device)

    def _labelled_rows(self, data: Any, is_known: np.ndarray) -> Tensor | None:
        """The rows that an (N,) mask names, if there are N rows. Large data is read a block at a time."""
        taken = []
        start = 0
        options = self._read_options(self._layout, int(self.posterior.width))
        batches = () if data is None else open_data(data, options).source(self.posterior.check).blocks(_BLOCK_ROWS)
        for batch in batches:
            stop = start + batch.x.shape[0]
            places = np.flatnonzero(is_known[start:stop])
            if len(places):
                taken.append(sparse.take(batch.x, torch.as_tensor(places, device=batch.x.device)))
            start = stop
        if start != len(is_known):
            raise DataError(f"there are {len(is_known)} known_labels for {start} rows; give -1 or None for the unknown")
        return sparse.stack(taken) if taken else None

    def _components_of(self, x: Tensor) -> Tensor:
        """The position of each of (N, D) rows' likeliest component: (N,)."""
        raise NotImplementedError


def _checked_texts(data: Any, labels: Any, group: Group, *, may_be_blank: bool) -> np.ndarray:
    """The labels as strings. What can be refused before any row is learned from is refused here."""
    with group.together():
        texts = label_texts(labels)
        if isinstance(data, Iterator) or not keeps_order(data):
            raise DataError("known_labels needs rows that can be read again in their order; use add_known_labels later")
        shape: Any = getattr(data, "shape", ())
        if len(shape) == 2 and shape[0] != len(texts):
            raise DataError(f"there are {len(texts)} known_labels for {shape[0]} rows; give -1 or None for the unknown")
    if not may_be_blank and not group.reduce(torch.tensor(np.count_nonzero(texts != ""))):
        raise DataError('every one of the known_labels is unknown (-1, None, NaN or ""); label some rows, or give none')
    return texts
