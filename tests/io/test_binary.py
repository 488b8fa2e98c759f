import gzip
import io

import numpy as np
import pytest
import safetensors.torch
import scipy.sparse
import torch

import torchbnp as bnp
from torchbnp.io.file_source import FileSource
from torchbnp.io.files import open_table
from torchbnp.io.tables import ReadOptions

X = np.random.default_rng(0).normal(size=(30, 4)).astype(np.float32)
Y = np.arange(30) % 3


def zipped(path):
    buffer = io.BytesIO()
    np.save(buffer, X)
    path.write_bytes(gzip.compress(buffer.getvalue()))


WRITERS = {
    "plain.npy": lambda path: np.save(path, X),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(X.astype(">f8"))),
    "zipped.npy.gz": zipped,
    "unnamed.npz": lambda path: np.savez(path, X),
    "named.npz": lambda path: np.savez(path, y=Y, X=X, X_test=X[:3]),
    "compressed.npz": lambda path: np.savez_compressed(path, vectors=X, y=Y),
    "sparse.npz": lambda path: scipy.sparse.save_npz(path, scipy.sparse.csc_matrix(X)),
    "tensor.pt": lambda path: torch.save(torch.tensor(X, requires_grad=True), path),
    "dict.pt": lambda path: torch.save({"embeddings": torch.tensor(X), "ids": list(map(str, Y)), "epoch": 3}, path),
    "pair.pt": lambda path: torch.save((torch.tensor(X), torch.tensor(Y)), path),
    "one.safetensors": lambda path: safetensors.torch.save_file({"vectors": torch.tensor(X)}, path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_rows(tmp_path, name):
    WRITERS[name](tmp_path / name)
    table = open_table(tmp_path / name, ReadOptions())
    np.testing.assert_array_equal(table.read().to_dense(), X)
    np.testing.assert_array_equal(table.read(7, 19).to_dense(), X[7:19])


def test_shards_are_read_in_natural_order(tmp_path):
    for at, rows in enumerate(np.array_split(X, 12)):
        np.save(tmp_path / f"part-{at}.npy", rows)
    for location in (tmp_path, tmp_path / "part-*.npy"):
        np.testing.assert_array_equal(open_table(location, ReadOptions()).read(1, 29), X[1:29])
    np.save(tmp_path / "part-12.npy", X[:, :2])
    with pytest.raises(bnp.DataError, match=r"part-12\.npy has 2 columns"):
        open_table(tmp_path, ReadOptions())


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize(
    ("name", "save"), [("a.npy", np.save), ("a.npz", np.savez), ("a.pt", lambda p, v: torch.save(v, p))]
)
def test_objects_are_never_unpickled(tmp_path, name, save):
    save(tmp_path / name, np.array([[Trap(tmp_path / "sprung")]]))
    with pytest.raises(bnp.DataError, match="never unpickled"):
        bnp.DPMixture().fit(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-150])
    with pytest.raises(bnp.DataError, match=name):
        open_table(path, ReadOptions()).read()


def test_an_unclear_archive_asks_for_the_key(tmp_path):
    np.savez(tmp_path / "two.npz", a=X, b=2 * X)
    with pytest.raises(bnp.DataError, match=r"data\.key"):
        open_table(tmp_path / "two.npz", ReadOptions())
    np.testing.assert_array_equal(open_table(tmp_path / "two.npz", ReadOptions(key="b")).read(), 2 * X)


def test_the_short_batch_of_a_shuffled_file_comes_last(tmp_path):
    np.save(tmp_path / "rows.npy", np.zeros((21, 2)))
    source = FileSource(open_table(tmp_path / "rows.npy", ReadOptions()), lambda x, first_row: None)
    assert {tuple(len(batch.x) for batch in source.batches(10, seed)) for seed in range(20)} == {(10, 10, 1)}
