"""The hierarchical Dirichlet process: topics of documents, or clusters that groups of rows share."""

import copy
import json
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchbnp._checks import whole
from torchbnp._source import Source
from torchbnp._state import Tensors
from torchbnp.distributed.group import Group, tensor_text, text_tensor
from torchbnp.errors import DataError
from torchbnp.families import traits
from torchbnp.families.base import Family, Sample
from torchbnp.families.choice import choose_gaussian
from torchbnp.families.gaussian import Gaussian
from torchbnp.families.multinomial import Multinomial
from torchbnp.inference.callback import Callback, Listeners
from torchbnp.inference.job import Inference, Job
from torchbnp.inference.mcmc.samplers import HybridGibbs
from torchbnp.inference.variational.streaming import StreamingVI
from torchbnp.inference.variational.topics.learner import completion
from torchbnp.io.batches import keeps_order
from torchbnp.io.dataset import Annotations, Dataset
from torchbnp.io.groups import group_codes
from torchbnp.io.layout import Layout, is_numbering
from torchbnp.io.sources import Check
from torchbnp.io.tables import ReadOptions
from torchbnp.kernels import blocks, draws, sparse
from torchbnp.models.components import ComponentModel
from torchbnp.posterior.hierarchical import Grouped, Topics
from torchbnp.priors.hierarchical import Hierarchical
from torchbnp.report.protocol import Assignment, ModelView


