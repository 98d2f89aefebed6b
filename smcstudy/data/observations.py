"""From a file or a data frame to a record, with an account of what was read."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from pydantic import BeforeValidator, Field, StrictBool, StrictInt

from smcstudy.arrays import Floats
from smcstudy.data.clock import Clock, find_clock
from smcstudy.data.dates import PART_OF_A_YEAR, is_date
from smcstudy.data.formats import ReadingHints, read_table
from smcstudy.data.table import MAX_CELLS, Column, Table, from_frame
from smcstudy.data.time_columns import are_not_observations, candidates, is_constant
from smcstudy.data.values import decimal_mark, holds_numbers, likely_sentinel, numbers, parsed
from smcstudy.errors import InputError
from smcstudy.options import Count, OneOrMany, Options

Text = Annotated[str, BeforeValidator(str)]
Names = Annotated[list[StrictInt | str], OneOrMany]


class ReadingOptions(Options):
    path: Text | None = None
    columns: Names | None = None
    time: Names | None = None
    missing: Annotated[list[Text], OneOrMany] | None = None
    transform: Literal["none", "log_return"] = "none"
    length: Annotated[Count, Field(le=MAX_CELLS)] | None = None
    decimal: Literal["point", "comma"] | None = None
    header: StrictBool | None = None
    sheet: Text | None = None


class InputNotFound(InputError):
    """data.inputs names a column that the observations' file lacks."""


class Record(NamedTuple):
    values: Floats  # (T, channels), NaN where missing
    names: list[str]
    description: str
    warnings: Sequence[str] = ()
    times: Floats | None = None  # rising; dates are days since 1970
    are_dates: bool = False
    gap: str | None = None  # how the times are uneven, if they are
    lacks_rows: bool = False  # whether that looks like a slip
    inputs: dict[str, Floats] = {}  # noqa: RUF012 (it is never changed)
    is_reversed: bool = False  # whether the rows came newest first

    def rows(self, kept: slice) -> "Record":
        return self._replace(
            values=np.ascontiguousarray(self.values[kept]),
            times=None if self.times is None else self.times[kept].copy(),
            inputs={name: column[kept].copy() for name, column in self.inputs.items()},
        )

    def as_even_steps(self, is_meant: bool = False) -> "Record":
        """For a model that takes no notice of time. `is_meant` says that the user chose it so."""
        if self.lacks_rows and not is_meant:
            raise InputError(
                f"In the data, {self.gap}. Add the missing rows with NA, or set data.time=none if "
                "each row is one step."
            )
        said = [f"In the data, {self.gap}. Each row counts as one step."] if self.gap else []
        return self._replace(warnings=[*self.warnings, *said])


def read_observations(options: ReadingOptions, inputs: Sequence[str | int] = ()) -> Record:
    """`inputs` names the columns that are not observations, and are to be read too."""
    file = Path(str(options.path)).expanduser()
    hints = ReadingHints(
        options.sheet, options.decimal, options.header, tuple(options.missing or ())
    )
    try:
        return _record(read_table(file, hints), file.name, options, inputs)
    except InputError as error:
        raise type(error)(f"Cannot use {file}. {error}.") from None


def from_python(
    data: Any, options: ReadingOptions, inputs: Sequence[str | int] = (), what: str = "observations"
) -> Record:
    """A Series or a DataFrame is read as a file is. An array is all observations."""
    try:
        data = _time_first(data) if hasattr(data, "dims") else data
        data = data.to_pandas() if hasattr(data, "to_pandas") else data
        if isinstance(data, pd.Series | pd.DataFrame):
            table = from_frame(pd.DataFrame(data), f"a {type(data).__name__}")
        else:
            table = from_frame(pd.DataFrame(as_matrix(data)), "an array")
            table.columns = [column._replace(names=()) for column in table.columns]
            every = list(range(len(table.columns)))
            if options.time is None and not inputs:
                options = options.model_copy(update={"columns": options.columns or every})
        return _record(table, "Python", options, inputs)
    except InputError as error:
        raise type(error)(f"Cannot use the {what}. {error}.") from None


def _time_first(data: Any) -> Any:
    """Of an xarray."""
    times = [dim for dim in data.dims if dim == "time" or data[dim].dtype.kind == "M"]
    if not times:
        return data
    data = data.squeeze([d for d in data.dims if d != times[0] and data.sizes[d] == 1], drop=True)
    if len(data.dims) > 2:
        raise InputError(f"They have the dimensions {', '.join(data.dims)}. Select one series")
    return data.transpose(times[0], ...)


def as_matrix(data: Any) -> Floats:
    try:
        is_real = np.asarray(data).dtype.kind not in "cmM"
        matrix: Floats = np.ma.filled(np.ma.asarray(data if is_real else [], float), np.nan)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim not in (1, 2) or not matrix.size or np.isinf(matrix).any():
        raise InputError("They must be finite numbers or NaN, of shape (T,) or (T, channels)")
    return matrix.reshape(len(matrix), -1)


def _without(columns: list[Column], others: list[Column]) -> list[Column]:
    return [column for column in columns if not any(column is other for other in others)]


