"""The rows that a user has labelled. Only their labels and components are kept, never their values."""

import json
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch

from torchbnp._state import Tensors
from torchbnp.clusters.flow import Flow, heaviest
from torchbnp.distributed.group import tensor_text, text_tensor
from torchbnp.errors import DataError

_ARRAYS = ("components", "codes", "rows")


class Known(NamedTuple):
    """M labelled rows, in the order in which they were given."""

    components: np.ndarray  # (M,) positions
    codes: np.ndarray  # (M,) places in ``labels``
    rows: np.ndarray  # (M,) the numbers by which the user knows them
    labels: list[str]
    names: list[str]  # of each label's cluster, which the user may have renamed or merged since

    @classmethod
    def blank(cls) -> "Known":
        nothing = np.zeros(0, np.int64)
        return cls(nothing, nothing, nothing, [], [])

    def plus(self, components: np.ndarray, texts: list[str], rows: np.ndarray) -> "Known":
        fresh = sorted(set(texts) - set(self.labels))
        labels = self.labels + fresh
        places = {label: place for place, label in enumerate(labels)}
        codes = np.array([places[text] for text in texts], np.int64)
        arrays = (np.r_[self.components, components], np.r_[self.codes, codes], np.r_[self.rows, rows])
        return Known(*arrays, labels, self.names + fresh)

    def classes(self) -> tuple[list[str], np.ndarray]:
        """The distinct names, and each row's place among them: (M,)."""
        used, rows = np.unique(self.codes, return_inverse=True)
        names, places = np.unique([self.names[code] for code in used], return_inverse=True)
        return names.tolist(), places[rows]

    def renamed(self, old: list[str], new: str) -> "Known":
        return self._replace(names=[new if name in old else name for name in self.names])

    def carried(self, flow: Flow, earlier_size: int) -> "Known":
        """Each row goes where most of its component's rows went, and is forgotten with them."""
        if not len(self.codes):
            return self
        components = heaviest(flow.sources, flow.targets, flow.weights, earlier_size)[0][self.components]
        alive = components >= 0
        return self._replace(components=components[alive], codes=self.codes[alive], rows=self.rows[alive])

    def as_tensors(self) -> Tensors:
        arrays = {f"known.{name}": torch.tensor(getattr(self, name)) for name in _ARRAYS}
        return {**arrays, "known.labels": text_tensor(json.dumps([self.labels, self.names]))}

    @classmethod
    def from_tensors(cls, stored: Tensors) -> "Known":
        if "known.labels" not in stored:
            return cls.blank()
        components, codes, rows = (stored[f"known.{name}"].cpu().numpy() for name in _ARRAYS)
        return cls(components, codes, rows, *json.loads(tensor_text(stored["known.labels"])))


def label_texts(labels: Any) -> np.ndarray:
    """(N,) integers or strings as an array of strings, with "" for -1, None and NaN."""
    if isinstance(labels, torch.Tensor):
        labels = labels.detach().cpu().numpy()
    elif hasattr(labels, "to_pylist"):
        labels = labels.to_pylist()
    # A list that mixes strings with NaN must not have it turned into "nan".
    values = np.asarray(labels, dtype=object if isinstance(labels, list | tuple) else None)
    if values.ndim != 1:
        raise DataError(f"known_labels must have one label for each row; got the shape {values.shape}")
    if values.dtype == object:
        return np.array([_text(value) for value in values], dtype=object)
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([_text(value) for value in distinct.tolist()], dtype=object)[places]


def _text(value: Any) -> str:
    if value is None or type(value).__name__ == "NAType":
        return ""
    if isinstance(value, bytes):
        value = value.decode()
    elif isinstance(value, bool | np.bool_):
        value = str(value)
    elif isinstance(value, Real) and np.isnan(float(value)):
        value = ""
    elif isinstance(value, Real) and float(value).is_integer():
        value = str(int(value))  # type: ignore[call-overload]
    if not isinstance(value, str):
        raise DataError(f"known_labels must be integers or strings; got {value!r}")
    return "" if value.strip() in ("", "-1") else str(value)
