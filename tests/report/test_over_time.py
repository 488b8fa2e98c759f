"""Timelines and trends, against pandas and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency

from torchbnp.report.changes import _deviance
from torchbnp.report.timeline import Timeline
from torchbnp.report.times import kind_of, read_times

NOON = pd.Timestamp("2024-03-31 12:00").timestamp()


def test_dates_in_each_form():
    noons = ["2024-03-31 12:00", "2024-03-31T12:00:00.000Z", " 2024/03/31 12:00:00", f"{NOON:.0f}", f"{NOON:.0f}000"]
    assert read_times(noons, True).tolist() == [NOON] * 5
    assert read_times(["2024-03-31", "20240331"], True).tolist() == [NOON - 43200] * 2
    assert np.isnan(read_times(["", "soon", "2024", "2024-02-31", "2024-13-01"], True)).all()


def test_the_order_of_day_and_month_comes_from_the_column_or_is_refused():
    assert kind_of(["03/04/2024", "03/31/2024"], "day") == (True, "mdy")
    assert kind_of(["03.04.2024"], "day") == (True, "dmy")
    assert kind_of(["2019", "2020"], "year") == (False, "")
    with pytest.raises(ValueError, match="its day or its month"):
        kind_of(["03/04/2024"], "day")


@pytest.mark.parametrize(
    ("span", "unit", "frequency"),
    [
        ("80min", "minute", "min"),
        ("3D", "hour", "h"),
        ("60D", "day", "D"),
        ("400D", "week", "W"),
        ("2000D", "month", "M"),
    ],
)
def test_counts_by_period_whatever_the_blocks(span, unit, frequency):
    rng = np.random.default_rng(0)
    times = pd.Series(pd.Timestamp("2024-03-31") + pd.Timedelta(span) * np.sort(rng.random(900))).dt.floor("s")
    clusters = rng.integers(3, size=900)
    timeline = Timeline(are_dates=True)
    for block in np.array_split(np.arange(900), 9):
        other = Timeline(are_dates=True)
        other.add(clusters[block], np.arange(len(block)), times[block].astype(str).tolist())
        timeline.absorb(other.message())
    periods = timeline.periods()
    assert periods.unit == unit
    starts = pd.to_datetime(periods.names)[periods.of_entry]
    found = pd.Series(timeline.counts).groupby([timeline.clusters, starts]).sum()
    assert found.to_dict() == times.groupby([clusters, times.dt.to_period(frequency).dt.start_time]).size().to_dict()


@pytest.mark.parametrize(
    ("texts", "are_dates", "names"),
    [
        (["2019", "2022.0", "x"], False, ["2019", "2020", "2021", "2022"]),
        (["7", "7", ""], False, ["7"]),
        (["2024-03-01", "2024-03-03", ""], True, ["2024-03-01", "2024-03-02", "2024-03-03"]),
        (["2024-03-01", "2024-05-01", ""], True, ["2024-03", "2024-04", "2024-05"]),
        (["2024-03-01", "2024-03-01", ""], True, ["2024-03-01"]),
    ],
)
def test_periods_are_no_finer_than_the_times(texts, are_dates, names):
    timeline = Timeline(are_dates)
    timeline.add(np.zeros(3, int), np.arange(3), texts)
    assert (timeline.periods().names, timeline.n_unread) == (names, 1)


def test_the_deviance_is_the_g_test():
    expected = chi2_contingency([[30, 970], [20, 180]], correction=False, lambda_="log-likelihood").statistic
    assert _deviance(np.array([0.03]), 1000, np.array([0.1]), 200) == pytest.approx(expected)