def _record(
    table: Table, source: str, options: ReadingOptions, inputs: Sequence[str | int]
) -> Record:
    missing = tuple(options.missing or ())
    _drop_empty_rows(table, options)
    chosen = [table.find(name, "data.columns") for name in options.columns or ()]
    try:
        given = [table.find(name, "data.inputs") for name in inputs]
    except InputError as error:
        raise InputNotFound(str(error)) from None
    if len({id(column) for column in chosen + given}) < len(chosen + given):
        raise InputError("data.columns and data.inputs name a column twice. Name each once")
    free, clock = _without(table.columns, chosen + given), Clock([])
    if options.time not in (None, ["none"]):
        clock = find_clock(table, free, [table.find(name, "data.time") for name in options.time])
    elif options.time is None and len(table.columns) > 1:
        clock = find_clock(table, free, None)
    chosen = chosen or _observed(table, _without(free, clock.columns), clock, missing)

    mark = decimal_mark(table, chosen + given)
    values = np.empty((len(table.lines), len(chosen)))
    for k, column in enumerate(chosen):
        values[:, k] = numbers(table, column, mark, missing)
    read = {column.label: numbers(table, column, mark, missing) for column in given}
    if np.isnan(values).all() and table.unit == "line":
        raise InputError("It gives no observation that is not missing. Check data.columns")
    names = [column.label for column in chosen]
    _warn_of_sentinels(table, dict(zip(names, values.T, strict=True)) | read)
    if mark == "comma":
        table.remarks.append("decimal commas")
    if clock.times is not None or clock.runs_backwards:
        where = ", ".join(column.label for column in clock.columns).replace("-1", "index")
        table.remarks.append(f"time taken from {where}")
        if clock.runs_backwards:
            table.warnings.append(
                f"The rows run newest first by {where}, and have been reversed. To keep their "
                "order, set data.time=none."
            )
    if (absent := np.isnan(values)).any():
        table.remarks.append(
            f"{absent.sum()} missing, at {table.places(table.lines[absent.any(axis=1)])}"
        )
    if options.transform == "log_return" and (values <= 0).any():
        place = table.place(int((values <= 0).any(axis=1).argmax())).capitalize()
        raise InputError(f"{place} is not positive, so has no log return. Are these prices?")
    head = f"{len(values):,} rows of column(s) {', '.join(names)} from {source} ({table.form})"
    record = Record(
        values,
        names,
        "; ".join([head, *table.remarks]),
        table.warnings,
        clock.times,
        clock.are_dates,
        clock.gap,
        clock.lacks_rows,
        read,
        clock.runs_backwards,
    )
    return _as_asked(record.rows(slice(None, None, -1 if clock.runs_backwards else 1)), options)


def _as_asked(record: Record, options: ReadingOptions) -> Record:
    if options.transform == "log_return":
        returns = np.diff(np.log(record.values), axis=0)
        if np.isnan(returns).all():
            raise InputError("It gives no log return that is not missing. Check data.columns")
        said = f"{record.description}; turned into {len(returns):,} log returns"
        record = record.rows(slice(1, None))._replace(values=returns, description=said)
    if options.length is None:
        return record
    if options.length > len(record.values):
        raise InputError(
            f"data.length is {options.length}, and it gives {len(record.values)} observations. "
            "Lower that"
        )
    said = f"{record.description}; the first {options.length:,} used"
    return record.rows(slice(options.length))._replace(description=said)


def _drop_empty_rows(table: Table, options: ReadingOptions) -> None:
    """Where rows have times, one with no cell filled stands for no step."""
    if table.unit != "line" or len(table.columns) == 1:
        return
    is_empty = np.ones(len(table.lines), bool)
    for column in table.columns:
        is_empty &= np.asarray(pc.binary_length(column.cells)) == 0
    if is_empty.any() and not is_empty.all():
        trial = replace(table, remarks=[], warnings=[])
        trial.keep(~is_empty)
        if options.time != ["none"] and (
            options.time or next(candidates(trial, trial.columns), None)
        ):
            table.remarks.append(f"blank rows skipped at {table.places(table.lines[is_empty])}")
            table.keep(~is_empty)


def _observed(
    table: Table, free: list[Column], clock: Clock, missing: tuple[str, ...]
) -> list[Column]:
    """Every column of numbers that is not time, an index or empty."""
    if len(table.columns) == 1 and free:
        return free
    first_row = [column.shown(0) for column in table.columns]
    is_lone_row = len(table.lines) == 1 and len(free) > 2 and not any(c.names for c in free)
    years = [int(cell) for cell in first_row if cell.isdecimal() and 1800 < int(cell) < 2200]
    has_times_across = sum(map(is_date, first_row)) > 3 or (
        len(years) > 3 and set(np.diff(years)) == {1}
    )
    if is_lone_row or (has_times_across and clock.times is None):
        raise InputError("The series runs along a row. Save it with one row for each time step")
    if sum(bool(re.fullmatch(PART_OF_A_YEAR, column.label)) for column in free) in (4, 12):
        raise InputError(
            "Each row is a year, and its months or quarters run along the row. Save it with one "
            "row for each month or quarter; or, if they are channels, name them in data.columns"
        )
    dated = clock.times if clock.are_dates else None
    filled = _without(free, are_not_observations(table, free, clock.columns, dated))
    found = [column for column in filled if holds_numbers(column, missing)]
    if len(constant := [column for column in found if is_constant(column)]) < len(found):
        found = _without(found, constant)
        _warn_of_sentinels(table, {c.label: parsed(c.cells, "point") for c in constant})
    if not found:
        raise InputError("It has no column of numbers but its time. Name one with data.columns")
    if unused := [column.label for column in _without(free, found) if column.position >= 0]:
        table.remarks.append(f"column(s) {', '.join(unused)[:200]} left out")
    return found


def _warn_of_sentinels(table: Table, columns: dict[str, Floats]) -> None:
    for name, values in columns.items():
        if (mark := likely_sentinel(values)) is not None:
            table.warnings.append(
                f"Column {name} holds {mark:.7g} at {table.places(table.lines[values == mark])}. "
                f"If that marks a missing value, set 'data.missing=[{mark:.7g}]'."
            )
