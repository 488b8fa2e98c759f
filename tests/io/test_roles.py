"""Which columns are learned from, and what happens to rows that cannot be."""

import numpy as np
import pandas as pd
import pytest

import torchbnp as bnp
from tests.io.test_tables import FRAME, X, opened
from torchbnp.io import text
from torchbnp.io.files import open_table
from torchbnp.io.tables import ReadOptions

SERIALS = np.random.default_rng(0).permutation(30) * 7 + 1000
VECTORS = [str([*row, *row]) for row in X.tolist()]
PROSE = [f"my parcel {at} was late, and the refund too" for at in range(30)]
COUNTS = np.random.default_rng(0).poisson(1.0, (30, 9))
TOPICS = {"counts": True, "documents": True}


def csv(frame, **columns):
    return frame.assign(**columns).to_csv(index=False)


@pytest.mark.parametrize("name", ["CustomerID", "sampleId", "Customer Id", "ID_client", "userid", "GUID", "order_no"])
def test_an_id_is_known_in_any_spelling(tmp_path, name):
    table = opened(tmp_path, csv(FRAME, **{name: SERIALS}))
    assert (table.schema.names, table.schema.roles["id"]) == (["a", "b", "c"], name)


@pytest.mark.parametrize("name", ["paid", "uric acid", "Humid", "idle", "width"])
def test_a_word_that_only_looks_like_an_id_is_learned_from(tmp_path, name):
    assert opened(tmp_path, csv(FRAME, **{name: SERIALS})).schema.names == ["a", "b", "c", name]


def test_flags_are_numbers_and_dates_and_empty_columns_are_not(tmp_path):
    days = {"day": "01.03.2024", "order_date": 20240301 + np.arange(30), "created_at": 1.7e9 + SERIALS}
    table = opened(tmp_path, csv(FRAME, flag=X[:, 0] > 0, notes="", **days))
    np.testing.assert_array_equal(table.read(), np.c_[X, X[:, 0] > 0])
    assert set(table.schema.left_out) == {"notes", *days}
    assert opened(tmp_path, csv(FRAME > 0)).read().tolist() == (X > 0).tolist()


def test_a_column_that_only_starts_empty_is_not_dropped(tmp_path):
    content = "a,b,late\n" + "1.5,2,\n" * 1200 + "1.5,2,7\n"
    with pytest.raises(bnp.DataError, match=r"line 1202.*data\.ignore=late"):
        opened(tmp_path, content)


@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ({"title": VECTORS, "body": VECTORS}, {}, "'title', 'body'; choose with data.columns=title"),
        ({"place": "(48.1, 11.6)"}, {}, "data.columns=place or data.ignore=place"),
        ({"v": '{"values": [0.5, 1.5, 2.5]}'}, {}, "'v'.*inside other text"),
        ({"v": "[0.5, 1.5, 2."}, {}, "'v'.*cut short"),
        ({"embedding": "AAAAgD8AAABA"}, {}, "'embedding' cannot be read as vectors"),
        ({"v": "[0.1 0.2 0.3 ... 0.4 0.5 0.6]"}, {}, "shortened"),
        ({"v": [*VECTORS[:-1], "[0.5, 1.5]"]}, {}, "line 31.*2 values, not 6"),
        ({"review": PROSE, "stars": SERIALS % 5}, TOPICS, "data.text_column=review"),
        ({"title": PROSE, "body": PROSE}, TOPICS, "data.text_column=title"),
    ],
)
def test_a_doubt_stops_the_run_and_names_the_option(tmp_path, columns, options, cause):
    with pytest.raises(bnp.DataError, match=cause):
        opened(tmp_path, csv(FRAME, **columns), **options)


def test_tokens_are_no_second_vector_and_the_text_stays_at_hand(tmp_path):
    frame = pd.DataFrame({"text": PROSE, "input_ids": [[5, 9]] * 30, "attention_mask": [[1, 1]] * 30, "v": list(X)})
    frame.to_parquet(tmp_path / "a.parquet")
    table = open_table(tmp_path / "a.parquet", ReadOptions(text_column="text"))
    np.testing.assert_array_equal(table.read(), X)
    assert table.column("text", 3, 5) == PROSE[3:5]


