"""Tables of documents, and the counts of their words."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchbnp.errors import DataError
from torchbnp.io.arrays import as_tensor
from torchbnp.io.tables import LATEST_RULES, ReadOptions, Schema, Table
from torchbnp.io.views import View
from torchbnp.kernels import sparse


class Texts(Table):
    """Documents and no numbers. ``columns`` has the "text", or the files that hold it, and may have other roles."""

    def __init__(self, name: str, columns: dict[str, Sequence[Any]], encoding: str | None = None):
        self.name = name
        self._columns = columns
        self._encoding = encoding
        labels = {"id": "file", "label": "folder", "text": "text"}
        self.schema = Schema(len(columns["text"]), 0, roles={role: labels[role] for role in columns})

    def _read(self, start: int, stop: int) -> Any:
        return np.zeros((stop - start, 0))

    def column(self, role: str, start: int, stop: int) -> list[str]:
        values = self._columns[role][start:stop]
        return [value if isinstance(value, str) else read_document(value, self._encoding) for value in values]


def read_document(path: Path, encoding: str | None) -> str:
    from torchbnp.io.dialect import encoding_of

    try:
        encoding = encoding or encoding_of(str(path), path, [])
    except DataError:
        encoding = "utf-8"  # a stray byte costs one word
    return path.read_text(encoding, errors="replace")


def is_prose(path: Path, encoding: str | None) -> bool:
    """Whether a text file starts with words, rather than with a table of numbers."""
    with path.open("rb") as file:
        start = file.read(8192)
    text = start.decode(encoding or ("utf-16" if b"\0" in start else "utf-8"), errors="ignore")
    lines = [line for line in text.splitlines() if line.strip()]
    if len(lines) > 1 and min(line.count("\t") for line in lines[:-1]) > 0:
        return False
    body = "".join(lines[1:] or lines)
    return sum(map(str.isalpha, body)) > 3 * sum(map(str.isdigit, body)) and (len(lines) > 1 or " " in body)


def holds_documents(path: Path, options: ReadOptions) -> bool:
    """Whether a .txt file is prose to this model. To a mixture a table with any numbers is a table."""
    from torchbnp.io.text import read_text

    if not options.takes_texts or not is_prose(path, options.encoding):
        return False
    if options.documents or options.expected is not None:
        return True
    try:
        read_text(str(path), path, replace(options, encoder=None))
    except DataError:
        return True
    return False


def from_strings(name: str, values: Iterable[Any], options: ReadOptions) -> Table:
    """One document a string. Anything else among them is a blank one."""
    # Half of a surrogate pair, as is left of a cut emoji, is no text to any library.
    texts = [value.encode(errors="replace").decode() if isinstance(value, str) else "" for value in values]
    if options.encoder is not None and options.expected is None:
        first = texts[:100]
        if all(os.path.isfile(text) for text in first):
            raise DataError(f"{name} is a list of files; pass their folder or a glob, or else the texts themselves")
        if any(map(str.strip, first)) and not any(map(str.isalpha, "".join(texts[:10_000]))):
            raise DataError(f"{name} holds strings without a letter, such as {max(first)!r}; convert them to numbers")
    return Texts(name, {"text": texts})


def as_rows(table: Table, options: ReadOptions) -> Table:
    """A table that has only texts, as what the model learns from: their vectors, or the counts of their words."""
    if options.encoder is not None:
        from torchbnp.io.embedded import Embedded

        return Embedded(table, options)
    expected = options.expected
    vocabulary = options.vocabulary or (expected and expected.names) or None
    if expected is not None and vocabulary is None:
        raise DataError(f"{table.name} holds text, but the model was fitted to counts that had no vocabulary")
    return Counted(table, vocabulary, options.rules)


def read_folder(name: str, files: Sequence[Path], root: Path, options: ReadOptions) -> Table:
    """One document a file. Subfolders are taken as labels."""
    paths = [path.relative_to(root) for path in files]
    columns: dict[str, Sequence[Any]] = {"text": files, "id": [path.as_posix() for path in paths]}
    if len({path.parent for path in paths}) > 1:
        columns["label"] = [path.parent.as_posix() for path in paths]
    return Texts(name, columns, options.encoding)


def read_lines(name: str, path: Path, options: ReadOptions) -> Table:
    """One document a line."""
    table = Texts(name, {"text": read_document(path, options.encoding).rstrip("\n").split("\n")})
    table.schema.notes.append("each line is taken as a document")
    return table


class Counted(View):
    """The words of the text column of ``base``, as sparse counts. Without ``vocabulary``, one is made from them."""

    def __init__(self, base: Table, vocabulary: Sequence[str] | None, rules: int = LATEST_RULES):
        from torchbnp.io.word_counts import count_words

        counts, vocabulary = count_words(base, vocabulary, rules)
        notes = list(base.schema.notes)
        empty = int((np.diff(counts.indptr) == 0).sum())
        if empty:
            notes.append(f"{empty:,} of the {base.schema.n_rows:,} documents hold no word of the vocabulary")
        self._counts = as_tensor(counts.astype(np.float64))
        words = list(vocabulary)
        changes: dict[str, Any] = {"names": words, "sources": None, "text": base.schema.roles["text"], "notes": notes}
        super().__init__(base, replace(base.schema, n_columns=len(words), sparse=True, **changes))

    def _read(self, start: int, stop: int) -> Any:
        return sparse.take(self._counts, slice(start, stop))
