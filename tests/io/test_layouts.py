"""Lines that are not data, the layouts of JSON, and the wrappings that tables come in."""

import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest

import torchbnp as bnp
from tests.io.test_tables import FRAME, X, opened
from torchbnp.io import text
from torchbnp.io.files import open_table
from torchbnp.io.tables import ReadOptions

NAMES = [f"shop {chr(97 + row % 26)}{row}" for row in range(30)]
SHOPS = FRAME.set_index(pd.Index(NAMES, name="shop"))


def read(path, **options):
    return open_table(path, ReadOptions(**options))


def test_a_row_may_equal_a_header_of_numbers(tmp_path):
    rows = np.random.default_rng(0).integers(0, 4, (100, 4))
    rows[[5, 70]] = [0, 1, 2, 3]
    np.testing.assert_array_equal(opened(tmp_path, pd.DataFrame(rows).to_csv(index=False)).read(), rows)
    twice = pd.DataFrame(X).to_csv(index=False) * 2
    np.testing.assert_array_equal(opened(tmp_path, twice).read(), np.r_[X, X])


@pytest.mark.parametrize("name", ["Subtotal", "Total", "East Total", "Summe"])
@pytest.mark.parametrize("block_rows", [1, 7, 1000])
def test_subtotals_are_left_out(tmp_path, monkeypatch, name, block_rows):
    monkeypatch.setattr(text, "_BLOCK_CELLS", 16 * block_rows)
    pieces = []
    for part in (SHOPS[:10], SHOPS[10:18], SHOPS[18:]):
        pieces += [part.assign(open="yes"), part.sum().to_frame(name).T]
    table = opened(tmp_path, pd.concat([*pieces, SHOPS.sum().to_frame("Grand Total").T]).to_csv(), missing=True)
    np.testing.assert_array_equal(table.read(), np.c_[X, np.ones(30)])
    assert "line 12, 21, 34, 35 is taken as a total, and left out" in table.schema.notes


def test_a_name_alone_makes_no_total(tmp_path):
    content = "film,year\nAlien,1979\nHeat,1995\nTotal Recall,1990\nMean Girls,1991\nUp,2009\n"
    assert opened(tmp_path, content).schema.n_rows == 5


@pytest.mark.parametrize("footer", ["\nSource: our books, May 2025\n", "* provisional,,,\n(30 rows)\n"])
def test_a_footnote_is_left_out_but_a_row_cut_short_is_not(tmp_path, footer):
    np.testing.assert_array_equal(opened(tmp_path, SHOPS.to_csv() + footer, missing=True).read(), X)
    assert opened(tmp_path, SHOPS.to_csv() + "shop z,,,\n", missing=True).schema.n_rows == 31
    with pytest.raises(bnp.DataError, match="1 cells, not 4"):
        opened(tmp_path, SHOPS.to_csv() + "shop z")


@pytest.mark.parametrize("keys", [["shop"], ["shop", "town"]])
def test_the_header_of_a_grouped_frame(tmp_path, keys):
    grouped = SHOPS.assign(town="Ash").groupby(keys, sort=False).agg({"a": ["sum"], "b": ["max"], "c": ["mean"]})
    table = opened(tmp_path, grouped.to_csv(), missing=True)
    np.testing.assert_array_equal(table.read(), X)
    assert (table.schema.names, table.schema.roles["id"]) == (["a", "b", "c"], "shop")


def test_a_database_dump(tmp_path):
    content = 'id,a,b\n"say \\"no\\", twice",1.5,\\N\n"C:\\dir\\",2.5,3\nx,3.5,4\ny,4.5,5\n'
    table = opened(tmp_path, content, missing=True)
    np.testing.assert_array_equal(table.read(0, 2), [[1.5, np.nan], [2.5, 3]])
    assert table.column("id", 0, 2) == ['say "no", twice', "C:\\dir\\"]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Длина", "масса", "цена"]),
        ("cp932", ["長さ", "重量", "価格"]),
        ("cp949", ["길이", "무게", "가격"]),
        ("gbk", ["长度", "重量", "价格"]),
        ("cp1252", ["Größe", "créée", "ação"]),
    ],
)
def test_a_code_page_is_known_by_its_script(tmp_path, encoding, names):
    table = opened(tmp_path, FRAME.set_axis(names, axis=1).to_csv(index=False).encode(encoding))
    assert table.schema.names == names
    assert "data.encoding" in table.schema.notes[0]


@pytest.mark.parametrize(
    "document",
    [
        *(
            frame.to_json(orient=orient)
            for frame in (FRAME, SHOPS)
            for orient in ("columns", "index", "split", "table")
        ),
        json.dumps(FRAME.to_dict("list")),
        json.dumps({"ids": NAMES, "embeddings": X.tolist()}),
        json.dumps(dict(zip(NAMES, X.tolist(), strict=True))),
        json.dumps({"model": "m", "data": [{"index": 0, "embedding": row} for row in X.tolist()], "usage": {"n": 9}}),
        json.dumps({"result": {"rows": FRAME.to_dict("records")}}),
    ],
    ids=lambda document: document[:20],
)
def test_the_rows_of_a_json_document(tmp_path, document):
    (tmp_path / "rows.json").write_text(document)
    np.testing.assert_allclose(read(tmp_path / "rows.json").read(), X)


