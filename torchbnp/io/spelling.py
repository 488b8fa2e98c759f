"""The one parser of numbers as people write them: 1.234,5 and $1,200, 12%, (3.50), 4.2K, yes, 1h 30m and dates.

Cells are Arrow strings. A missing one becomes NaN, and an unreadable one infinity. What a column's cells have in
common is found once, as its ``Spelling``, and a cell that departs from it is unreadable: 800 g is not read as 800 kg.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchbnp.errors import DataError
from torchbnp.io.columns import Spelling

MISSING = r"|[-+]?nan|na|n/a|#n/a|<na>|null|none|\\n|\?|-"
_BLANKS = " \u00a0\u202f\u2009"

_CURRENCY = r"[A-Z]{0,2}[$€£¥₹₩₽₺₪฿]|USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|INR|SEK|NOK|DKK|PLN|BRL|MXN|kr\.?|zł"
_SAME_CURRENCY = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "INR": "₹"}
_SCALES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "mn": 1e6, "B": 1e9, "bn": 1e9}
_AMOUNT = (
    rf"^(?P<sign>[-+(]?) ?(?P<before>{_CURRENCY})? ?(?P<inner_sign>[-+(]?)(?P<digits>[.,]?\d(?:[\d.,'\x{{2019}} ]*\d)?)"
    rf"(?P<scale>(?:[kKMB]|mn|bn)\b)?(?P<close>\)?) ?(?P<after>{_CURRENCY}|%|°[CF]?|[a-zA-Zµ]{{1,5}}[23²³]?)?"
    r"(?P<per>/\w+)?(?P<end>[-)]?)$"
)
_STARTS_LIKE_NUMBER = re.compile(rf"\W*({_CURRENCY}|PT?)?\W*\d")
_SIGNS = {"": 1.0, "+": 1.0, "-": -1.0, "()": -1.0}

_FLAGS = ["true/false", "yes/no", "y/n", "t/f", "on/off", "wahr/falsch", "ja/nein", "ja/nee", "vrai/faux", "oui/non"]
_FLAGS += ["verdadero/falso", "vero/falso", "verdadeiro/falso", "sí/no", "si/no", "sì/no", "sim/não", "да/нет"]
_FLAG_VALUES = {word: value for pair in _FLAGS for word, value in zip(pair.split("/"), (1.0, 0.0), strict=True)}

_PART = r"\d+(?:\.\d+)?"
_DURATION = (
    rf"^p?(?:(?P<days>{_PART}) ?(?:days?|d),? ?)?t?(?:(?P<hours>{_PART}) ?(?:hours?|hrs?|h),? ?)?"
    rf"(?:(?P<minutes>{_PART}) ?(?:minutes?|mins?|m),? ?)?(?:(?P<seconds>{_PART}) ?(?:seconds?|secs?|s))?"
    rf"(?:(?P<millis>{_PART}) ?ms)?(?:(?:(?P<hh>\d+):)?(?P<mm>\d+):(?P<ss>[0-5]\d(?:\.\d+)?))?$"
)
_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1, "millis": 1e-3, "hh": 3600, "mm": 60, "ss": 1}
_PLAINLY_TIME = r"\d:\d\d:|day|min|sec|ms|h|^pt|\d s$|[dm] ?\d"  # 5 m may be metres, and 1980s a decade
_DURATION_WORDS = {"duration", "elapsed", "length", "runtime", "dauer", "durée", "pace", "lap", "spent", "wait"}
_CLOCK_WORDS = {"at", "start", "end", "created", "timestamp", "clock", "arrival", "departure", "local", "utc", "day"}
_CLOCK_NAMES = {"time", "hour", "zeit", "uhrzeit", "heure", "hora", "t"}

_DATE = (
    r"^(?P<first>\d{4}|\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)[-/.](?P<third>\d{4}|\d\d?)"
    r"(?:[ t](?P<hh>\d\d?):(?P<mm>\d\d)(?::(?P<ss>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r"(?:z|utc|(?P<zone>[-+]\d\d):?(?P<zone_minutes>\d\d)?)?)?$"
)


def _tidy(cells: Any) -> Any:
    cells = pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null(""))
    return pc.replace_substring(pc.replace_substring_regex(cells, f"[{_BLANKS}]+", " "), "\u2212", "-")


def _matches(cells: Any, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern, ignore_case=True).fill_null(False).to_numpy(zero_copy_only=False)


def _parts(cells: Any, pattern: str) -> dict[str, Any]:
    """The text of each named group, which is empty in a cell that does not match."""
    found = pc.extract_regex(cells, pattern)
    return {field.name: part.fill_null("") for field, part in zip(found.type, found.flatten(), strict=True)}


def _looked_up(cells: Any, values: dict[str, float]) -> np.ndarray:
    places = pc.index_in(cells, pa.array(list(values))).fill_null(len(values)).to_numpy()
    return np.array([*values.values(), np.inf])[places]


def _or_zero(digits: Any) -> np.ndarray:
    return pc.if_else(pc.equal(digits, ""), "0", digits).cast(pa.float64()).to_numpy()


def plain_numbers(cells: Any, decimal: str) -> np.ndarray:
    """Digits, with or without marks between the thousands, and true and false."""
    if decimal == ".":
        try:
            return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            pass
    group = "[" + ("," if decimal == "." else ".") + f"'\u2019{_BLANKS}]"
    cells = pc.replace_substring(pc.utf8_lower(pc.utf8_trim_whitespace(cells.fill_null(""))), "\u2212", "-")
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    valid = pc.match_substring_regex(cells, rf"^[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[-+]?\d+)?$")
    digits = pc.replace_substring(pc.replace_substring_regex(cells, group + r"|^\+", ""), decimal, ".")
    other = pc.if_else(pc.match_substring_regex(cells, f"^({MISSING})$"), "nan", "inf")
    other = pc.if_else(pc.equal(cells, "true"), "1", pc.if_else(pc.equal(cells, "false"), "0", other))
    return pc.if_else(valid, digits, other.cast(digits.type)).cast(pa.float64()).to_numpy()


def _units(parts: dict[str, Any]) -> Any:
    units = pc.binary_join_element_wise(parts["before"], parts["after"], parts["per"], "")
    for code, symbol in _SAME_CURRENCY.items():
        units = pc.replace_substring(units, code, symbol)
    return units


def _amounts(cells: Any, unit: str, decimal: str) -> np.ndarray:
    parts = _parts(cells, _AMOUNT)
    signs = pc.binary_join_element_wise(*(parts[name] for name in ("sign", "inner_sign", "close", "end")), "")
    units = _units(parts)
    has_unit = pc.not_equal(units, "").to_numpy(zero_copy_only=False)
    fits = ~has_unit | pc.equal(units, unit).to_numpy(zero_copy_only=False)
    with np.errstate(invalid="ignore"):
        values = plain_numbers(parts["digits"], decimal) * _looked_up(signs, _SIGNS)
        values *= _looked_up(parts["scale"], _SCALES)
    if unit == "%":
        values /= 100
        fits &= has_unit | (values == 0)  # among percentages, a bare 12 could be 12% or 1,200%
    return np.where(fits, values, np.inf)


def _durations(cells: Any) -> np.ndarray:
    parts = _parts(pc.utf8_lower(cells), _DURATION)
    seconds = np.sum([_or_zero(parts[name]) * size for name, size in _SECONDS.items()], 0)
    return np.where(_matches(cells, _DURATION) & _matches(cells, r"\d") | _matches(cells, "^0$"), seconds, np.inf)


def _dates(cells: Any, order: str) -> np.ndarray:
    """Days since 1970. ``order`` is "dmy" or "mdy", for dates that do not start with their year."""
    parts = _parts(pc.utf8_lower(cells), _DATE)
    first, second, third = (_or_zero(parts[name]).astype(np.int64) for name in ("first", "second", "third"))
    year_first = first > 31
    year = np.where(year_first, first, third)
    year += np.where(year < 69, 2000, np.where(year < 100, 1900, 0))  # as POSIX reads two digits
    month = np.where(year_first | (order != "mdy"), second, first)
    day = np.where(year_first, third, second if order == "mdy" else first)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    exists = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)

    hours = _or_zero(parts["hh"])
    hours = np.where(_matches(parts["half"], "m"), hours % 12 + 12 * _matches(parts["half"], "p"), hours)
    zone = _or_zero(parts["zone"])
    hours -= zone + np.copysign(_or_zero(parts["zone_minutes"]), zone) / 60
    seconds = 3600 * hours + 60 * _or_zero(parts["mm"]) + _or_zero(parts["ss"])
    return np.where(exists & (year_first | bool(order)), days.astype(np.int64) + seconds / 86400, np.inf)


def read(cells: Any, spelling: Spelling, decimal: str = ".") -> np.ndarray:
    """(n,) float64. ``decimal`` is the file's mark, for a spelling that has none of its own."""
    cells = _tidy(cells)
    decimal = spelling.decimal or decimal
    if spelling.kind == "flag":
        values = _looked_up(pc.utf8_lower(cells), {**_FLAG_VALUES, "1": 1.0, "0": 0.0})
    elif spelling.kind == "duration":
        values = _durations(cells)
    elif spelling.kind == "date":
        values = _dates(cells, spelling.unit)
    else:
        values = _amounts(cells, spelling.unit, decimal)
        if not spelling.unit:
            values = np.where(np.isfinite(values), values, plain_numbers(cells, decimal))  # such as 1e-3
    return np.where(np.isfinite(values), values, np.where(_matches(cells, f"^({MISSING})$"), np.nan, np.inf))


