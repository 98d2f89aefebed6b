"""Dates in their usual spellings, as days since 1970."""

import calendar
import contextlib
import datetime
import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from smcstudy.arrays import Floats
from smcstudy.data.values import matches, parsed

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
PART_OF_A_YEAR = rf"(?i){_MONTH}|qtr ?[1-4]|(?-i:Q[1-4])"
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?"
# A year with a quarter, a month or a week.
_PERIODS = {
    "quarter": [
        r"(?P<year>\d{4})[-: ]*Q0?(?P<part>[1-4])",
        r"Q(?P<part>[1-4])[-/ ]*(?P<year>\d{4})",
    ],
    "month": [
        r"(?P<year>\d{4})([-: ]*M|[-/])(?P<part>\d\d?)",
        r"(?P<part>\d\d?)[-/](?P<year>\d{4})",
    ],
    "week": [r"(?P<year>\d{4})[- ]*W(?P<part>\d\d?)"],
}
_PERIODS = {
    kind: [re.sub(r"\((?!\?)", "(?:", each) for each in forms] for kind, forms in _PERIODS.items()
}
_END_OF_DAY = r"(^|[ T])24:00"
_NUMERIC = r"\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})"
_IN_WORDS = (
    rf"([a-z]+,? )?(\d{{1,4}}[-/. ]*)?{_MONTH}[-/ ]*(\d\d?(st|nd|rd|th)?[-/, ]+)?\d{{1,4}}"
    rf"|\d{{4}}[- ]{_MONTH}"
)
_DATE = re.compile(
    "|".join(
        [
            *(re.sub(r"\?P<\w+>", "", each) for forms in _PERIODS.values() for each in forms),
            rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|{_NUMERIC}|\d{{8}}(?=[T ])|{_IN_WORDS})"
            r"([T, ]+\d\d?:?\d\d.*|Z)?",
            _CLOCK,
        ]
    ),
    re.IGNORECASE | re.ASCII,
)
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_MICROSECONDS = 86_400e6
# Hours ahead of UTC. Where a name has several meanings, the change to summer time is still right.
_ZONES = {
    "GMT": 0,
    "UTC": 0,
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
}
for _zone, _hours in {
    "A": -4,
    "E": -5,
    "C": -6,
    "M": -7,
    "P": -8,
    "AK": -9,
    "AE": 10,
    "NZ": 12,
}.items():
    _ZONES |= {f"{_zone}ST": _hours, f"{_zone}DT": _hours + 1}


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def is_time_of_day(cell: str) -> bool:
    return re.fullmatch(_CLOCK, cell, re.IGNORECASE) is not None


def _days(stamps: pa.Array) -> Floats:
    return (
        np.array(stamps.cast(pa.timestamp("us"), safe=False).cast(pa.int64()), float)
        / _MICROSECONDS
    )