def test_keys_may_be_columns_or_ids(tmp_path):
    path = tmp_path / "rows.json"
    path.write_text(json.dumps(dict(zip("uvwxyz", np.c_[X, X].T.tolist(), strict=True))))
    assert read(path).read().shape == (30, 6) and read(path, header=False).read().shape == (6, 30)
    path.write_text(json.dumps({word: [0.5] * 384 for word in "uvwxyz"}))
    assert read(path).read().shape == (6, 384)
    path.write_text(json.dumps({"id": "one", "values": [0.5, 1.5, 2.5], "tags": [{"name": "new"}]}))
    assert read(path).read().tolist() == [[0.5, 1.5, 2.5]]


@pytest.mark.parametrize("name", ["rows.jsonl", "rows.parquet"])
def test_nested_numbers_are_learned_from_if_they_are_most(tmp_path, name):
    def saved(frame):
        path = tmp_path / name
        frame.to_parquet(path) if name.endswith("parquet") else frame.to_json(path, orient="records", lines=True)
        return path

    nested = [{"a": a, "more": {"b": b, "c": c}} for a, b, c in X.tolist()]
    path = saved(pd.DataFrame({"id": "r", "custom_id": NAMES, "version": 2, "stats": nested}))
    table = read(path)
    np.testing.assert_allclose(table.read(), X)
    assert (table.schema.names, table.schema.roles["id"]) == (["stats.a", "stats.more.b", "stats.more.c"], "custom_id")
    np.testing.assert_allclose(read(path, expected=table.schema.layout).read(), X)
    path = saved(FRAME.assign(meta=[{"page": 3}] * 30))
    assert read(path).schema.n_columns == 3 and read(path, columns=["meta.page"]).read()[0].tolist() == [3]


def test_a_nested_field_may_be_quoted_or_have_a_gap(tmp_path):
    rows = [{"stats": {"a": a, "b": str(b)}} for a, b in [("n/a", 2), *X[:, :2].tolist()]]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    np.testing.assert_array_equal(read(tmp_path / "rows.jsonl", missing=True).read(), [[np.nan, 2], *X[:, :2]])


def test_a_delta_table_gives_its_live_rows(tmp_path):
    FRAME[:10].to_parquet(tmp_path / "old.parquet")
    FRAME.to_parquet(tmp_path / "new part.parquet")
    log = tmp_path / "_delta_log"
    log.mkdir()
    (log / f"{0:020}.json").write_text('{"add": {"path": "old.parquet"}}\n')
    (log / f"{1:020}.json").write_text('{"add": {"path": "new%20part.parquet"}}\n{"remove": {"path": "old.parquet"}}')
    np.testing.assert_array_equal(read(tmp_path).read(), X)
    (log / f"{0:020}.json").unlink()
    with pytest.raises(bnp.DataError, match="Delta Lake"):
        read(tmp_path)


def test_a_zip_of_one_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        archive.writestr("data/rows.csv", FRAME.to_csv())
        archive.writestr("readme.txt", "thanks")
    np.testing.assert_array_equal(read(tmp_path / "download.zip").read(), X)
    with zipfile.ZipFile(tmp_path / "download.zip", "a") as archive:
        archive.writestr("other.csv", FRAME.to_csv())
    with pytest.raises(bnp.DataError, match="one data file"):
        read(tmp_path / "download.zip")


def test_a_workbook_with_macros_a_hidden_sheet_and_unsaved_formulas(tmp_path):
    book = openpyxl.Workbook()
    for row in [["a", "b", "c", "twice"], *([*row, "=A2*2"] for row in X.tolist())]:
        book.active.append(row)
    book.create_sheet("lists").append(["lookup"])
    book["lists"].sheet_state = "hidden"
    book.save(tmp_path / "rows.xlsm")
    table = read(tmp_path / "rows.xlsm")
    np.testing.assert_array_equal(table.read(), X)
    assert "formulas have no saved values" in table.schema.left_out["twice"]
    with pytest.raises(bnp.DataError, match="formulas have no saved values"):
        read(tmp_path / "rows.xlsm", columns=["twice"])


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 18, reason="it cannot cast string views")
def test_a_dictionary_of_string_views(tmp_path):
    sizes = pa.DictionaryArray.from_arrays(pa.array([0, 1] * 15), pa.array(["s", "m"], pa.string_view()))
    pyarrow.feather.write_feather(pa.table(FRAME).append_column("size", sizes), tmp_path / "rows.arrow")
    assert read(tmp_path / "rows.arrow", categorical=["auto"]).read()[:2, 3].tolist() == [1, 0]
