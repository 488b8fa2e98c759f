"""Random tables, written in every format by the library that people use for it, must give the same numbers back."""

import json
import uuid

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import safetensors.torch
import scipy.io
import scipy.sparse
import torch

import torchbnp as bnp
from torchbnp.io import lines, typed
from torchbnp.io.files import open_table
from torchbnp.io.tables import ReadOptions


def described(x, ids, vectors):
    """A vector column among the columns that usually surround one."""
    rows = range(len(x))
    texts = [f'it is 6" wide, or {at}\nor so' for at in rows]
    return pa.table({"id": ids, "text": texts, "n_tokens": [7 * at % 5 for at in rows], "embedding": vectors})


def lists(x, ids):
    return described(x, ids, x.tolist())


def wide(x, ids):
    return pd.DataFrame(x).add_prefix("v").assign(sampleId=ids, day="01.03.2024")


def printed(show, **options):
    def write(path, x, ids):
        with np.printoptions(floatmode="unique", linewidth=40):
            described(x, ids, [show(row) for row in x]).to_pandas().to_csv(path, **options)

    return write


def spark(path, x, ids):
    def vector(at, row):
        places = np.flatnonzero(row)
        sparse = {"type": 0, "size": len(row), "indices": places.tolist(), "values": row[places].tolist()}
        return sparse if at % 2 else {"type": 1, "size": None, "indices": None, "values": row.tolist()}

    pq.write_table(described(x, ids, [vector(at, row) for at, row in enumerate(x)]), path)


def stream(path, x, ids, **options):
    with pa.ipc.new_stream(str(path), lists(x, ids).schema, options=pa.ipc.IpcWriteOptions(**options)) as file:
        file.write_table(lists(x, ids), 4)


def hugging_face(path, x, ids):
    path.mkdir()
    names = ["data-00000-of-00002.arrow", "data-00001-of-00002.arrow"]
    stream(path / names[0], x[:3], ids[:3])
    stream(path / names[1], x[3:], ids[3:])
    stream(path / "cache-1.arrow", x, ids)
    (path / "state.json").write_text(json.dumps({"_data_files": [{"filename": name} for name in names]}))
    (path / "dataset_info.json").write_text("{}")


def partitioned(path, x, ids):
    pq.write_to_dataset(lists(x, ids).append_column("lang", [["de"] * 2 + ["en"] * (len(x) - 2)]), path, ["lang"])
    pq.write_table(lists(x, ids)[:0], path / "lang=de" / "empty.parquet")
    (path / "lang=en" / "nothing.parquet").touch()
    (path / "_SUCCESS").touch()


def reordered_shards(path, x, ids):
    path.mkdir()
    frame = wide(x, ids)
    frame[:3].to_csv(path / "0.csv", index=False)
    frame[:0].to_csv(path / "1.csv", index=False)
    frame[3:][frame.columns[::-1]].to_csv(path / "2.csv", index=False)


def one_a_file(save, suffix):
    def write(path, x, ids):
        path.mkdir()
        for name, row in zip(ids, x, strict=True):
            save(path / f"{name}{suffix}", row)

    return write


def words(header):
    def write(path, x, ids):
        rows = [" ".join([name, *map(repr, row)]) + " \n" for name, row in zip(ids, x.tolist(), strict=True)]
        path.write_text(f"{len(x)} {x.shape[1]}\n" * header + "".join(rows))

    return write


def hdf5(path, x, ids):
    with h5py.File(path, "w") as file:
        file["run/vectors"], file["ids"] = x, ids


def anndata(path, x, ids):
    with h5py.File(path, "w") as file:
        matrix = scipy.sparse.csr_matrix(x)
        file.create_group("X").attrs.update({"encoding-type": "csr_matrix", "shape": x.shape})
        file["X/data"], file["X/indices"], file["X/indptr"] = matrix.data, matrix.indices, matrix.indptr
        file["obs/cell"], file["var/gene"] = ids, [f"g{at}" for at in range(x.shape[1])]
        file["obs"].attrs["_index"], file["var"].attrs["_index"] = "cell", "gene"
        file["obs/kind/categories"], file["obs/kind/codes"] = ["B", "T"], np.arange(len(x)) % 2
        file["obs/kind"].attrs["encoding-type"] = "categorical"
        file["obsm/X_pca"] = x[:, :2]


def fvecs(path, x, ids):
    np.hstack([np.full((len(x), 1), x.shape[1], "<i4").view("<f4"), x.astype("<f4")]).tofile(path)


def ldac(path, x, ids):
    pairs = [[f"{at}:{row[at]:g}" for at in np.flatnonzero(row)] for row in x]
    path.write_text("".join(" ".join([str(len(own)), *own]) + "\n" for own in pairs))