def test_a_list_without_quotes_is_one_cell(tmp_path):
    table = opened(tmp_path, "id,v\n" + "".join(f"d{at},{vector}\n" for at, vector in enumerate(VECTORS)))
    np.testing.assert_array_equal(table.read(), np.c_[X, X])


@pytest.mark.parametrize("delimiter", ["\t", ","])
@pytest.mark.parametrize("closing", ['is 6" wide', 'is 6"', "never closed"])
@pytest.mark.parametrize("later", [1, 10])
def test_a_stray_quote_swallows_no_row(tmp_path, delimiter, closing, later):
    texts = [f"review {chr(97 + at % 26)}" for at in range(30)]
    texts[5], texts[5 + later] = '"Best phone ever', closing
    rows = [["text", "a", "b", "c"], *([own, *map(str, row)] for own, row in zip(texts, X, strict=True))]
    table = opened(tmp_path, "".join(delimiter.join(row) + "\n" for row in rows))
    np.testing.assert_array_equal(table.read(), X)
    assert table.column("id", 0, 30) == texts


def test_a_quoted_text_may_span_lines_and_be_long(tmp_path):
    texts = [f'one, {at}\n2, "two", 3, four\n\nend' for at in range(29)] + ["long " * 40_000 + "end"]
    for frame in (FRAME.assign(text=texts), FRAME.assign(text=texts)[["text", "a", "b", "c"]]):
        table = opened(tmp_path, csv(frame))
        np.testing.assert_array_equal(table.read(), X)
        assert table.column("id", 0, 30) == texts


@pytest.mark.parametrize("names", [["2020", "2021", "2022"], ["1990", "2005", "2007"], ["400", "410", "420", "430"]])
@pytest.mark.parametrize("ids", [False, True])
def test_a_header_may_be_numbers(tmp_path, names, ids):
    frame = pd.DataFrame(x := np.c_[X, X][:, : len(names)], columns=names)
    table = opened(tmp_path, frame.set_index(pd.Index(PROSE, name="country")).to_csv(index=ids))
    np.testing.assert_array_equal(table.read(), x)
    assert table.schema.names == names


