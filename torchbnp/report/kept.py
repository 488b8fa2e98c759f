"""The few rows that are worth showing, out of any number."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchbnp._state import Tensors
from torchbnp.distributed.group import tensor_text, text_tensor

_CHARACTERS = 600


def ranked(keys: np.ndarray, scores: np.ndarray, most: int) -> np.ndarray:
    """The positions of each key's ``most`` highest scores, by key and then best first. Of equal ones the first wins."""
    order = np.lexsort((-scores, keys))
    return order[np.arange(len(order)) - np.searchsorted(keys[order], keys[order]) < most]


class Rows(NamedTuple):
    """Some of the data's rows."""

    numbers: np.ndarray  # (n,) their places in the input
    components: np.ndarray  # (n,) which say where they belong at every level; -1 for nowhere
    ids: np.ndarray  # (n,) strings, empty where there are none
    texts: np.ndarray  # (n,) likewise
    values: np.ndarray  # (n, d)

    def take(self, at: np.ndarray | slice) -> "Rows":
        return Rows(*(field[at] for field in self))

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        parts = [part for part in parts if len(part.numbers)] or parts[:1]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def _shortened(texts: np.ndarray) -> np.ndarray:
    import pyarrow as pa
    import pyarrow.compute as pc

    return pc.utf8_slice_codeunits(pa.array(texts, pa.string()), 0, _CHARACTERS).to_numpy(zero_copy_only=False)


class Best:
    """For each of ``size`` keys, the ``most`` rows that score highest. Of copies, which score alike, only the first."""

    def __init__(self, size: int, most: int):
        self._most, self._floors = most, np.full(size, -np.inf)
        self.keys, self.scores = np.zeros(0, np.int64), np.zeros(0)
        self.rows = Rows(self.keys, self.keys, np.zeros(0, object), np.zeros(0, object), np.zeros((0, 0)))

    def offer(self, keys: np.ndarray, scores: np.ndarray, rows: Rows, at: np.ndarray) -> None:
        """Consider the ``rows`` at these positions, each under its key."""
        if not len(fit := np.flatnonzero(scores >= self._floors[keys])):
            return
        old, keys, scores = len(self.keys), np.r_[self.keys, keys[fit]], np.r_[self.scores, scores[fit]]
        order = np.lexsort((np.r_[self.rows.numbers, rows.numbers[at[fit]]], -scores, keys))
        order = order[np.r_[True, (np.diff(keys[order]) != 0) | (np.diff(scores[order]) != 0)]]
        places = np.arange(len(order)) - np.searchsorted(keys[order], keys[order])
        last, kept = order[places == self._most - 1], np.sort(order[places < self._most])
        self._floors[keys[last]] = scores[last]
        new = rows.take(at[fit[kept[kept >= old] - old]])
        self.rows = Rows.joined([self.rows.take(kept[kept < old]), new._replace(texts=_shortened(new.texts))])
        self.keys, self.scores = keys[kept], scores[kept]

    def in_order(self) -> Rows:
        return self.rows.take(np.argsort(-self.scores))

    def message(self) -> Tensors:
        arrays = {"keys": self.keys, "scores": self.scores, **self.rows._asdict()}
        words = json.dumps([arrays.pop("ids").tolist(), arrays.pop("texts").tolist()])
        return {"words": text_tensor(words), **{name: torch.from_numpy(value) for name, value in arrays.items()}}

    def absorb(self, message: Tensors, first_row: int) -> None:
        ids, texts = (np.array(own, object) for own in json.loads(tensor_text(message["words"])))
        own = {name: value.numpy() for name, value in message.items()}
        rows = Rows(own["numbers"] + first_row, own["components"], ids, texts, own["values"])
        self.offer(own["keys"], own["scores"], rows, np.arange(len(ids)))
