"""Which columns of a table hold its time, and which only number its rows."""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smcstudy.arrays import Floats
from smcstudy.data import dates
from smcstudy.data.table import Column, Table
from smcstudy.data.values import parsed, sample_of

# What a column's name says of it, once units in brackets and separators are taken out.
_KINDS = {
    "year": r"year|yr|yyyy|yy|jahr|année|annee|año|ano",
    "quarter": r"quarter|qtr",
    "month": r"month|mon|mo|mm|mnth|monat|mois|mes",
    "week": r"(iso|epi|mmwr)?week|wk",
    "day": r"day|dd|dy|da|doy|dayof(year|month)|julianday|tag|jour",
    "hour": r"hour|hr|hh",
    "minute": r"minute|min",
    "second": r"second|sec",
    "season": r"season|period|half|semester|term|dekad",
    "time": r"(date|unix|epoch|elapsed|utc|local|gps)?time(stamp)?(s|ms|us|ns|sec|utc|h|min|days)?"
    r"|timeperiod|.*date|datum|fecha|zeit|unix|epoch|ts|ds|decimalyear|yearmonth|yearweek|yyyymm(dd)?",
    "step": r"t|ts?ec|step|timestep|seconds|minutes|hours|days|weeks|months|years|dt|elapsed",
    "index": r"|index|idx|id|rownames?|row|unnamed\d*|no|nr|obs|sample|frame",
}
_PARTS = list(_KINDS)[:8]


class Candidate(NamedTuple):
    columns: list[Column]
    readings: list[Floats]  # none, if it is not understood
    are_dates: bool
    is_sure: bool  # so that it may turn the series round, and must be in order


def kind_of(column: Column) -> str | None:
    if not column.names:
        return "index" if column.position <= 0 else None
    for name in column.names:
        word = re.sub(r"[(\[].*|[\W_]", "", name.casefold())
        if kind := next((k for k, words in _KINDS.items() if re.fullmatch(words, word)), None):
            return kind
    return None


def _numbers(column: Column) -> Floats | None:
    """If every cell is one."""
    cells = column.cells
    for mark in ("point", "comma"):
        starts_well = np.isfinite(parsed(cells[:50], mark)).all()
        if starts_well and np.isfinite(values := parsed(cells, mark)).all():
            return values
    return None


