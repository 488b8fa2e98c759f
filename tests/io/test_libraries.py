"""What users hold in Python. Libraries that are no dependency of ours are tried where they are installed."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import torch

import torchbnp as bnp
from tests.helpers import blobs
from torchbnp.io.arrays import as_tensor
from torchbnp.io.layout import Layout
from torchbnp.io.opening import read_matrix
from torchbnp.io.tables import ReadOptions

X, Y = blobs(20)
ROWS = torch.as_tensor(X)
FRAME = pd.DataFrame({"id": np.arange(60), "u": X[:, 0], "v": X[:, 1], "label": Y})
TEXTS = ["parcel late", "login locked"]


@pytest.fixture(scope="module")
def model():
    return bnp.DPMixture().fit(FRAME, seed=0)


class Streamed:
    """A table or a column of some library that we know only by Arrow's protocol."""

    def __init__(self, arrow):
        self.__arrow_c_stream__ = arrow.__arrow_c_stream__


def dataset(columns):
    return pytest.importorskip("datasets").Dataset.from_dict(columns)


def cells(x):
    return pytest.importorskip("anndata").AnnData(x, var=pd.DataFrame(index=["u", "v"]))


HELD = {
    "Series": lambda: pd.Series(list(X), index=np.arange(60)[::-1]),
    "Series of tensors": lambda: pd.Series(list(ROWS)),
    "values of a Series": lambda: pd.Series(list(X)).values,
    "Arrow column": lambda: pa.array(X.tolist()),
    "stream of a table": lambda: Streamed(pa.table(FRAME)),
    "stream of a column": lambda: Streamed(pa.chunked_array([X.tolist()])),
    "polars Series": lambda: pytest.importorskip("polars").Series(X),
    "LazyFrame": lambda: pytest.importorskip("polars").from_pandas(FRAME).lazy(),
    "dask": lambda: pytest.importorskip("dask.dataframe").from_pandas(FRAME, 3),
    "dataset": lambda: dataset(FRAME[::-1].to_dict("list")).select(range(59, -1, -1)),
    "column of a dataset": lambda: dataset({"e": X[::-1].tolist()}).select(range(59, -1, -1))["e"],
    "AnnData": lambda: cells(X),
}


@pytest.mark.parametrize("name", HELD)
def test_it_gives_its_rows(model, name):
    data = HELD[name]()
    torch.testing.assert_close(model.log_prob(data), model.log_prob(X))
    torch.testing.assert_close(bnp.DPMixture().fit(data, seed=0).means, model.means)


@pytest.mark.parametrize(
    "make",
    [
        lambda: pd.Series([None, *TEXTS]),
        lambda: pa.array([None, *TEXTS]),
        lambda: pytest.importorskip("polars").Series([None, *TEXTS]),
        lambda: dataset({"text": [None, *TEXTS]})["text"],
    ],
)
def test_a_column_of_texts(make):
    counts = read_matrix(make(), ReadOptions(documents=True, vocabulary=["late", "login"]))
    assert counts.to_dense().tolist() == [[0, 0], [1, 0], [0, 1]]


def test_sparse_cells_stay_sparse_and_genes_are_matched_by_name():
    rows = read_matrix(cells(scipy.sparse.csr_matrix(X)), ReadOptions(expected=Layout(["v", "u"])))
    assert rows.is_sparse_csr and rows.to_dense().tolist() == X[:, ::-1].tolist()


def test_two_tensors_warn_and_say_how_to_ask_for_each_reading(model):
    with pytest.warns(UserWarning, match=r"batch\[0\].*torch\.cat\(batch\)") as caught:
        assert len(model.predict([ROWS, ROWS + 1])) == 60
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="second is left out"):
        assert bnp.DPMixture().partial_fit([ROWS, ROWS + 1]).n_seen == 60


@pytest.mark.filterwarnings("error::UserWarning")
def test_what_has_one_reading_does_not_warn(model):
    assert len(model.predict([ROWS, torch.as_tensor(Y)])) == len(model.predict(ROWS.split(30))) == 60


def test_the_values_of_the_frame_that_was_fitted(model):
    with pytest.warns(UserWarning, match="'id', 'label' left out"):
        torch.testing.assert_close(model.log_prob(FRAME.values), model.log_prob(X))
    with pytest.raises(bnp.DataError, match="3 columns"):
        model.log_prob(FRAME.values[:, 1:])


@pytest.mark.parametrize("labels", [Y, Y.tolist(), torch.as_tensor(Y), pd.Series(Y)])
def test_labels_in_the_place_of_the_algorithm(labels):
    with pytest.raises(ValueError, match=r"not labels.*known_labels"):
        bnp.DPMixture().fit(X, labels)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_read_only_memmap_is_not_copied(model, tmp_path):
    np.save(tmp_path / "rows.npy", X)
    mapped = np.load(tmp_path / "rows.npy", mmap_mode="r")
    assert as_tensor(mapped[5:]).data_ptr() == mapped[5:].ctypes.data
    torch.testing.assert_close(bnp.DPMixture().fit(mapped, seed=0).means, model.means)
