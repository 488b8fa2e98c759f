"""Numbers as people write them, and the roles of the columns that hold them."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import torchbnp as bnp
from tests.io.test_tables import FRAME, X, opened
from torchbnp.io.files import open_table
from torchbnp.io.frames import open_frame
from torchbnp.io.spelling import seconds_since_1970
from torchbnp.io.tables import ReadOptions


def frame_with(cells, name="v"):
    return FRAME.assign(**{name: (list(cells) * 30)[:30]})


@pytest.fixture(params=["csv", "semicolons", "parquet", "jsonl", "frame"])
def read(request, tmp_path):
    def read(frame, **options):
        if request.param == "frame":
            return open_frame(frame, ReadOptions(**options))
        if request.param == "csv":
            return opened(tmp_path, frame.to_csv(index=False), **options)
        if request.param == "semicolons":
            return opened(tmp_path, frame.to_csv(index=False, sep=";"), **options)
        path = tmp_path / f"rows.{request.param}"
        frame.to_parquet(path) if request.param == "parquet" else frame.to_json(path, orient="records", lines=True)
        return open_table(path, ReadOptions(**options))

    return read


@pytest.mark.parametrize(
    "meanings",
    [
        {"$1,200.50": 1200.5, "-$3.25": -3.25, "($40.00)": -40, "$ (7)": -7, "USD 9": 9},
        {"1.200,50 €": 1200.5, "-3,25\u00a0€": -3.25, "8 EUR": 8},
        {"1.200 €": 1200, "950 €": 950},
        {"£1,200": 1200, "£950": 950, "£1.5M": 1.5e6},
        {"12%": 0.12, "-0.5 %": -0.005, "(3%)": -0.03},
        {"(2.42)": -2.42, "1.5": 1.5, "3.25-": -3.25},
        {"1.2K": 1200, "950": 950, "3M": 3e6, "2bn": 2e9},
        {"00:03:01": 181, "1:02:03.5": 3723.5, "1 day, 0:00:10": 86410},
        {"1h 30m": 5400, "45 min": 2700, "20 s": 20, "PT2M5S": 125, "250ms": 0.25},
        {"Yes": 1, "no": 0},
        {"WAHR": 1, "FALSCH": 0},
        {"t": 1, "f": 0},
    ],
    ids=lambda meanings: next(iter(meanings)),
)
def test_text_that_stands_for_numbers_is_learned_from(read, meanings):
    table = read(frame_with(meanings))
    np.testing.assert_allclose(table.read(), frame_with(meanings.values()).to_numpy())


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("v", ["12.5 kg", "3.0 kg"], "unit 'kg'.*data.columns"),
        ("v", ["12.5 kg", "13.5 kg", "800 g"], "such as '800 g'"),
        ("v", ["$12.50", "$1.00", "€3.00"], "such as '€3.00'"),
        ("v", ["12%", "13%", "14"], "such as '14'"),
        ("v", ["<0.1", "<0.1", "2.5"], "such as '<0.1'"),
        ("v", ["yes", "no", None], "missing=marginalize"),
        ("v", ["yes", "no", "maybe"], "data.categorical"),
        ("v", ["F"], "text"),
        ("v", ["1980s", "1990s"], "text"),
        ("v", ["1A", "2B", "3C"], "text"),
        ("time", ["00:03:00", "00:01:00"], "time of day"),
        ("v", ["14:03:00", "09:01:00"], "time of day"),
        ("v", ["2024-03-01", "2024-03-02"], "dates.*data.columns"),
        ("v", ["02434", "14003"], "code|text"),
        ("v", ["+15555096182", "+15558557160"], "code|text"),
        ("joined", [45300, 45412], "dates"),
        ("Postal Code", [14003, 97350], "postcode"),
        ("phone_number", [5555096182, 5558557160], "phone"),
    ],
)
def test_what_is_left_out_says_why(read, name, cells, reason):
    table = read(frame_with(cells, name))
    np.testing.assert_allclose(table.read(), X)
    assert pd.Series([table.schema.left_out[name]]).str.contains(reason).all(), table.schema.left_out
    assert "id" not in table.schema.roles  # values that repeat name no row


@pytest.mark.parametrize(("name", "cells"), [("month", ["01", "12"]), ("phone", [0, 1]), ("sales_mobile", [5000, 90])])
def test_numbers_that_only_resemble_codes_are_learned_from(tmp_path, name, cells):
    assert opened(tmp_path, frame_with(cells, name).to_csv(index=False)).schema.names == ["a", "b", "c", name]


def days(*fields):
    return datetime(*fields, tzinfo=UTC).timestamp() / 86400


@pytest.mark.parametrize(
    "meanings",
    [
        {"2024-02-29": days(2024, 2, 29), "1969-12-31T23:30:00-01:30": days(1970, 1, 1, 1)},
        {"13/02/2024": days(2024, 2, 13), "01/02/24": days(2024, 2, 1)},
        {"2/13/2024 12:30 AM": days(2024, 2, 13, 0, 30), "1/2/2024 1:00 PM": days(2024, 1, 2, 13)},
        {"01.02.2024": days(2024, 2, 1)},
        {"12.5 kg": 12.5, "3 kg": 3},
    ],
)
def test_dates_and_measures_are_learned_from_when_named(read, meanings):
    np.testing.assert_allclose(
        read(frame_with(meanings), columns=["v"]).read(0, len(meanings))[:, 0], [*meanings.values()]
    )


def test_typed_dates_and_durations():
    frame = FRAME.assign(day=pd.Timestamp("2024-02-29 06:00"), call=pd.Timedelta(minutes=2))
    assert open_frame(frame, ReadOptions()).read()[0, 3:].tolist() == [120]
    assert open_frame(frame, ReadOptions(columns=["day"])).read()[0].tolist() == [days(2024, 2, 29, 6)]
    np.testing.assert_array_equal(seconds_since_1970(["1970-01-02", "", "2023-02-29"], "day"), [86400, np.nan, np.nan])


def test_later_rows_are_read_as_the_first_were(read):
    with pytest.raises(bnp.DataError, match="day or its month"):
        read(frame_with(["01/02/2024"]), columns=["v"])
    dates = read(frame_with(["02/13/2024"]), columns=["v"]).schema.layout
    assert read(frame_with(["01/02/2024"]), expected=dates).read()[0].item() == days(2024, 1, 2)
    dollars = read(frame_with(["$5.50"])).schema.layout
    with pytest.raises(bnp.DataError, match=r"'€5.50' is no amount like the column's others \(\$\)"):
        read(frame_with(["€5.50"]), expected=dollars).read()
    with pytest.raises(bnp.DataError, match="'12%' is not a finite number"):
        read(frame_with(["12%"]), expected=read(frame_with([12.0])).schema.layout).read()
    flags = read(frame_with(["t", "f"])).schema.layout
    assert read(frame_with(["f"]), expected=flags).read()[0, 3] == 0


def test_the_parts_of_a_table_agree_on_what_is_left_out(tmp_path):
    FRAME.assign(member="yes", area="14003", price="$1.50").to_csv(tmp_path / "0.csv", index=False)
    frame_with(["no", None], "member").assign(area="02434", price="$2").to_csv(tmp_path / "1.csv", index=False)
    table = open_table(tmp_path, ReadOptions())
    np.testing.assert_array_equal(table.read(), np.c_[np.r_[X, X], [1.5] * 30 + [2] * 30])
    assert "gaps" in table.schema.left_out["member"] and "code" in table.schema.left_out["area"]
    FRAME.assign(member="yes", area="14003", price="€1.50").to_csv(tmp_path / "2.csv", index=False)
    with pytest.raises(bnp.DataError, match="'price' is in '€'"):
        open_table(tmp_path, ReadOptions())


def test_text_is_no_rival_to_a_vector_or_a_document(tmp_path):
    frame = pd.DataFrame({"v": list(X), "price": "$2.50", "member": "yes"})
    np.testing.assert_array_equal(open_frame(frame, ReadOptions()).read(), X)
    frame = pd.DataFrame({"body": "the parcel came late", "member": ["yes", "no"]})
    assert open_frame(frame, ReadOptions(counts=True, documents=True)).schema.text == "body"


def test_skipping_is_not_advised_for_a_whole_kind_of_row(tmp_path):
    for cells in (["1.5", "2.5", "<0.1"], [1.5, 2.5, None]):
        with pytest.raises(bnp.DataError, match="10 of 30 rows") as caught:
            opened(tmp_path, frame_with(cells).to_csv(index=False))
        assert "bad_rows" not in str(caught.value)


def customers(seed, n=600):
    rng = np.random.default_rng(seed)
    segment = rng.integers(0, 3, n)
    spend = np.array([150, 1500, 9000])[segment] * rng.lognormal(0, 0.2, n)
    frame = pd.DataFrame(
        {
            "name": [f"customer {row}" for row in range(n)],
            "joined": (pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1500, n), "D")).astype(str),
            "age": rng.normal(np.array([24, 41, 58])[segment], 4).round(),
            "spend": [f"${amount:,.2f}" for amount in spend],
            "discount": [f"{share:.1f}%" for share in rng.normal(np.array([20, 10, 4])[segment], 1.5)],
            "newsletter": np.where(rng.random(n) < np.array([0.2, 0.6, 0.9])[segment], "yes", "no"),
            "plan": np.array(["free", "plus", "premium"])[
                np.where(rng.random(n) < 0.85, segment, rng.integers(0, 3, n))
            ],
            "region": rng.choice(["North", "South", "East", "West"], n),
            "zip": rng.integers(10000, 99999, n),
        }
    )
    for name in ("age", "spend", "newsletter", "plan"):
        frame[name] = frame[name].mask(rng.random(n) < 0.06)
    return frame, segment


def test_a_table_of_customers_gives_its_segments(tmp_path):
    frame, segment = customers(0)
    table = opened(tmp_path, frame.to_csv(index=False), missing=True, categorical=["auto"])
    assert table.schema.names == ["age", "spend", "discount", "newsletter", "plan", "region"]
    assert (table.schema.roles["id"], table.schema.layout.categories) == ("name", (0, 0, 0, 0, 4, 5))
    model = bnp.DPMixture(missing="marginalize").fit(frame.astype({"plan": "category", "region": "category"}), seed=0)
    model.save(tmp_path / "model.safetensors")
    labels = bnp.load(tmp_path / "model.safetensors").predict(tmp_path / "rows.csv")
    assert adjusted_rand_score(segment, labels) > 0.9
    with pytest.warns(UserWarning, match="'name', 'joined', 'zip' left out"):
        assert model.predict(frame.values).tolist() == labels.tolist()