def market(path, x, ids):
    with path.open("wb") as file:
        scipy.io.mmwrite(file, scipy.sparse.coo_matrix(x), symmetry="general")


def by_id(x, ids):
    return {name: torch.tensor(row) for name, row in zip(ids, x, strict=True)}


def parquet(vectors):
    return lambda path, x, ids: pq.write_table(described(x, ids, vectors(x)), path, row_group_size=4)


WITH_IDS = {
    "wide.csv": lambda path, x, ids: wide(x, ids).to_csv(path),
    "wide.parquet": lambda path, x, ids: wide(x, ids).to_parquet(path),
    "wide.xlsx": lambda path, x, ids: wide(x, ids).to_excel(path, index=False, startrow=2),
    "wide.jsonl": lambda path, x, ids: wide(x, ids).to_json(path, orient="records", lines=True),
    "lists.csv": printed(lambda row: str(row.tolist())),
    "lists.tsv": printed(lambda row: str(row.tolist()), sep="\t", index=False),
    "numpy.csv": printed(str),
    "scalars.csv": printed(lambda row: str(list(row))),
    "arrays.csv": printed(lambda row: repr(row[None].astype(np.float32))),
    "tensors.csv": printed(lambda row: f"tensor({row.tolist()}, device='cuda:0')"),
    "postgres.csv": printed(lambda row: "{" + ",".join(map(str, row)) + "}", sep=";"),
    "lists.parquet": parquet(lambda x: x.tolist()),
    "texts.parquet": parquet(lambda x: list(map(json.dumps, x.tolist()))),
    "nested.parquet": parquet(lambda x: x[:, None].tolist()),
    "inside.parquet": parquet(lambda x: [{"model": "m", "values": row} for row in x.tolist()]),
    "answers.parquet": parquet(lambda x: [{"data": [{"embedding": row, "index": 0}]} for row in x.tolist()]),
    "numerals.parquet": parquet(lambda x: x.astype(str).tolist()),
    "spaced.txt": lambda path, x, ids: path.write_text("".join(map("{} {}\n".format, ids, x.tolist()))),
    "tensor.parquet": parquet(pa.FixedShapeTensorArray.from_numpy_ndarray),
    "spark.parquet": spark,
    "partitioned": partitioned,
    "shards": reordered_shards,
    "lists.jsonl.gz": lambda path, x, ids: lists(x, ids).to_pandas().to_json(path, orient="records", lines=True),
    "records.json": lambda path, x, ids: path.write_text(json.dumps(lists(x, ids).to_pylist(), indent=1)),
    "packed.feather": lambda path, x, ids: pyarrow.feather.write_feather(lists(x, ids), path, "lz4", chunksize=3),
    "plain.arrow": lambda path, x, ids: pyarrow.feather.write_feather(lists(x, ids), path, "uncompressed", chunksize=3),
    "packed.arrows": lambda path, x, ids: stream(path, x, ids, compression="zstd"),
    "dataset": hugging_face,
    "arrays": one_a_file(np.save, ".npy"),
    "tensors": one_a_file(lambda path, row: torch.save(torch.tensor(row[None]), path), ".pt"),
    "documents": one_a_file(lambda path, row: path.write_text(json.dumps(row.tolist())), ".json"),
    "by_id.pt": lambda path, x, ids: torch.save(by_id(x, ids), path),
    "by_id.safetensors": lambda path, x, ids: safetensors.torch.save_file(by_id(x, ids), path),
    "word2vec.vec": words(True),
    "glove.txt": words(False),
    "rows.h5": hdf5,
    "cells.h5ad": anndata,
}
WRITERS = {**WITH_IDS, "rows.fvecs": fvecs, "corpus.lda-c": ldac, "corpus.mm": market}


