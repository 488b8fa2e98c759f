"""Text tables and Parquet, as people save them."""

import gzip

import numpy as np
import pandas as pd
import pytest

import torchbnp as bnp
from torchbnp.io.files import open_table
from torchbnp.io.tables import ReadOptions

X = np.random.default_rng(0).normal(size=(30, 3)).round(4) * [1, 10, 1]
X = X.round(4)
IDS = [f"café {at}" for at in range(30)]
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
NAMED = FRAME.assign(id=IDS, label=np.arange(30) % 3)[["id", "a", "b", "c", "label"]]
CLEAN = NAMED.to_csv(index=False)

SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": NAMED.to_csv(index=False, sep="\t").encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "decimal commas": NAMED.to_csv(index=False, sep=";", decimal=",").encode(),
    "quoted decimal commas": NAMED.to_csv(index=False, decimal=",").encode(),
    "declared delimiter": ("sep=;\n" + NAMED.to_csv(index=False, sep=";")).encode(),
    "title": ("Overview,2026,,,\n,,,,\n" + CLEAN).encode(),
    "empty rows": CLEAN.replace("\n", "\r\n,,,,\r\n\r\n").encode(),
    "index": NAMED.to_csv().encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "a space after each comma": CLEAN.replace(",", ", ").encode(),
    "trailing delimiter": CLEAN.replace("\n", ",\n").encode(),
    "units": CLEAN.replace("\n", "\n,cm,kg,s,\n", 1).encode(),
    "total": (CLEAN + "Total,1,2,3,\n").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}
BARE = {
    "no header": FRAME.to_csv(index=False, header=False),
    "numbered columns": pd.DataFrame(X).to_csv(index=False),
    "numbered columns and index": pd.DataFrame(X).to_csv(),
    "index and no header": FRAME.to_csv(header=False),
    "blanks": FRAME.to_string(index=False, header=False),
    "semicolons and no header": FRAME.to_csv(index=False, header=False, sep=";", decimal=","),
}


def opened(tmp_path, content, **options):
    (tmp_path / "rows.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_table(tmp_path / "rows.csv", ReadOptions(**options))


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_clean_result(tmp_path, way):
    table = opened(tmp_path, SAVED[way])
    np.testing.assert_array_equal(table.read(), X)
    assert table.column("id", 0, 30) == IDS
    assert table.column("label", 1, 4) == ["1", "2", "0"]
    assert table.schema.left_out["label"] == "it is taken as the label column"


@pytest.mark.parametrize("way", BARE)
def test_files_without_names_lose_no_row_and_gain_no_column(tmp_path, way):
    np.testing.assert_array_equal(opened(tmp_path, BARE[way]).read(), X)


def test_columns_can_be_named(tmp_path):
    table = opened(tmp_path, FRAME.to_csv(index=False), id_column="A", label_column=2)
    np.testing.assert_array_equal(table.read(), X[:, 1:2])
    with pytest.raises(bnp.DataError, match="id_column=z names no single column"):
        opened(tmp_path, CLEAN, id_column="z")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,b\n1.5,2\n\n3,\n4,5\n6,7\n", r"line 4, column 2 \('b'\): the cell is empty"),
        ("1.5,\n3,2\n4,5\n6,7\n", "line 1, column 2: the cell is empty"),
        ("a,b\n1.5,2\n3,NaN\n4,5\n6,7\n", "line 3, column 2.*'NaN'"),
        ("a,b\n1.5,2\n3,4\n4,5\n6,7\n1,2\n3,4\n8,oops\n", "line 8, column 2.*'oops'"),
        ("a,b\n1.5,2\n3,4,5\n4,5\n6,7\n1,2\n", "line 3, column 3"),
        ("a;b\n1,234;2\n5,678;3\n", "line 2, column 1.*data.decimal"),
        ("0,1\n5,6\n7,3\n", "line 1.*data.header"),
        ("id,a\né,1\nè,2\n".encode() + b"\xff,3\n", "stray byte, near line 4"),
        ("a,b\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_place(tmp_path, content, cause):
    with pytest.raises(bnp.DataError, match=cause):
        opened(tmp_path, content)


def test_parquet_with_columns_or_lists(tmp_path):
    NAMED.set_index(np.arange(30)[::-1] ** 2).to_parquet(tmp_path / "wide.parquet", row_group_size=7)
    pd.DataFrame({"id": IDS, "year": 2000, "embedding": list(X)}).to_parquet(tmp_path / "lists.parquet")
    for name in ("wide.parquet", "lists.parquet"):
        table = open_table(tmp_path / name, ReadOptions())
        np.testing.assert_array_equal(table.read(5, 23), X[5:23])
        assert table.column("id", 5, 23) == IDS[5:23]
    pd.DataFrame({"embedding": [[1.0, 2.0], [3.0]]}).to_parquet(tmp_path / "ragged.parquet")
    with pytest.raises(bnp.DataError, match="row 1, column 'embedding'"):
        open_table(tmp_path / "ragged.parquet", ReadOptions()).read()