def filled(cells: Any) -> Any:
    """The cells that are not missing."""
    cells = _tidy(cells)
    return cells.filter(~_matches(cells, f"^({MISSING})$"))


def _flag(cells: Any) -> Spelling | None:
    words = set(pc.utf8_lower(cells).unique().to_pylist())
    for pair in _FLAGS:
        # A column of nothing but F is no sign of T.
        if words <= set(pair.split("/")) and (len(words) == 2 or len(pair) > 3):
            return Spelling("flag", pair)
    return None


def _duration(cells: Any, name: Sequence[str]) -> Spelling | None:
    seconds = _durations(cells)
    if np.isfinite(seconds).mean() <= 0.5:
        return None
    if _DURATION_WORDS.intersection(name) and _matches(cells, ":").any():
        return Spelling("duration")
    if not _matches(cells, _PLAINLY_TIME).any():
        return None
    if _matches(cells, r"^\d\d?:\d\d:").all() and seconds.max() < 86400:
        named = _CLOCK_WORDS.intersection(name) or _CLOCK_NAMES.issuperset(name)
        in_order = len(seconds) > 5 and (np.diff(seconds) >= 0).all()
        if named or in_order or np.median(seconds) > 6 * 3600:
            return Spelling("duration", "clock")
    return Spelling("duration")


