"""Each cluster's rows over time, in memory that does not grow with the rows."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import torch

from torchbnp._state import Tensors
from torchbnp.report import sheets
from torchbnp.report.times import read_times, time_texts

_MOST_TICKS = 2000  # times are rounded down until there are so few, but never beyond a day
_MOST_PERIODS = 100  # on the page
_DAY = 86400
_DATE_TICKS = (1, 60, 3600, _DAY)
_DATE_UNITS = {"s": "second", "m": "minute", "h": "hour", "D": "day", "W": "week", "M": "month", "Y": "year"}
_TO_MONDAY = np.timedelta64(3, "D")  # NumPy's weeks start on a Thursday


class Periods(NamedTuple):
    """P periods of one length, with no gap."""

    unit: str
    names: list[str]
    of_entry: np.ndarray  # the period of each of a timeline's entries


class Timeline:
    """Entries of a cluster's label, a time and a number of rows. Dates are seconds since 1970."""

    def __init__(self, are_dates: bool, order: str = ""):
        self.are_dates = are_dates
        self._order = order
        self.clusters: np.ndarray = np.zeros(0, np.int64)
        self.times: np.ndarray = np.zeros(0)
        self.counts: np.ndarray = np.zeros(0)
        self.n_unread = 0  # rows without a time

    def add(self, clusters: np.ndarray, rows: np.ndarray, texts: Sequence[str]) -> None:
        """M pairs of a cluster and a row, whose time is among the ``texts``."""
        times = read_times(texts, self.are_dates, self._order)
        self.n_unread += int(np.isnan(times).sum())
        self._merge(clusters, times[rows], np.ones(len(rows)))

    def add_earlier(self, path: Path, labels: Mapping[int, int], *, overlaps: bool) -> None:
        """Add an earlier run's timeline.csv. ``labels`` has today's label for its ids.

        If it ``overlaps``, it has counted today's rows already, and its entries from their span are left out.
        """
        lines = [
            line for line in sheets.read(path, ("cluster_id", "time", "rows")) if int(line["cluster_id"]) in labels
        ]
        clusters = np.array([labels[int(line["cluster_id"])] for line in lines], np.int64)
        counts = np.array([float(line["rows"]) for line in lines])
        times = read_times([line["time"] for line in lines], self.are_dates)
        if np.isnan(times).any():
            raise ValueError(f"the times in {path} are not of the kind of today's")
        if overlaps and len(self.times) and len(times):
            span = max(times.max(), self.times.max()) - min(times.min(), self.times.min())
            ours = self._rounded(self.times, span)
            times = self._rounded(times, span)
            times[(ours.min() <= times) & (times <= ours.max())] = np.nan
        self._merge(clusters, times, counts)

    def _merge(self, clusters: np.ndarray, times: np.ndarray, counts: np.ndarray) -> None:
        is_known = ~np.isnan(times)
        if not is_known.any():
            return
        clusters = np.r_[self.clusters, clusters[is_known]]
        times = np.r_[self.times, times[is_known]]
        ticks, places = np.unique(self._rounded(times, np.ptp(times)), return_inverse=True)
        keys, entries = np.unique(clusters * len(ticks) + places, return_inverse=True)
        self.counts = np.bincount(entries, np.r_[self.counts, counts[is_known]])
        self.clusters = keys // len(ticks)
        self.times = ticks[keys % len(ticks)]

    def _rounded(self, times: np.ndarray, span: float) -> np.ndarray:
        """Each tick divides the next, so the result does not depend on the order in which the rows came."""
        if self.are_dates:
            tick = next((tick for tick in _DATE_TICKS if span <= tick * _MOST_TICKS), _DAY)
            return times // tick * tick
        if not span:
            return times
        return _floor(times, 10.0 ** math.ceil(math.log10(span / _MOST_TICKS)))

    def message(self) -> Tensors:
        entries = np.stack([self.clusters, self.times, self.counts])
        return {"entries": torch.from_numpy(entries), "n_unread": torch.tensor(self.n_unread)}

    def absorb(self, message: Tensors, first_row: int = 0) -> None:
        """Add another rank's ``message``."""
        clusters, times, counts = message["entries"].numpy()
        self._merge(clusters.astype(np.int64), times, counts)
        self.n_unread += int(message["n_unread"])

    def as_sheet(self, cluster_ids: np.ndarray) -> pa.Table:
        columns = {
            "cluster_id": cluster_ids[self.clusters],
            "time": pa.array(time_texts(self.times, self.are_dates), pa.string()),
            "rows": self.counts.astype(np.int64),
        }
        return pa.table(columns)

    def first_seen(self, n_clusters: int) -> pa.Array:
        """For each cluster, the time of its earliest row, or null."""
        texts = np.full(n_clusters, None)
        clusters, first_entries = np.unique(self.clusters, return_index=True)
        texts[clusters] = np.array(time_texts(self.times, self.are_dates), object)[first_entries]
        return pa.array(texts, pa.string())

    def periods(self) -> Periods:
        """The shortest of which few enough cover the entries, but none shorter than the times can tell apart."""
        if self.are_dates:
            return _date_periods(self.times.astype("datetime64[s]"))
        span = np.ptp(self.times) or 1.0
        lowest = math.floor(math.log10(span / _MOST_PERIODS))
        lengths = [factor * 10.0**power for power in range(lowest, lowest + 4) for factor in (1, 2, 5)]
        lengths = [length for length in lengths if span / length < _MOST_PERIODS]
        exact = [length for length in lengths if np.allclose(_floor(self.times, length), self.times, 0, span * 1e-9)]
        length = max(exact, default=lengths[0])
        numbers = np.round(_floor(self.times, length) / length).astype(np.int64)
        starts = np.arange(numbers.min(), numbers.max() + 1) * length
        return Periods(f"step of {length:g}", time_texts(starts, False), numbers - numbers.min())


def _floor(values: np.ndarray, step: float) -> np.ndarray:
    """Down to a multiple of ``step``, which a value that is one but for rounding stays."""
    return np.floor(values / step + 1e-6) * step


def _date_periods(dates: np.ndarray) -> Periods:
    chosen = None
    for unit in _DATE_UNITS:
        shift = _TO_MONDAY * (unit == "W")
        periods = (dates + shift).astype(f"datetime64[{unit}]")
        is_few = np.ptp(periods.astype(np.int64)) < _MOST_PERIODS or unit == "Y"
        is_exact = (periods - shift == dates).all() and len(np.unique(periods)) > 1
        is_lone_day = unit == "D" and (periods == dates).all()
        if is_few and (chosen is None or is_exact or is_lone_day):
            chosen = (unit, periods)
    assert chosen is not None
    unit, periods = chosen
    numbers = periods.astype(np.int64)
    starts: np.ndarray = np.arange(numbers.min(), numbers.max() + 1).astype(periods.dtype)
    if unit == "W":
        starts = starts - _TO_MONDAY
    if unit == "h":
        starts = starts.astype("datetime64[m]")
    names = [name.replace("T", " ") for name in np.datetime_as_string(starts).tolist()]
    return Periods(_DATE_UNITS[unit], names, numbers - numbers.min())
