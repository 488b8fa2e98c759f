"""Readers of sparse counts: Matrix Market, UCI docword and LDA-C files, and their vocabularies."""

import os
import re
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from torchbnp.errors import DataError
from torchbnp.io.arrays import SKIP_ADVICE
from torchbnp.io.binary import whole_file
from torchbnp.io.stores import located
from torchbnp.io.tables import ArrayTable, NoRows, ReadOptions, Table
from torchbnp.io.views import select

_LDAC_LINE = re.compile(rb"\s*\d+(\s+\d+:\d+\.?\d*([eE][-+]?\d+)?)*\s*")


def read_matrix_market(name: str, path: Path, options: ReadOptions) -> Table:
    # By its path: given an open file that is damaged, SciPy's reader aborts the whole process.
    return whole_file(name, scipy.sparse.csr_matrix(scipy.io.mmread(str(path))), options)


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
    bad = ((places < 1) | (places > [documents, words]) | (places % 1 != 0)).any(1)
    if bad.any():
        raise DataError(f"{name}: line {int(bad.argmax()) + 4} is outside its {documents} documents and {words} words")
    counts = scipy.sparse.csr_matrix((entries[:, 2], tuple(places.T.astype(np.int64) - 1)), (documents, words))
    return whole_file(name, counts, options)


def is_ldac(path: Path) -> bool:
    with path.open("rb") as file:
        line = file.readline(2**20)
    return b":" in line and _LDAC_LINE.fullmatch(line) is not None and int(line.split()[0]) == line.count(b":")


def read_ldac(name: str, path: Path, options: ReadOptions) -> Table:
    """Blei's format: on each line the number of distinct words, and then word:count for each."""
    entries = []
    lengths = []
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            line = line.removeprefix(b"\xef\xbb\xbf").strip()
            if not line:
                continue
            if not _LDAC_LINE.fullmatch(line) or int(line.split(None, 1)[0]) != line.count(b":"):
                if options.bad_rows != "skip":
                    raise DataError(f"{name}: line {number} is not N and then N pairs of word:count; {SKIP_ADVICE}")
                line = b"1 0:inf"
            entries.append(np.array(line.replace(b":", b" ").split()[1:], np.float64))
            lengths.append(len(entries[-1]) // 2)
    if not any(lengths):
        raise NoRows(name)
    words, values = np.concatenate(entries).reshape(-1, 2).T
    beside = Path(name.removesuffix(".gz") + ".vocab")  # as gensim writes it
    vocabulary = read_vocabulary(beside) if beside.is_file() else None
    # The file does not say how many words there are, and the last ones need not occur in it.
    width = max(int(words.max()) + 1, len(vocabulary or options.vocabulary or ()) or options.width)
    counts = scipy.sparse.csr_matrix((values, words.astype(np.int64), np.cumsum([0, *lengths])), (len(lengths), width))
    table = ArrayTable(name, counts)
    if vocabulary is not None and len(vocabulary) == width:
        table.schema.names = table.schema.sources = vocabulary
    return select(table, options)


def read_vocabulary(path: str | os.PathLike[str]) -> list[str]:
    """One word a line."""
    return [
        line.strip() for line in located(path).expanduser().read_text(encoding="utf-8-sig").rstrip("\r\n").split("\n")
    ]