def _share(column: Column, test: Callable[[str], bool]) -> float:
    if not pa.types.is_string(column.cells.type):
        return float(pa.types.is_timestamp(column.cells.type) and test is dates.is_date)
    sample = sample_of(column.cells[:: len(column.cells) // 400 + 1])
    return sum(map(test, sample)) / max(len(sample), 1)


def is_constant(column: Column) -> bool:
    cells = column.cells
    starts_so = len(cells) > 2 and pc.count_distinct(cells[:50]).as_py() == 1
    return starts_so and len(cells.unique()) == 1


def _holds_dates(column: Column) -> bool:
    return _share(column, dates.is_date) > 0.5


def _holds_times_of_day(column: Column) -> bool:
    return _share(column, dates.is_time_of_day) > 0.5


def _are_years(values: Floats) -> bool:
    return bool(values.min() >= 1600 and values.max() <= 2200)


def _steps_by(values: Floats, step: float) -> bool:
    return len(values) > 2 and float(np.isclose(np.diff(values), step, rtol=1e-3).mean()) > 0.8


def joined(columns: list[Column], kinds: list[str | None]) -> Candidate:
    """The time that the columns make together. Unnamed parts run from the year down."""
    whole = [column for column in columns if _holds_dates(column)]
    others = [
        (c, kind) for c, kind in zip(columns, kinds, strict=True) if not any(c is w for w in whole)
    ]
    if len(columns) == 1 and not whole:
        if (values := _numbers(columns[0])) is None:
            return Candidate(columns, [], False, True)
        are_weeks = re.search(r"(?i)week|wk|semaine|woche", columns[0].label) is not None
        found = dates.from_number(values, kinds[0] != "index", are_weeks)
        return Candidate(columns, found or [values], bool(found), True)
    days, parts = [dates.readings(column.cells) for column in whole], dict[str, Any]()
    unnamed = iter(_PARTS[5:] if whole else ["year", "month", *_PARTS[4:]])
    for column, kind in others:
        values = _numbers(column)
        if values is not None and not parts and (found := dates.from_number(values, False)):
            days, unnamed = [*days, found], iter(_PARTS[5:])
            continue
        if values is None and pa.types.is_string(column.cells.type):
            values = dates.month_numbers(column.cells)
            digits = parsed(pc.utf8_ltrim(column.cells, "QqMmWw"), "point")
            values = digits if np.isnan(values).any() else values
            if kind == "season":
                kind = {"Q": "quarter", "M": "month"}.get(column.shown(0)[:1])
        parts[kind if kind in _PARTS else next(unnamed, "second")] = values
    if parts:
        days.append(dates.from_parts(parts))
    if not all(days):
        return Candidate(columns, [], True, True)
    readings = [first + sum(each[0] for each in days[1:]) for first in days[0]]
    if len(columns) == 1 and _holds_times_of_day(columns[0]):
        readings = [np.unwrap(each, period=1) for each in readings]
    return Candidate(columns, readings, True, True)


def candidates(table: Table, free: list[Column]) -> Iterator[Candidate]:
    """From the likeliest down: dates, parts of dates, named times, and last the rows' numbers."""
    kinds = {id(column): kind_of(column) for column in free}

    def named(*wanted: str) -> list[Column]:
        found = {kinds[id(column)]: column for column in reversed(free)}
        return [found[kind] for kind in wanted if kind in found and not _holds_dates(found[kind])]

    def together(columns: list[Column]) -> Candidate:
        return joined(columns, [kinds[id(column)] for column in columns])

    def finer_and_finer(first: list[Column], parts: list[Column]) -> Candidate:
        """A further part is taken only while rows share a time, as `min` may be a minimum."""
        found = together(first)
        for part in parts:
            if not found.readings or np.diff(found.readings[0]).all():
                break
            found = together([*found.columns, part])
        return found

    dated = [column for column in free if _holds_dates(column)]
    clocks = [column for column in dated if _holds_times_of_day(column)]
    finer = clocks[:1] or named("hour", "minute", "second")
    for column in dated:
        if not _holds_times_of_day(column) and (finer or not is_constant(column)):
            yield finer_and_finer([column], finer)
    for column in free:
        if (
            kinds[id(column)] == "time"
            and not _holds_dates(column)
            and (one := together([column])).are_dates
        ):
            yield finer_and_finer([column], finer) if finer else one
    parts = named("year", "month") if named("month") else named("year", "quarter")
    if parts and not named("month", "quarter"):
        parts += [each for each in named("season") if re.fullmatch(r"[MQ]\d+", each.shown(0))]
    parts += named("day") or named("week")[: not named("month") or bool(named("year"))]
    if len(parts) > 1 or (parts and finer):
        yield finer_and_finer((parts + finer)[:2], (parts + finer)[2:])
    yield from (together([column]) for column in clocks)
    for column in named("time", "year"):
        yield together([column])
    for column in named(
        "step", "day", "week", "month", "quarter", "hour", "season", "minute", "second"
    ):
        if (found := _by_steps(column, together([column]))) is not None:
            yield found
    if free and free[0] is table.columns[0]:
        yield from _first_column(table, free)
    yield from filter(None, map(_by_values_alone, free))


def _by_values_alone(column: Column) -> Candidate | None:
    """Under any name, and in any place: compact dates in order, or years that count."""
    if len(column.cells) < 3 or (values := _numbers(column)) is None or (values % 1).any():
        return None
    if len(set(np.sign(np.diff(values)))) == 1 and values[0] != values[1]:
        if found := dates.from_number(values, False):
            return Candidate([column], found, True, True)
        if _are_years(values) and _steps_by(values, np.sign(values[1] - values[0])):
            return Candidate([column], [values], False, True)
    return None


def _by_steps(column: Column, found: Candidate) -> Candidate | None:
    """A name such as t or T may be that of a temperature, so the values must bear it out."""
    if not found.readings:
        is_in_calendar = kind_of(column) in ("month", "week", "day", "quarter")
        return found._replace(is_sure=False) if is_in_calendar else None
    values = found.readings[0]
    rising, is_whole = np.diff(values) > 0, not (values % 1).any()
    if (
        found.are_dates
        or _steps_by(values, 1)
        or (_steps_by(values, -1) and is_whole and "T" not in column.names)
    ):
        return found._replace(
            is_sure=found.are_dates or rising.mean() > 0.8 or bool((np.diff(values) < 0).all())
        )
    is_even = _steps_by(values, values[1] - values[0]) if len(values) > 2 else True
    if rising.all() and (is_even or "T" not in column.names):
        return found
    if is_whole and "T" not in column.names and kind_of(column) != "minute":
        return found._replace(is_sure=False)
    return None


def _first_column(table: Table, free: list[Column]) -> Iterator[Candidate]:
    """With no telling name, it is time only if it counts, or holds years or compact dates."""
    first, is_index = free[0], kind_of(free[0]) == "index"
    if (values := _numbers(first)) is None or first.names == ("0",):
        return
    is_whole, gaps = not (values % 1).any(), np.diff(values)
    if found := dates.from_number(values, is_index and _steps_by(values, gaps[:1].sum() or np.nan)):
        yield Candidate([first], found, True, True)
    elif is_index and _are_years(values) and is_whole and not gaps.all():
        for count in range(2, min(5, len(table.columns), len(free) + 1)):
            parts = joined(free[:count], [None] * count)
            if parts.readings and len(set(np.sign(np.diff(parts.readings[0])))) == 1:
                yield parts
                return
    elif is_whole and (_steps_by(values, 1) or _steps_by(values, -1)):
        is_row_number = is_index and (first.position < 0 or any(c.names for c in table.columns))
        is_sure = _are_years(values) or (gaps.mean() > 0 and not is_row_number)
        yield Candidate([first], [values], False, bool(is_sure))
    elif is_index and len(gaps) and (gaps > 0).all():
        is_labelled = first.position < 0 or any(column.names for column in table.columns)
        is_even = _steps_by(values, gaps[0]) and (values[0] == 0 or _are_years(values))
        if is_labelled or is_even:
            yield Candidate([first], [values], False, is_even or not is_whole or _are_years(values))


def _equals(column: Column, values: Floats) -> bool:
    return np.ptp(values) > 0 and np.array_equal(
        parsed(column.cells[: len(values)], "point"), values
    )


def are_not_observations(
    table: Table, free: list[Column], time: list[Column], days: Floats | None
) -> list[Column]:
    """The row numbers, and the columns that repeat the time in another form."""

    parts = [] if days is None else dates.parts_of(days[:2000])

    def is_label(column: Column) -> bool:
        kind, has_header = kind_of(column), any(each.names for each in table.columns)
        if column.position < 0 or (kind == "index" and has_header and not column.names):
            return True
        if len(table.lines) > 4 and len(free) > 1 and any(_equals(column, part) for part in parts):
            return True
        is_telling = kind or not column.names or column is table.columns[0]
        if not (time and is_telling) or (values := _numbers(column)) is None:
            return False
        is_monotone = len(set(np.sign(np.diff(values)))) == 1 and len(values) > 1
        if kind in (*_PARTS[:6], "time"):
            return is_monotone or kind == "time" or not (values % 1).any()
        if kind in ("index", "step") or column is table.columns[0]:
            return (
                _steps_by(values, 1) or _steps_by(values, -1) if not (values % 1).any() else False
            )
        return not column.names and len(time) > 1 and is_monotone and _are_years(values)

    return [column for column in free if is_label(column)]
