"""Readers of sparse counts: Matrix Market and UCI docword files, and their vocabularies."""

import os
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from torchbnp.errors import DataError
from torchbnp.io.tables import ArrayTable, ReadOptions, Table


def read_matrix_market(name: str, path: Path, options: ReadOptions) -> Table:
    # By its path: given an open file that is damaged, SciPy's reader aborts the whole process.
    return ArrayTable(name, scipy.sparse.csr_matrix(scipy.io.mmread(str(path))))


def is_docword(path: Path) -> bool:
    """Whether the file starts with three lines of one whole number, and then one of three numbers."""
    with path.open("rb") as file:
        lines = [file.readline(200).removeprefix(b"\xef\xbb\xbf").split() for _ in range(4)]
    return [len(line) for line in lines] == [1, 1, 1, 3] and all(line[0].isdigit() for line in lines)


def read_docword(name: str, path: Path, options: ReadOptions) -> Table:
    with path.open(encoding="utf-8-sig") as file:
        documents, words, declared = (int(file.readline()) for _ in range(3))
        entries = np.loadtxt(file, ndmin=2)
    if len(entries) != declared:
        raise DataError(f"{name} declares {declared} entries but holds {len(entries)}; it may be cut short")
    places = entries[:, :2]
    if (bad := ((places < 1) | (places > [documents, words]) | (places % 1 != 0)).any(1)).any():
        raise DataError(f"{name}: line {int(bad.argmax()) + 4} is outside its {documents} documents and {words} words")
    return ArrayTable(
        name, scipy.sparse.csr_matrix((entries[:, 2], tuple(places.T.astype(np.int64) - 1)), (documents, words))
    )


def read_vocabulary(path: str | os.PathLike[str]) -> list[str]:
    """One word a line."""
    return [line.strip() for line in Path(path).read_text(encoding="utf-8-sig").rstrip("\r\n").split("\n")]
