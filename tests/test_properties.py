"""Seeded property tests of the statistics' algebra, the readers and the model file's parser."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import torchbnp as bnp
from tests.families.cases import CASES
from tests.helpers import calibrated, statistics_of
from torchbnp.io import model_file
from torchbnp.io.arrays import as_tensor
from torchbnp.io.files import open_table
from torchbnp.io.tables import ReadOptions
from torchbnp.kernels import sparse

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=80)


@seeded
@given(st.sampled_from(list(CASES)), st.lists(st.integers(0, 299), min_size=2, max_size=20), st.data())
def test_statistics_add_scale_and_give_one_evidence_in_any_order(name, rows, data):
    make, whole = CASES[name]
    whole = as_tensor(whole())
    family, x, cut = (
        calibrated(make(), whole),
        sparse.take(whole, torch.tensor(rows)),
        data.draw(st.integers(1, len(rows) - 1)),
    )
    first, second = (statistics_of(family, sparse.take(x, part)) for part in (slice(cut), slice(cut, None)))
    torch.testing.assert_close(first + second, statistics_of(family, x))
    doubled = statistics_of(family, x, np.full(len(rows), 2.0))
    torch.testing.assert_close(doubled, statistics_of(family, sparse.stack([x, x])))
    # The log normaliser is convex along any path of statistics.
    middle = family.log_normalizer((first + second) / 2)
    assert middle <= (family.log_normalizer(first) + family.log_normalizer(second)) / 2 + 1e-9


@seeded
@given(
    arrays(float, st.tuples(st.integers(3, 12), st.integers(2, 5)), elements=st.floats(-1e12, 1e12)),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
)
def test_a_table_is_read_exactly_or_refused_as_ambiguous(tmp_path_factory, x, marks, encoding, index):
    path = tmp_path_factory.getbasetemp() / "table.csv"
    pd.DataFrame(x).add_prefix("v").to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding, index=index)
    try:
        np.testing.assert_array_equal(open_table(path, ReadOptions()).read(), x)
    except bnp.DataError as error:
        assert "could be" in str(error)


@seeded
@given(
    st.binary(max_size=200) | st.text('01,.;\n"a -', max_size=60).map(str.encode),
    st.sampled_from(["csv", "npy", "npz", "parquet", "mtx"]),
)
def test_any_bytes_are_rows_or_a_data_error(tmp_path_factory, content, suffix):
    (path := tmp_path_factory.getbasetemp() / f"noise.{suffix}").write_bytes(content)
    try:
        assert open_table(path, ReadOptions()).read().isfinite().all()
    except bnp.DataError as error:
        assert path.name in str(error)


@settings(seeded, max_examples=300)
@given(st.data())
def test_a_changed_model_file_is_refused_or_unchanged_in_meaning(tmp_path_factory, data):
    path, tensors = tmp_path_factory.getbasetemp() / "model", {"a": torch.arange(6.0).view(2, 3), "b": torch.tensor(7)}
    model_file.write(path, tensors, {"model": "any"})
    raw = bytearray(path.read_bytes())
    at = data.draw(st.integers(0, len(raw) - 1))
    raw[at] ^= data.draw(st.integers(1, 255))
    path.write_bytes(raw[:at] if data.draw(st.booleans()) else raw)
    try:
        read, contents = model_file.read(path)
    except bnp.ModelFileError:
        return
    assert contents == {"model": "any"}
    torch.testing.assert_close(read, tensors)


def test_limits_are_refused_by_name(monkeypatch):
    import scipy.sparse

    with pytest.raises(ValueError, match="limit is 16,777,216"):
        bnp.DPMixture("multinomial").fit(scipy.sparse.csr_matrix((2, 2**24 + 1)))
    monkeypatch.setattr("torchbnp.posterior.components.MAX_COMPONENTS", 2)
    with pytest.raises(ValueError, match="limit of 2 components"):
        bnp.DPMixture().fit(CASES["gaussian"][1]())
