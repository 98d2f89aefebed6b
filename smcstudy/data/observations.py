"""Reading observations from a file as people save it, with an account of what was read."""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats
from smcstudy.data.cells import read_cells
from smcstudy.data.clock import find_clock
from smcstudy.data.tables import Table, find_table, plain_name
from smcstudy.data.values import decimal_mark, is_missing, is_number, numbers
from smcstudy.errors import InputError


class Record(NamedTuple):
    values: Floats  # (T, channels), NaN where missing
    names: list[str]
    description: str


def read_observations(
    path: str | Path,
    columns: list[str | int] | None = None,
    transform: str = "none",
    decimal: str | None = None,
    sheet: str | None = None,
    has_clock: bool = True,
) -> Record:
    file = Path(path).expanduser()
    try:
        return _read(file, columns or [], transform, decimal, sheet, has_clock)
    except InputError as error:
        raise InputError(f"Cannot use {file}. {error}.") from None


def _read(
    file: Path,
    columns: list[str | int],
    transform: str,
    decimal: str | None,
    name: str | None,
    has_clock: bool,
) -> Record:
    sheet = read_cells(file, name, decimal)
    table = find_table(sheet, [column for column in columns if isinstance(column, str)])
    chosen = [_locate(table, column) for column in columns]
    if len(set(chosen)) < len(chosen):
        raise InputError("data.columns names a column twice. Name each once")
    clock = find_clock(table, chosen) if has_clock else None
    chosen = chosen or _numeric_columns(table, clock.column if clock else None)
    table, remarks = _without_spacers(table, has_clock=clock is not None)

    names = [table.names[k] or str(k) for k in chosen]
    cells = [table.column(k) for k in chosen]
    mark = sheet.decimal or decimal_mark([cell for column in cells for cell in column], sheet.form)
    values = np.column_stack([numbers(c, mark, n) for c, n in zip(cells, names, strict=True)])
    lines = np.array([row.line for row in table.rows])
    if mark == "comma":
        remarks.append("decimal commas")
    if table.skipped:
        remarks.append(f"title or footer skipped at {_lines(table.skipped)}")
    if sheet.comments:
        remarks.append(f"comments skipped at {_lines(list(sheet.comments))}")
    if clock:
        remarks.append(f"time taken from column {table.names[clock.column] or clock.column}")
        remarks += [clock.remark] if clock.remark else []
        if clock.runs_backwards:
            values, lines = values[::-1], lines[::-1]
            remarks.append("rows reversed, as they ran newest first")
    if (missing := np.isnan(values)).any():
        remarks.append(f"{missing.sum()} missing, at {_lines(sorted(lines[missing.any(axis=1)]))}")
    if transform == "log_return":
        if (values <= 0).any():
            line = lines[(values <= 0).any(axis=1)][0]
            raise InputError(
                f"Line {line} is not positive, so has no log return. Are these prices?"
            )
        values = np.diff(np.log(values), axis=0)
        remarks.append(f"turned into {len(values):,} log returns")
    if np.isnan(values).all():
        raise InputError("It gives no observation that is not missing. Check data.columns")
    head = f"{len(lines):,} rows of column(s) {', '.join(names)} from {file.name} ({sheet.form})"
    return Record(np.ascontiguousarray(values), names, "; ".join([head, *remarks]))


def _locate(table: Table, column: str | int) -> int:
    found = [k for k, name in enumerate(table.names) if plain_name(name) == plain_name(str(column))]
    if len(found) > 1:
        found = [k for k in found if table.names[k] == column]
        if len(found) != 1:
            raise InputError(f"Several columns are named {column}. Give its position, from 0")
    if found:
        return found[0]
    if isinstance(column, int) and 0 <= column < len(table.names):
        return column
    known = ", ".join(name or str(k) for k, name in enumerate(table.names))
    raise InputError(f"It has no column {column}. Set data.columns from these: {known[:300]}")


def _numeric_columns(table: Table, clock: int | None) -> list[int]:
    def is_numeric(k: int) -> bool:
        cells = [cell for _, cell in table.column(k) if not is_missing(cell)]
        return any(map(is_number, cells)) if cells else bool(table.names[k])

    if found := [k for k in range(len(table.names)) if k != clock and is_numeric(k)]:
        return found
    raise InputError("It has no column of numbers but its time. Name one with data.columns")


def _without_spacers(table: Table, has_clock: bool) -> tuple[Table, list[str]]:
    """Drop blank rows that stand for no time step. In a lone column, one is an empty cell."""
    blank = [not row.cells for row in table.rows]
    is_double_spaced = len(blank) > 4 and all(a != b for a, b in itertools.pairwise(blank))
    if has_clock:
        blank = [not any(row.cells) for row in table.rows]
    elif len(table.names) == 1 and not is_double_spaced:
        return table, []
    dropped = [row.line for row, is_blank in zip(table.rows, blank, strict=True) if is_blank]
    rows = [row for row, is_blank in zip(table.rows, blank, strict=True) if not is_blank]
    return table._replace(rows=rows), [
        f"blank rows skipped at {_lines(dropped)}"
    ] if dropped else []


def _lines(lines: list[int]) -> str:
    more = f" and {len(lines) - 5:,} more" if len(lines) > 5 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}{more}"