class HDP(ComponentModel[Any]):
    """Components that all groups share, in proportions that each group has to itself.

    Args:
        likelihood: "auto" is ``Multinomial()`` for documents, and a Gaussian family with ``group_ids``.
        alpha: how closely a group's proportions follow the overall ones.
        gamma: larger values favour more components overall. Left out, each of the two is learned from documents,
            and is 1 with ``group_ids``.
        vocabulary: a word for each column, or the path of a file with one a line. It is saved with the model.
            Without one, it comes from the header of the counts, or is made from the texts.
        inference: the algorithm that ``fit`` uses by default, and the settings of ``partial_fit``.
    """

    _kind = "HDP"

    def __init__(
        self,
        likelihood: Family | str = "auto",
        alpha: float | None = None,
        gamma: float | None = None,
        *,
        vocabulary: Sequence[str] | str | os.PathLike[str] | None = None,
        inference: Inference | str | None = None,
    ):
        self.__dict__.update(alpha=alpha, gamma=gamma, _grouped=False)
        super().__init__(likelihood, inference)
        if isinstance(vocabulary, str | os.PathLike):
            from torchbnp.io.counts import read_vocabulary

            vocabulary = read_vocabulary(vocabulary)
        self.vocabulary = None if vocabulary is None else [str(word) for word in vocabulary]

    @property
    def alpha(self) -> float:
        """The groups' concentration: as given, or else as learned."""
        given = self.__dict__["alpha"]
        return float(self.posterior.process.within) if given is None else given

    @alpha.setter
    def alpha(self, value: float | None) -> None:
        self.__dict__["alpha"] = value

    @property
    def gamma(self) -> float:
        """The overall concentration: as given, or else as learned."""
        given = self.__dict__["gamma"]
        return self.posterior.process.alpha if given is None else given

    @gamma.setter
    def gamma(self, value: float | None) -> None:
        self.__dict__["gamma"] = value

    @property
    def vocabulary(self) -> list[str] | None:
        """A word for each column: as given, or else from the header of the counts or from the texts."""
        if self._vocabulary is not None or self._grouped or is_numbering(self._layout.names or ()):
            return self._vocabulary
        return self._layout.names

    @vocabulary.setter
    def vocabulary(self, words: list[str] | None) -> None:
        self._vocabulary = words

    def _read_options(self, expected: Layout | None = None, width: int = 0) -> ReadOptions:
        options = super()._read_options(expected, width)
        if self._grouped:
            return options
        return replace(options, counts=True, documents=True, vocabulary=self._vocabulary)

    def _prior_settings(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in ("alpha", "gamma", "_grouped")}

    def _blank(self, family: Family) -> Topics | Grouped:
        return self._empty_posterior(family, self._grouped)

    def _empty_posterior(self, family: Family, grouped: bool) -> Topics | Grouped:
        given = self._prior_settings()
        process = Hierarchical(given["alpha"], given["gamma"])
        return Grouped(family, process) if grouped else Topics(family, process)

    def _first_family(self, grouped: bool) -> Family:
        """The family before any rows have been seen."""
        if not isinstance(self._template, str):
            return copy.deepcopy(self._template)
        return Gaussian() if grouped else Multinomial()

    def _choose_family(self, sample: Sample | None) -> Family:
        if sample is not None and not self._grouped:
            self._check_documents(sample)
        elif sample is not None and isinstance(self._template, str):
            return choose_gaussian(sample)
        return self._first_family(self._grouped)

    def _check_documents(self, sample: Sample) -> None:
        template = self._template
        if not isinstance(template, str) and not traits.models_words(template):
            raise ValueError(f"the likelihood {type(template).__name__} needs group_ids; documents are Multinomial")
        width = sample.x.shape[1]
        if self.vocabulary is not None and len(self.vocabulary) != width:
            raise DataError(f"the vocabulary has {len(self.vocabulary)} words, but the counts have {width} columns")
        if not sample.total(sparse.row_sums(sample.x).sum()):
            raise DataError("the first documents are all empty, so there are no words to learn from")

    def fit(
        self,
        data: Any,
        inference: Inference | str | None = None,
        *,
        group_ids: Any = None,
        sample_weight: Any = None,
        seed: int | None = None,
        process_group: ProcessGroup | Group | None = None,
        callbacks: Iterable[Callback | Callable[..., None]] = (),
        progress: bool | None = None,
    ) -> Self:
        """Learn from texts or (documents, V) counts, or from (N, D) rows with (N,) ``group_ids``.

        Rows with ``group_ids`` are fitted by ``HybridGibbs``, and each group must lie on one rank. The other arguments
        are those of ``DPMixture.fit``.
        """
        if group_ids is not None and not keeps_order(data):
            raise DataError("group_ids are in the dataset's order, but this DataLoader shuffles; use shuffle=False")
        annotations = Annotations(sample_weight, group_ids)
        with self._undone_on_error():
            self._grouped = data.grouped if isinstance(data, Dataset) else group_ids is not None
            if self._grouped and inference is None and not isinstance(self._default, HybridGibbs):
                inference = "hybrid"
            return self._fit(data, annotations, inference, seed, process_group, callbacks, progress)

    def row_check(self, data: Dataset) -> Check:
        self._check_columns(data.layout)
        return self._empty_posterior(self._first_family(data.grouped), data.grouped).check

    def _update(self, source: Source, group: Group) -> None:
        if self._grouped:
            raise ValueError("partial_fit serves documents; an HDP with group_ids is fitted again with fit")
        super()._update(source, group)

    def _begin(self, source: Source, group: Group, seed: int | None, *, continuing: bool = False) -> Job:
        if self._grouped and not isinstance(self._inference, HybridGibbs):
            raise ValueError(f"{type(self._inference).__name__} does not serve the HDP with groups; use HybridGibbs")
        return super()._begin(source, group, seed, continuing=continuing)

    def _learn(self, job: Job, listeners: Listeners | None = None) -> None:
        if isinstance(job.posterior, Topics) and isinstance(self._inference, StreamingVI):
            job.posterior.reopen()
        super()._learn(job, listeners)

    def _documents(self) -> Topics:
        if self._grouped:
            raise ValueError("this HDP was fitted with group_ids, not to documents; see means and transform")
        return self._fitted()

    @property
    def elbo(self) -> float:
        """The variational bound on the log probability of the documents' tokens."""
        return self._documents().elbo()

    @property
    def counts(self) -> Tensor:
        """The tokens, or the rows, in each component: (K,)."""
        return super().counts if self._grouped else self._fitted().tokens

    @property
    def weights(self) -> Tensor:
        """Each component's share of ``counts``: (K,)."""
        return self.counts / self.counts.sum()

    @property
    def topics(self) -> Tensor:
        """Each topic's probability of each word: (K, V)."""
        return self._documents().family.means(self.posterior.statistics)

    def top_words(self, n: int = 10) -> list[list[str]]:
        """Each topic's ``n`` likeliest words, or with no vocabulary their column numbers as text."""
        best = self.topics.topk(min(whole("n", n), int(self.posterior.width))).indices.tolist()
        words = self.vocabulary
        if words is None:
            return [[str(column) for column in topic] for topic in best]
        return [[words[column] for column in topic] for topic in best]

    def _explain_groups(self, x: Any, group_ids: Any) -> tuple[Tensor, Tensor]:
        """The groups' (groups, K) proportions, and the rows' (N, K) responsibilities."""
        if group_ids is None:
            raise ValueError("this HDP was fitted with group_ids, so they are needed here too")
        posterior = self._fitted()
        rows = self._checked(x)
        groups, _ = group_codes(group_ids, rows.shape[0])
        encoded = posterior.family.encode(rows.to(posterior.device))
        proportions, shares = posterior.explain(encoded, groups.to(posterior.device), int(groups.max()) + 1)
        return proportions.to(rows.device), shares.to(rows.device)

    def transform(self, x: Any, group_ids: Any = None) -> Tensor:
        """The proportions of each document, (documents, K), or of each group in sorted order, (groups, K)."""
        if self._grouped:
            return self._explain_groups(x, group_ids)[0]
        return self._by_block(x, self._documents().proportions, 8 * self.n_components)

    def forward(self, x: Any, group_ids: Any = None) -> Tensor:
        """The same as ``transform``."""
        return self.transform(x, group_ids)

    def predict_proba(self, x: Any, group_ids: Any = None) -> Tensor:
        """Each document's proportions, or each row's responsibilities given its group's other rows: (N, K)."""
        return self._explain_groups(x, group_ids)[1] if self._grouped else self.transform(x)

    def predict(self, x: Any, group_ids: Any = None) -> Tensor:
        """Each document's main topic, or each row's likeliest component: (N,)."""
        return self.predict_proba(x, group_ids).argmax(1)

    def assign(self, x: Any, group_ids: Any = None) -> Assignment:
        """As for mixtures. Rows of groups that come without ``group_ids`` are taken as from a new group each."""
        posterior = self._fitted()
        shares = density = None
        if self._grouped:
            joint = self._by_block(x, lambda rows: posterior.log_joint(posterior.family.encode(rows)), posterior.size)
            shares = joint[:, :-1].softmax(1)
            density = joint.logsumexp(1)
        if shares is None or group_ids is not None:
            shares = self.predict_proba(x, group_ids)
        best, label = shares.max(1)
        ids = self.component_ids.to(label.device)[label]
        return Assignment(label, ids, best, density, amounts=None if self._grouped else shares)

    def perplexity(self, observed: Any, scored: Any) -> float:
        """Document completion: the perplexity of ``scored`` counts, with proportions from ``observed`` ones."""
        posterior = self._documents()
        observed = self._checked(observed).to(posterior.device)
        scored = self._checked(scored).to(posterior.device)
        if observed.shape != scored.shape:
            raise DataError(f"observed has {observed.shape[0]} documents, but scored has {scored.shape[0]}")
        tokens = sparse.row_sums(scored).sum()
        if not tokens:
            raise DataError("the scored documents are all empty")
        total = tokens.new_zeros((), dtype=torch.float64)
        for block in blocks.slices(scored.shape[0], 4 * posterior.size):
            total += posterior.log_completion(sparse.take(observed, block), sparse.take(scored, block)).sum()
        return float((-total / tokens).exp())

    def report_view(self) -> ModelView:
        view = super().report_view()._replace(vocabulary=self.vocabulary)
        if self._grouped:
            return view
        return view._replace(noun="topic", top_words=self.top_words)

    def _density(self, posterior: Any, x: Any) -> Tensor:
        if not self._grouped:
            raise ValueError("documents have no density of their own here; use perplexity")
        return super()._density(posterior, x)

    def _held_out(self, x: Tensor) -> float:
        if self._grouped:
            return super()._held_out(x)
        return completion(self.posterior, self._checked(x).to(self.posterior.device), draws.generator(0))

    def _extras(self) -> Tensors:
        return {**super()._extras(), "vocabulary": text_tensor(json.dumps(self._vocabulary))}

    def _take_extras(self, extras: Tensors) -> None:
        super()._take_extras(extras)
        self.vocabulary = json.loads(tensor_text(extras["vocabulary"]))