def random_table(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(5, 40), rng.integers(2, 12)
    x = rng.integers(-(2**14), 2**14, shape) / 2.0 ** rng.integers(1, 4, shape) * (rng.random(shape) < 0.8)
    x[0] = np.abs(x[0]) // 1 + 0.5  # eighths below 2**13, which every format holds exactly
    return x, [f"café{at:02}" for at in range(len(x))]


@pytest.mark.parametrize("name", WRITERS)
def test_random_tables_come_back(tmp_path, name, monkeypatch):
    monkeypatch.setattr(lines, "_BLOCK_BYTES", 300)
    monkeypatch.setattr(typed, "_BLOCK_VALUES", 100)
    for seed in range(5):
        x, ids = random_table(seed)
        x = np.abs(x) // 1 + (x == x[0]) if name.startswith("corpus") else x
        WRITERS[name](path := tmp_path / f"{seed}{name}", x, ids)
        table = open_table(path, ReadOptions())
        for start, stop in ((0, len(x)), (2, 5), (1, len(x) - 1)):
            np.testing.assert_array_equal(table.read(start, stop).to_dense(), x[start:stop])
            assert name not in WITH_IDS or table.column("id", start, stop) == ids[start:stop]


X, IDS = random_table(0)


@pytest.mark.parametrize(
    "name", ["wide.xlsx", "lists.parquet", "packed.feather", "packed.arrows", "rows.h5", "rows.fvecs", "records.json"]
)
def test_a_file_cut_short_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name, X, IDS)
    path.write_bytes(path.read_bytes()[:-151])
    with pytest.raises(bnp.DataError, match=name):
        open_table(path, ReadOptions()).read()


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("lists.parquet", {"delimiter": ";"}),
        ("wide.csv", {"key": "X"}),
        ("rows.fvecs", {"header": False}),
        ("rows.fvecs", {"text_column": 0}),
    ],
)
def test_an_option_of_another_format_is_refused(tmp_path, name, option):
    WRITERS[name](tmp_path / name, X, IDS)
    with pytest.raises(bnp.DataError, match=f"data.{next(iter(option))} does not apply"):
        open_table(tmp_path / name, ReadOptions(**option))


def test_anndata_gives_its_other_matrices_labels_and_genes(tmp_path):
    anndata(path := tmp_path / "cells.h5ad", X, IDS)
    table = open_table(path, ReadOptions(key="obsm/X_pca", label_column="kind"))
    np.testing.assert_array_equal(table.read(), X[:, :2])
    assert table.column("label", 0, 3) == ["B", "T", "B"]
    np.testing.assert_array_equal(open_table(path, ReadOptions(columns=["g2", "g0"])).read().to_dense(), X[:, [2, 0]])
    with pytest.raises(bnp.DataError, match="obsm/X_pca"):
        open_table(path, ReadOptions(key="obsm/X_umap"))


def test_a_workbook_of_several_sheets_asks_which(tmp_path):
    book = openpyxl.Workbook()
    for sheet, value in ((book.active, 1.5), (book.create_sheet("second"), 2.5)):
        for row in (["a", "b"], [value, 7], [value, 3]):
            sheet.append(row)
    book.save(path := tmp_path / "book.xlsx")
    with pytest.raises(bnp.DataError, match=r"'second'.*data\.key"):
        open_table(path, ReadOptions())
    assert open_table(path, ReadOptions(key="second")).read().tolist() == [[2.5, 7], [2.5, 3]]


def test_ids_may_be_uuids_or_bytes_and_images_are_passed_over(tmp_path):
    ids = [uuid.UUID(int=2**127 + at) for at in range(len(X))]
    image = [{"bytes": b"\x89PNG", "path": "a.png"}] * len(X)
    for values, shown in (([i.bytes for i in ids], list(map(str, ids))), ([b"\xff\x01"] * len(X), ["ff01"] * len(X))):
        pq.write_table(pa.table({"image": image, "uid": values, "v": X.tolist()}), tmp_path / "a.parquet")
        table = open_table(tmp_path / "a.parquet", ReadOptions())
        assert table.column("id", 0, len(X)) == shown
        assert "nested" in table.schema.left_out["image"]


def test_pickled_ids_are_left_out_and_columns_of_an_array_can_be_chosen(tmp_path):
    np.savez(tmp_path / "a.npz", X=X, ids=np.array(IDS, object))
    table = open_table(tmp_path / "a.npz", ReadOptions(columns=[2, 0], label_column=1))
    np.testing.assert_array_equal(table.read(), X[:, [2, 0]])
    assert list(map(float, table.column("label", 0, 4))) == X[:4, 1].tolist()
    assert "never unpickled" in table.schema.left_out["ids"]


def test_word_vectors_keep_every_word(tmp_path):
    odd = ['"', ",", "#", "null", "2020", *IDS[5:-3], "new york", "average", "total"]
    words(False)(tmp_path / "glove.txt", X, odd)
    table = open_table(tmp_path / "glove.txt", ReadOptions())
    np.testing.assert_array_equal(table.read(), X)
    assert table.column("id", 0, len(X)) == odd


def test_a_damaged_json_line_is_named_or_skipped(tmp_path):
    rows = [json.dumps({"id": at, "a": a, "b": b}) for at, (a, b) in enumerate(X[:, :2].tolist())]
    rows[3], rows[6] = rows[3][:-4], '{"id": "six", "a": "oops", "b": 1}'
    (path := tmp_path / "a.jsonl").write_text("\n\n".join(rows), encoding="utf-16")
    with pytest.raises(bnp.DataError, match=r"line 7 is not JSON.*bad_rows=skip"):
        open_table(path, ReadOptions())
    np.testing.assert_array_equal(open_table(path, ReadOptions(bad_rows="skip")).read(), np.delete(X[:, :2], [3, 6], 0))