def test_only_a_last_row_is_a_total_and_a_word_is_none(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_CELLS", 16 * 4)
    frame = FRAME.set_index(pd.Index(["w", "x", "y", "Total"] * 7 + ["average", "total"], name="word"))
    np.testing.assert_array_equal(opened(tmp_path, frame.to_csv()).read(), X)
    summed = pd.concat([frame[:3], frame[:3].sum().to_frame("total").T])
    np.testing.assert_array_equal(opened(tmp_path, summed.to_csv()).read(), X[:3])


def test_counts_keep_words_that_are_elsewhere_roles(tmp_path):
    words = ["refund", "class", "target", "id", "index", "label", "parcel", "late", "login"]
    table = opened(tmp_path, csv(pd.DataFrame(COUNTS, columns=words), doc_id=SERIALS, cluster=SERIALS % 2), **TOPICS)
    np.testing.assert_array_equal(table.read(), COUNTS)
    assert table.schema.roles == {"id": "doc_id", "label": "cluster"}


def test_texts_become_counts_from_a_column_a_folder_or_lines(tmp_path):
    texts = ["The parcel is late, the PARCEL!", "", "A refund of 20 for café"]
    expected = [[0, 1, 2, 0], [0, 0, 0, 0], [1, 0, 0, 1]]
    pd.DataFrame({"id": ["x", "y", "z"], "body": texts}).to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "a.txt").write_text("\n".join(texts))
    for at, own in enumerate(texts):
        (folder := tmp_path / "docs" / "ab"[at // 2]).mkdir(parents=True, exist_ok=True)
        (folder / f"{at}.txt").write_text(own, encoding="utf-16" if at else "utf-8")
    for name in ("a.csv", "a.txt", "docs"):
        table = open_table(tmp_path / name, ReadOptions(**TOPICS))
        assert (table.schema.names, table.read().to_dense().tolist()) == (
            ["café", "late", "parcel", "refund"],
            expected,
        )
    assert (table.column("id", 0, 1), table.column("label", 0, 3)) == (["a/0.txt"], ["a", "a", "b"])
    with pytest.raises(bnp.DataError, match="model=hdp"):
        open_table(tmp_path / "a.csv", ReadOptions())


def test_gaps_pass_when_asked_for_and_other_bad_rows_are_skipped(tmp_path):
    content = "a,b\n1.5,NA\n2.5,3\n,4\n5.5,oops\n6.5,7,8\n7.5,inf\n8.5,9\n1,2\n3,4\n"
    with pytest.raises(bnp.DataError, match=r"line 2.*model\.missing=marginalize.*data\.bad_rows=skip"):
        opened(tmp_path, content.replace(",7,8", ",7"))
    with pytest.raises(bnp.DataError, match="line 5, column 2"):
        opened(tmp_path, content.replace(",7,8", ",7"), missing=True)
    assert opened(tmp_path, content, bad_rows="skip").skipped.tolist() == [0, 2, 3, 4, 5]
    table = opened(tmp_path, content, bad_rows="skip", missing=True)
    np.testing.assert_array_equal(table.read(0, 4), [[1.5, np.nan], [2.5, 3], [np.nan, 4], [8.5, 9]])


def test_categories_have_the_same_codes_in_every_shard_and_in_later_files(tmp_path):
    (folder := tmp_path / "shards").mkdir()
    (folder / "0.csv").write_text("sex,a,year\nm,1.5,2008\nNA,2.5,2008\n")
    (folder / "1.csv").write_text("a,year,sex\n3.5,2007.0,f\n4.5,2008.0,m\n")
    table = open_table(folder, ReadOptions(categorical=["sex", "year"], missing=True))
    np.testing.assert_array_equal(table.read(), [[1, 1.5, 1], [np.nan, 2.5, 1], [0, 3.5, 0], [1, 4.5, 1]])
    assert table.schema.layout.categories == (3, 0, 3)
    pd.DataFrame({"year": [2008, 2020], "a": 0.5, "sex": ["x", "f"]}).to_parquet(tmp_path / "new.parquet")
    later = open_table(tmp_path / "new.parquet", ReadOptions(expected=table.schema.layout))
    assert later.read().tolist() == [[2, 0.5, 1], [0, 0.5, 2]]


@pytest.mark.parametrize("first", ["doc0,,", "doc0,oops,oops", ",,"])
def test_a_first_row_without_numbers_is_a_bad_row_and_no_title(tmp_path, first):
    rows = [f"doc{at},{a},{b}" for at, (a, b, _) in enumerate(X)]
    table = opened(tmp_path, "\n".join(["id,a,b", first, *rows[1:], ",,", "Total,1,2", ",,"]), bad_rows="skip")
    assert (table.schema.names, table.skipped.tolist()) == (["a", "b"], [0, 30, 31])
    np.testing.assert_array_equal(table.read(), X[1:, :2])


def test_a_null_character_in_a_text_does_not_make_the_file_utf16(tmp_path):
    np.testing.assert_array_equal(opened(tmp_path, csv(FRAME, text="late~").replace("~", "\0", 1)).read(), X)


def test_times_and_known_labels_are_at_hand_and_not_learned_from(tmp_path):
    content = csv(FRAME, week=np.arange(30) // 10, checked=[7, None, None] * 10)
    table = opened(tmp_path, content, time_column="week", known_labels="checked")
    np.testing.assert_array_equal(table.read(), X)
    assert (table.column("time", 9, 11), table.column("known label", 0, 2)) == (["0", "1"], ["7.0", ""])
    with pytest.raises(bnp.DataError, match="known_labels=other names no"):
        opened(tmp_path, content, known_labels="other")