def _in_format(cells: pa.Array, form: str) -> list[Floats]:
    """The days, or nothing if some cell is not in that format."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError, OverflowError):
        dates = pd.to_datetime(cells.to_pandas(), format=form, utc=True).dt.tz_localize(None)
        days = _days(pa.array(dates))
        if dates.hasnans:
            return []
        # A year of two digits is in the century that keeps the series together.
        return [np.unwrap(days, period=36_525) if "%y" in form else days]
    return []


def readings(cells: pa.Array) -> list[Floats]:
    """Each way in which all the cells can be read: two, where day and month could be swapped."""
    if pa.types.is_timestamp(cells.type):
        return [] if cells.null_count else [_days(cells)]
    if cells[0].as_py().rpartition(" ")[2] in _ZONES:
        local, zone = pc.extract_regex(cells, r"^(?P<local>.*?) *(?P<zone>[A-Z]*)$").flatten()
        hours = zone.to_pandas().map(_ZONES).to_numpy(float)
        return [days - hours / 24 for days in readings(local) if np.isfinite(hours).all()]
    if (is_midnight := matches(cells, _END_OF_DAY)).any():
        earlier = pc.replace_substring_regex(cells, _END_OF_DAY, r"\100:00")
        return [days + is_midnight for days in readings(earlier)]
    for zone in (None, "UTC"):
        with contextlib.suppress(pa.ArrowInvalid):
            return [_days(cells.cast(pa.timestamp("us", zone)).cast(pa.timestamp("us")))]
    first = cells[0].as_py()
    for kind, forms in _PERIODS.items():
        for form in (f"(?i)^{each}$" for each in forms):
            if re.match(form, first) and matches(cells, form).all():
                fields = pc.extract_regex(cells, form)
                year, part = (parsed(fields.field(name), "point") for name in ("year", "part"))
                return from_parts({"year": year, kind: part}, is_iso=True)
    if is_time_of_day(first):
        stamps = pc.binary_join_element_wise(
            "1970-01-01 ", pc.replace_substring(cells, ",", "."), ""
        )
        return _in_format(stamps, "ISO8601") or _in_format(stamps, "mixed")
    if numeric := re.match(rf"{_NUMERIC}\b", first):
        parts = pc.extract_regex(cells, r"^(?P<date>[^ ,T]*)[ ,T]*(?P<clock>.*)").flatten()
        dates = pc.replace_substring_regex(parts[0], "[-.]", "/")
        clock = readings(pc.if_else(pc.equal(parts[1], ""), "00:00", parts[1]))
        code = "%Y" if len(numeric[1]) == 4 else "%y"
        found = _in_format(dates, f"%d/%m/{code}") + _in_format(dates, f"%m/%d/{code}")
        return [days + clock[0] for days in found or _in_format(dates, "%y/%m/%d") if clock]
    forms = [
        "%b-%y",
        "%b %y",
        "%d-%b-%y",
        "ISO8601",
        pd.tseries.api.guess_datetime_format(first),
        "mixed",
    ]
    return next((found for form in forms if form and (found := _in_format(cells, form))), [])


def from_number(values: Floats, is_named: bool, are_weeks: bool = False) -> list[Floats]:
    """From yyyymmdd and the like, or from Unix time in any unit. Nothing, if it is neither."""
    digits = len(f"{values[0]:.0f}")
    if digits in _COMPACT and not (values % 1).any() and values.min() // 10 ** (digits - 4) >= 1700:
        is_plausible = values.max() // 10 ** (digits - 4) <= 2200
        texts = pa.array(values.astype(np.int64)).cast(pa.string())
        if (
            is_plausible
            and not (are_weeks and digits == 6)
            and (found := _in_format(texts, _COMPACT[digits]))
        ):
            return found
        if is_plausible and is_named and digits == 6:
            return from_parts({"year": values // 100, "week": values % 100})
    for unit in (1, 1e3, 1e6, 1e9) if is_named else ():
        if values.min() / unit > 3e8 and values.max() / unit < 5e9:
            return [values / unit / 86_400]
    return []


def parts_of(days: Floats) -> list[Floats]:
    """Each way in which a column could repeat a part of these dates."""
    stamps = pd.to_datetime(np.round(days * 86_400), unit="s")
    names = (
        "year",
        "quarter",
        "month",
        "day",
        "day_of_year",
        "day_of_week",
        "hour",
        "minute",
        "second",
    )
    found = [getattr(stamps, name) for name in names]
    return [
        np.array(each, float)
        for each in (*found, stamps.day_of_week + 1, stamps.isocalendar().week)
    ]


def _iso_weeks(year: float) -> int:
    return datetime.date(int(year), 12, 28).isocalendar().week


def month_numbers(cells: pa.Array) -> Floats:
    names = pa.array([name.lower() for name in calendar.month_abbr])
    return np.array(pc.index_in(pc.utf8_slice_codeunits(pc.utf8_lower(cells), 0, 3), names), float)


def from_parts(parts: dict[str, Floats], is_iso: bool = False) -> list[Floats]:
    """From a year, quarter, month, week, day, hour, minute and second, as far as they are there."""
    most = {"quarter": 4, "month": 12, "week": 53, "day": 31 if "month" in parts else np.inf}
    most |= {"hour": 24, "minute": 59, "second": 60}
    if not all(((v >= 0) & (v <= most.get(name, 9999))).all() for name, v in parts.items()):
        return []
    month = parts["month"] if "month" in parts else 3 * parts.get("quarter", 1) - 2
    year = parts.get("year")
    if year is None and "month" in parts:
        is_leap = np.any((month == 2) & (parts.get("day", 1) == 29))
        year = 1970 + 2 * is_leap + np.append(0, np.cumsum(np.trunc(-np.diff(month) / 11)))
    days = np.zeros(1)
    if year is not None:
        months = (12 * (year - 1970) + month - 1).astype(np.int64)
        days = months.astype("M8[M]").astype("M8[D]").astype(float)
    if "week" in parts and year is not None and "day" not in parts:
        # Calendars differ in which years have a 53rd week, so unless it is ISO's the data say.
        years = (year - year.min()).astype(int)
        lengths = np.full(years.max() + 1, 52.0)
        if is_iso and all(_iso_weeks(each) == 53 for each in year[parts["week"] == 53]):
            lengths[:] = [_iso_weeks(year.min() + k) for k in range(len(lengths))]
        np.maximum.at(lengths, years, parts["week"])
        if "month" not in parts:
            start = days[years.argmin()]
        else:
            start = np.datetime64(f"{year.min():.0f}", "D").astype(float)
        days = start + 7 * ((np.cumsum(lengths) - lengths)[years] + parts["week"] - 1)
    clock = (
        parts.get("hour", 0) / 24 + parts.get("minute", 0) / 1440 + parts.get("second", 0) / 86_400
    )
    return [days + parts.get("day", 1) - 1 + clock]