def _date(cells: Any) -> Spelling | None:
    if _matches(cells, _DATE).mean() <= 0.5:
        return None
    parts = _parts(pc.utf8_lower(cells), _DATE)
    first = _or_zero(parts["first"])
    year_last = (first > 0) & (first <= 31)
    if (year_last & ((first > 12) | _matches(parts["mark"], r"\."))).any():
        return Spelling("date", "dmy")
    return Spelling("date", "mdy" if (year_last & (_or_zero(parts["second"]) > 12)).any() else "")


def seconds_since_1970(texts: Sequence[str], name: str) -> np.ndarray:
    """(n,) of the column of this ``name``, with NaN where there is no date. All its texts show the order of a date."""
    cells = pa.array(texts, pa.string())
    dates = _tidy(cells).filter(_matches(_tidy(cells), _DATE))
    found = _date(dates) if len(dates) else None
    found = found or Spelling("date")
    require_order(dates, found, f"column {name!r}")
    days = read(cells, found)
    return np.where(np.isfinite(days), np.round(days * 86400, 3), np.nan)


def require_order(cells: Any, found: Spelling, place: str) -> None:
    doubtful = cells.filter(_matches(cells, r"^\d\d?[-/]"))
    if not found.unit and len(doubtful):
        raise DataError(
            f"{place}: {doubtful[0].as_py()!r} could start with its day or its month; save the dates as year-month-day"
        )


def _decimal(digits: Any, unit: str) -> str:
    """The decimal mark that these cells show, if they do."""
    with_point = np.isfinite(plain_numbers(digits, ".")).sum()
    with_comma = np.isfinite(plain_numbers(digits, ",")).sum()
    if with_point != with_comma:
        return "." if with_point > with_comma else ","
    if is_money(unit) and not _matches(digits, "[.,]").all():
        # Beside 950 €, the mark in 1.200 € is between thousands.
        if _matches(digits, ",").any():
            return "."
        if _matches(digits, r"\.").any():
            return ","
    return ""


def _amount(cells: Any) -> Spelling | None:
    parts = _parts(cells, _AMOUNT)
    is_amount = _matches(parts["digits"], r"\d")
    if is_amount.mean() <= 0.5:
        return None
    units = Counter(_units(parts).filter(is_amount).to_pylist())
    bare = units.pop("", 0)
    unit, count = units.most_common(1)[0] if units else ("", 0)
    if count < bare and not (is_money(unit) or (unit == "%" and _matches(cells, "^0$").sum() == bare)):
        unit = ""
    kind = "amount" if unit in ("", "%") or is_money(unit) else "measure"
    if not unit and not _matches(cells, r"\d[.,]\d|\d[kmb]|^\(.*\)$").any():
        kind = "digits"
    return Spelling(kind, unit, _decimal(parts["digits"].filter(is_amount), unit))


def is_money(unit: str) -> bool:
    return re.fullmatch(rf"({_CURRENCY})(/\w+)?", unit) is not None


def may_be_numbers(cells: Any) -> bool:
    """A glance at some cells, which spares plain text the full search."""
    some = [cell.strip() for cell in cells[:: max(1, len(cells) // 30)].to_pylist() if cell]
    return any(_STARTS_LIKE_NUMBER.match(cell) or cell.lower() in _FLAG_VALUES for cell in some)


def find(cells: Any, name: Sequence[str]) -> Spelling | None:
    """How most of these ``filled`` cells are written, if they stand for numbers. ``name`` is the column's words."""
    if not len(cells) or pc.mean(pc.binary_length(cells)).as_py() > 40:
        return None
    return _flag(cells) or _date(cells) or _duration(cells, name) or _amount(cells)
