"""The column of dates or step numbers, if a table has one, and what it says of the rows' order."""

import re
from typing import NamedTuple

import numpy as np

from smcstudy.data.tables import Table, plain_name
from smcstudy.data.values import date_readings, is_date, is_number
from smcstudy.errors import InputError

_NAMES = {"t", "time", "timestamp", "date", "year", "day", "index", "step", "period", "unnamed: 0"}
_DAY = 86400


class Clock(NamedTuple):
    column: int
    runs_backwards: bool
    remark: str | None


def find_clock(table: Table, chosen: list[int]) -> Clock | None:
    for k, name in enumerate(table.names):
        cells = [(row.line, row.cells[k]) for row in table.rows if any(row.cells)]
        texts = [cell for _, cell in cells]
        if k in chosen or len(table.names) == 1 or not texts:
            continue
        is_named = plain_name(name) in _NAMES
        is_compact = (k == 0 or is_named) and all(
            re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", c) for c in texts
        )
        if is_compact or 2 * sum(map(is_date, texts)) > len(texts):
            return _by_dates(k, cells, is_compact)
        if (is_named or k == 0) and all(map(is_number, texts)):
            steps = np.array(
                [float(re.sub(r"[^\d.eE+-]", "", c.replace(",", ".")) or "nan") for c in texts]
            )
            gaps = np.diff(steps)
            counts = len(gaps) > 1 and max(np.mean(gaps == 1), np.mean(gaps == -1)) > 0.8
            # A year beside a month column repeats, and says only which way time runs.
            if is_named and chosen and np.mean(gaps == 0) >= 0.5:
                return Clock(k, bool(steps[-1] < steps[0]), None)
            if is_named or counts:
                return _by_steps(k, cells, steps)
    return None


def _disorder(times: np.ndarray) -> int | None:
    """The first row that breaks the direction of the rest."""
    gaps = np.diff(times)
    wrong = np.flatnonzero(gaps * np.sign(np.sign(gaps).sum() + 0.5) <= 0)
    return int(wrong[0]) + 1 if len(wrong) else None


def _out_of_order(cells: list[tuple[int, str]], row: int) -> InputError:
    line, cell = cells[row]
    return InputError(
        f"Line {line}: {cell} is repeated or out of order. Sort the rows, with one for each time "
        "step"
    )


def _by_steps(column: int, cells: list[tuple[int, str]], steps: np.ndarray) -> Clock:
    if (row := _disorder(steps)) is not None:
        raise _out_of_order(cells, row)
    gaps = np.abs(np.diff(steps))
    uneven = np.flatnonzero(gaps > 1.5 * gaps.min(initial=np.inf))
    # Spreadsheets count days from 1900, and skip weekends like any other dates.
    if len(uneven) and not (steps.min() > 10000 and len(uneven) > len(gaps) / 10):
        line, cell = cells[uneven[0] + 1]
        raise InputError(
            f"Line {line}: time jumps from {cells[uneven[0]][1]} to {cell}. Add the missing rows "
            "with NA, or delete that column if each row is one step"
        )
    return Clock(column, bool(steps[-1] < steps[0]), None)


def _by_dates(column: int, cells: list[tuple[int, str]], is_compact: bool) -> Clock:
    for line, cell in cells:
        if not (is_compact or is_date(cell)):
            raise InputError(f"Line {line}: {cell[:40]!r} is not a date. Mend or delete that line")
    readings = date_readings([cell for _, cell in cells])
    if not readings:
        raise InputError(
            f"The dates from line {cells[0][0]} on are not all valid. Write YYYY-MM-DD"
        )
    ordered = [times for times in readings if _disorder(times) is None]
    if not ordered:
        raise _out_of_order(cells, max(_disorder(times) or 0 for times in readings))
    if len({bool(times[-1] < times[0]) for times in ordered}) > 1:
        raise InputError(
            f"From line {cells[0][0]}, day and month cannot be told apart. Write YYYY-MM-DD"
        )
    times = min(ordered, key=lambda times: np.ptp(times))
    gaps = np.abs(np.diff(times))
    long = np.flatnonzero(gaps > 1.5 * np.median(gaps)) if len(gaps) else gaps
    if not len(long):
        return Clock(column, bool(times[-1] < times[0]), None)
    line, cell = cells[long[0] + 1]
    weekdays = (times // _DAY + 3) % 7
    has_closures = np.median(gaps) < 0.9 * _DAY or (
        np.median(gaps) < 2 * _DAY and weekdays.max() < 5
    )
    if not has_closures and len(long) < len(gaps) / 10:
        raise InputError(
            f"Line {line}: the dates jump from {cells[long[0]][1]} to {cell}. Add the missing rows "
            "with NA, or delete the dates if each row is one step"
        )
    remark = (
        f"the dates skip {len(long)} time(s), first at line {line}, and each row counts as one step"
    )
    return Clock(column, bool(times[-1] < times[0]), remark)
