"""Text as counts of words, by scikit-learn's tokeniser and its English stop words."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchbnp.errors import DataError
from torchbnp.io.arrays import as_tensor
from torchbnp.io.extras import extra
from torchbnp.io.tables import ReadOptions, Schema, Table
from torchbnp.io.views import View
from torchbnp.kernels import sparse

MAX_WORDS = 20_000
_DOCUMENTS_TO_PRUNE = 100  # among fewer, a word that only one of them has may still matter
_BLOCK_ROWS = 4096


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
        return [read_document(value, self._encoding) if isinstance(value, Path) else value for value in values]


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

    def __init__(self, base: Table, vocabulary: Sequence[str] | None):
        vectorizer = extra("sklearn.feature_extraction.text", "sklearn", "counting words").CountVectorizer
        rows = base.schema.n_rows
        notes = list(base.schema.notes)

        def documents() -> Iterator[str]:
            for start in range(0, rows, _BLOCK_ROWS):
                yield from base.column("text", start, min(start + _BLOCK_ROWS, rows))

        if vocabulary is not None:
            counts = vectorizer(vocabulary=list(vocabulary)).transform(documents())
        else:
            counter = vectorizer(
                stop_words="english",
                token_pattern=r"\b(?!\d+\b)\w\w+\b",
                min_df=2 if rows >= _DOCUMENTS_TO_PRUNE else 1,
                max_features=MAX_WORDS,
            )
            try:
                counts = counter.fit_transform(documents())
            except ValueError as error:
                if isinstance(error, DataError | UnicodeError):
                    raise
                raise DataError(f"{base.name} has no words to learn from: {error}") from error
            vocabulary = counter.get_feature_names_out().tolist()
        empty = int((counts.getnnz(1) == 0).sum())
        if empty:
            notes.append(f"{empty:,} of the {rows:,} documents hold no word of the vocabulary")
        self._counts = as_tensor(counts.astype(np.float64))
        words = list(vocabulary or ())
        changes: dict[str, Any] = {"names": words, "sources": None, "text": base.schema.roles["text"], "notes": notes}
        super().__init__(base, replace(base.schema, n_columns=len(words), sparse=True, **changes))

    def _read(self, start: int, stop: int) -> Any:
        return sparse.take(self._counts, slice(start, stop))
