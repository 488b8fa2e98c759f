"""What reports and monitors need from a model. They know the models only through this file."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

from torch import Tensor

from torchbnp._source import Source
from torchbnp.families.base import Family
from torchbnp.inference.job import Inference
from torchbnp.inference.mcmc.results import Trace
from torchbnp.io.dataset import Dataset
from torchbnp.io.layout import Layout
from torchbnp.io.tables import ReadOptions

Noun = Literal["cluster", "topic", "feature"]
Namer = Callable[[list[str], list[str]], str | None]  # from a cluster's keywords and examples


class Assignment(NamedTuple):
    """What ``assign`` returns for N rows. A field that a model does not have is None."""

    cluster: Tensor  # (N,) the cluster, the main topic, or the strongest feature and -1 for none
    cluster_id: Tensor | None = None  # (N,) its lasting id
    probability: Tensor | None = None  # (N,) of that cluster, or that topic's share
    log_density: Tensor | None = None  # (N,)
    outlier: Tensor | None = None  # (N,) booleans
    component: Tensor | None = None  # (N,) the likeliest of that cluster's components
    amounts: Tensor | None = None  # (N, K) each topic's share, or how often each feature is used
    novelty: Tensor | None = None  # (N,) the share of ordinary rows that are more typical


class Clustering(Protocol):
    """A model whose K components are grouped into clusters by a tree, as ``DPMixture`` documents."""

    @property
    def n_clusters(self) -> int: ...

    @property
    def cluster_ids(self) -> Tensor: ...

    @property
    def cluster_names(self) -> list[str | None]: ...

    @property
    def component_clusters(self) -> Tensor: ...

    @property
    def levels(self) -> list[int]: ...

    @property
    def joins(self) -> Tensor: ...

    def component_clusters_at(self, n_clusters: int) -> Tensor: ...


class ModelView(NamedTuple):
    """What a report needs beyond a model's public members. It holds until the model next changes."""

    kind: str  # the model's name in files, which a user's subclass keeps
    noun: Noun  # what the model finds
    layout: Layout  # the names and categories of the columns that were learned from
    width: int  # the number of those columns, D
    family: Family  # the fitted one
    read_options: ReadOptions  # what the model asks of the readers
    passes: int | None  # how often the last fit read each row; None after partial_fit or loading
    could_read_again: bool  # whether that fit was on one process, from data that can be read twice
    read_rows: Callable[[Any], Tensor]  # any data as (N, D) rows that the fitted model can take
    open_data: Callable[[Any], Dataset]  # any data, by the fitted model's columns
    rows_of: Callable[[Dataset], Source]  # its rows, to be read in blocks
    held_out: Callable[[Tensor], float]  # the mean log density by which held-out rows are judged
    profiles: Callable[[], Tensor]  # (K, D) the components' means, the topics or the features
    vocabulary: list[str] | None = None
    top_words: Callable[[int], list[list[str]]] | None = None  # if the noun is "topic"
    impute: Callable[[Tensor], Tensor] | None = None  # if NaN stands for an unobserved cell
    # From the (K,) labels of the components and each cluster's mean probability, to about the Jaccard overlap
    # that each cluster would have with its best match in another fit. It grows a few trees, so call it once.
    stability: Callable[[Tensor, Tensor], Tensor] | None = None
    clustering: Clustering | None = None  # without it, each component stands alone


class Reportable(Protocol):
    """The public members that every model has, as ``Model`` documents them."""

    @property
    def n_components(self) -> int: ...

    @property
    def n_seen(self) -> int: ...

    @property
    def counts(self) -> Tensor: ...

    @property
    def component_ids(self) -> Tensor: ...

    @property
    def grouped(self) -> bool: ...

    @property
    def inference(self) -> Inference: ...

    @property
    def trace(self) -> Trace | None: ...

    @property
    def assign(self) -> Callable[..., Assignment]:
        """Takes (N, D) rows, and after them their group ids if the model is ``grouped``."""

    def report_view(self) -> ModelView:
        """Costs nothing, and works on a model that is unfitted or in the middle of a fit."""
