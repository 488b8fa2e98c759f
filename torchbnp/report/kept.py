"""The few rows that are worth showing, out of any number."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch

from torchbnp._state import Tensors
from torchbnp.distributed.group import tensor_text, text_tensor

_CHARACTERS = 600  # of each text are kept


def _places_within_keys(sorted_keys: np.ndarray) -> np.ndarray:
    """For each entry, how many of the same key come before it."""
    return np.arange(len(sorted_keys)) - np.searchsorted(sorted_keys, sorted_keys)


def ranked(keys: np.ndarray, scores: np.ndarray, most: int) -> np.ndarray:
    """The indices of each key's ``most`` highest scores, by key and then best first. The first wins a tie."""
    order = np.lexsort((-scores, keys))
    return order[_places_within_keys(keys[order]) < most]


class KeptRows(NamedTuple):
    """Some of the data's rows."""

    numbers: np.ndarray  # (n,) their places in the input
    components: np.ndarray  # (n,) which say where they belong at every level; -1 for nowhere
    ids: np.ndarray  # (n,) strings, empty where there are none
    texts: np.ndarray  # (n,) likewise
    values: np.ndarray  # (n, d)
    probabilities: np.ndarray  # (n,) of their clusters, or NaN
    copied: np.ndarray  # (n, c) strings from the columns that the user keeps

    @classmethod
    def empty(cls) -> "KeptRows":
        integers = np.zeros(0, np.int64)
        strings = np.zeros(0, object)
        return cls(integers, integers, strings, strings, np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0), object))

    @classmethod
    def joined(cls, parts: Sequence["KeptRows"]) -> "KeptRows":
        # The values of an empty part may have another width.
        parts = [part for part in parts if len(part.numbers)] or parts[:1]
        return cls(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    def take(self, indices: np.ndarray) -> "KeptRows":
        return KeptRows(*(field[indices] for field in self))

    def shortened(self) -> "KeptRows":
        return self._replace(texts=_starts(self.texts), copied=_starts(self.copied))

    def bare(self) -> "KeptRows":
        """With only what finds a row and its cluster."""
        blanks = np.full(len(self.numbers), "", object)
        return self._replace(texts=blanks, values=self.values[:, :0], copied=self.copied[:, :0])


def _starts(texts: np.ndarray) -> np.ndarray:
    starts = pc.utf8_slice_codeunits(pa.array(texts.ravel(), pa.string()), 0, _CHARACTERS)
    return starts.to_numpy(zero_copy_only=False).reshape(texts.shape)


class BestRows:
    """For each of ``n_keys`` keys, the ``most`` rows that score highest.

    Copies of a row score alike, so of rows with one key and one score only the first is kept.
    """

    def __init__(self, n_keys: int, most: int):
        self._most = most
        self._floors = np.full(n_keys, -np.inf)  # the score that a row needs once its key is full
        self.keys = np.zeros(0, np.int64)
        self.scores = np.zeros(0)
        self.rows = KeptRows.empty()

    def offer(self, keys: np.ndarray, scores: np.ndarray, rows: KeptRows, indices: np.ndarray) -> None:
        """Consider the ``rows`` at these (n,) ``indices``, with their (n,) ``keys`` and ``scores``."""
        contenders = np.flatnonzero(scores >= self._floors[keys])
        if not len(contenders):
            return
        n_old = len(self.keys)
        indices = indices[contenders]
        keys = np.concatenate([self.keys, keys[contenders]])
        scores = np.concatenate([self.scores, scores[contenders]])
        numbers = np.concatenate([self.rows.numbers, rows.numbers[indices]])

        order = np.lexsort((numbers, -scores, keys))
        differs = (np.diff(keys[order]) != 0) | (np.diff(scores[order]) != 0)
        order = order[np.r_[True, differs]]
        places = _places_within_keys(keys[order])
        last = order[places == self._most - 1]
        self._floors[keys[last]] = scores[last]

        winners = np.sort(order[places < self._most])
        old_rows = self.rows.take(winners[winners < n_old])
        new_rows = rows.take(indices[winners[winners >= n_old] - n_old])
        self.rows = KeptRows.joined([old_rows, new_rows.shortened()])
        self.keys = keys[winners]
        self.scores = scores[winners]

    def best_first(self) -> KeptRows:
        return self.rows.take(np.argsort(-self.scores))

    def message(self) -> Tensors:
        strings = json.dumps([self.rows.ids.tolist(), self.rows.texts.tolist(), self.rows.copied.tolist()])
        return {
            "strings": text_tensor(strings),
            "keys": torch.from_numpy(self.keys),
            "scores": torch.from_numpy(self.scores),
            "numbers": torch.from_numpy(self.rows.numbers),
            "components": torch.from_numpy(self.rows.components),
            "values": torch.from_numpy(self.rows.values),
            "probabilities": torch.from_numpy(self.rows.probabilities),
        }

    def absorb(self, message: Tensors, first_row: int) -> None:
        """Add another rank's ``message``, whose rows are numbered from ``first_row`` here."""
        ids, texts, copied = json.loads(tensor_text(message["strings"]))
        rows = KeptRows(
            numbers=message["numbers"].numpy() + first_row,
            components=message["components"].numpy(),
            ids=np.array(ids, object),
            texts=np.array(texts, object),
            values=message["values"].numpy(),
            probabilities=message["probabilities"].numpy(),
            copied=np.array(copied, object),
        )
        self.offer(message["keys"].numpy(), message["scores"].numpy(), rows, np.arange(len(ids)))
