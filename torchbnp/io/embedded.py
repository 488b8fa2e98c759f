"""A table's texts as vectors, which are made once and kept in a temporary file."""

import hashlib
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchbnp._checks import warn
from torchbnp.distributed.group import Group
from torchbnp.errors import DataError
from torchbnp.io import encoders
from torchbnp.io.binary import Scratch
from torchbnp.io.tables import ReadOptions, Table
from torchbnp.io.views import View

_SAMPLE_PLACES = 8  # from which the language is judged
_SAMPLE_ROWS = 64  # at each
_QUIET_SECONDS = 0.5  # before a progress bar appears that nobody asked for


class Embedded(View):
    """The text column of ``base`` by the encoder that ``options`` names. The first read embeds all of it."""

    def __init__(self, base: Table, options: ReadOptions):
        name = options.encoder or encoders.DEFAULT
        is_first_data = options.expected is None
        self._encoder = encoders.load(name, may_fetch=is_first_data)
        self._progress = options.progress
        self._vectors: Scratch | None = None
        signature = self._encoder.signature
        if options.expected is not None and options.expected.signature is not None:
            signature = options.expected.signature
        if not self._encoder.is_signed(signature):
            raise DataError(f"the encoder {name!r} is not the one that the model was fitted with: its vectors differ")

        digest = hashlib.sha256()
        n_blank = 0
        for start in range(0, base.schema.n_rows, self._encoder.block_rows):
            texts = self._texts(base, start, self._encoder.block_rows)
            digest.update(encoders.digest(texts))
            n_blank += list(map(str.strip, texts)).count("")
        self._digest = digest.hexdigest()
        if is_first_data:
            self._check_texts(base, n_blank)

        notes = list(base.schema.notes)
        if n_blank:
            notes.append(f"{n_blank:,} of the {base.schema.n_rows:,} texts are blank, and all get the same label")
        changes: dict[str, Any] = {"names": None, "sources": None, "signature": signature, "notes": notes}
        schema = replace(base.schema, n_columns=self._encoder.width, text=base.schema.roles["text"], **changes)
        super().__init__(base, schema)

    @staticmethod
    def _texts(table: Table, start: int, count: int) -> list[str]:
        return table.column("text", start, min(start + count, table.schema.n_rows))

    def _check_texts(self, base: Table, n_blank: int) -> None:
        n_rows = base.schema.n_rows
        if n_rows and n_blank == n_rows:
            raise DataError(f"all the texts of {base.name} are blank")
        starts = range(0, n_rows, max(_SAMPLE_ROWS, n_rows // _SAMPLE_PLACES))
        objection = self._encoder.objection([text for at in starts for text in self._texts(base, at, _SAMPLE_ROWS)])
        if objection is not None:
            warn(objection)

    @property
    def is_filled(self) -> bool:
        return self._vectors is not None

    def fill(self, group: Group, shows_bar: bool, step: Callable[[], None] = lambda: None) -> None:
        """Embed the texts, which all ranks of ``group`` have. Each embeds a share, and is sent the rest."""
        n_rows = self.schema.n_rows
        size = self._encoder.block_rows
        if self._progress is None:
            shows_bar = shows_bar and sys.stderr.isatty()
        elif not self._progress:
            shows_bar = False
        delay = 0 if self._progress else _QUIET_SECONDS
        bar = tqdm(desc="embedding", total=n_rows, unit=" texts", disable=not shows_bar, delay=delay)
        vectors = Scratch()
        with bar, vectors.path.open("wb") as file:
            for first in range(0, n_rows, size * group.size):
                start = first + size * group.rank
                block = np.zeros((0, self.schema.n_columns), np.float32)
                with group.together():
                    if start < n_rows:
                        block = self._encoder.embed(self._texts(self.base, start, size))
                for message in group.gather({"x": torch.from_numpy(block)}):
                    file.write(message["x"].cpu().numpy().tobytes())
                    bar.update(len(message["x"]))
                step()
        self._vectors = vectors

    def _read(self, start: int, stop: int) -> Any:
        if self._vectors is None:
            self.fill(Group(), True)
        assert self._vectors is not None
        width = self.schema.n_columns
        rows = max(stop - start, 0)
        values = np.fromfile(self._vectors.path, np.float32, rows * width, offset=4 * start * width)
        return values.reshape(rows, width)

    def fingerprint(self, read: Callable[[int, int], Tensor] | None = None) -> str:
        """Of the texts, since the last digits of their vectors may differ between machines."""
        return self._digest


def embed_together(table: Table, group: Group) -> None:
    """Embed each rank's table now, sharing the work if it is the same on all."""
    waiting = table if isinstance(table, Embedded) and not table.is_filled else None
    digests = set(group.gather_json(waiting and waiting.fingerprint()))
    if waiting is not None and len(digests) == 1:
        waiting.fill(group, group.rank == 0)
        return
    with group.together():
        if waiting is not None:
            waiting.fill(Group(), group.rank == 0, group.pulse.step)
