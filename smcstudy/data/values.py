"""From the text in a column's cells to numbers."""

import contextlib
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smcstudy.arrays import Floats
from smcstudy.data.table import Column, Table
from smcstudy.errors import InputError

_MISSING = ("", ".", "na", "nan", "n/a", "#n/a", "<na>", "null", "none")
_SIGNS, _SPACES = "$€£¥₹%", "' \u00a0\u202f"


def _notation(decimal: str, group: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+)"
    digits = rf"({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?"
    return rf"^([-+−]?([{_SIGNS}] ?)?|[{_SIGNS}][-−]){digits}([{_SPACES}]?[{_SIGNS}])?$"


_NOTATIONS = {"point": _notation(".", ","), "comma": _notation(",", ".")}
_NUMBER = re.compile("|".join(_NOTATIONS.values()), re.ASCII)


def is_missing(cell: str, marks: tuple[str, ...] = ()) -> bool:
    return cell.lower() in _MISSING or cell in marks


def is_number(cell: str) -> bool:
    return _NUMBER.match(cell) is not None


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(cells, pattern))


def are_missing(cells: pa.Array, marks: tuple[str, ...] = ()) -> np.ndarray:
    if not pa.types.is_string(cells.type):
        return np.asarray(cells.is_null(nan_is_null=True))
    known = pa.array([*_MISSING, *(mark.lower() for mark in marks)])
    return np.asarray(pc.is_in(pc.utf8_lower(cells), known))


def _has(cells: pa.Array, byte: bytes) -> bool:
    return bool((np.frombuffer(cells.buffers()[2] or b"", np.uint8) == ord(byte)).any())


def sample_of(cells: pa.Array, marks: tuple[str, ...] = ()) -> list[str]:
    """Of the text cells that are not missing."""
    some = cells[:: len(cells) // 200 + 1]
    if (is_present := ~are_missing(some, marks)).sum() < 20:
        some, is_present = cells, ~are_missing(cells, marks)
    return some.filter(pa.array(is_present))[:200].to_pylist()


def holds_numbers(column: Column, marks: tuple[str, ...]) -> bool:
    """A column with even a few numbers does, so that its other cells are refused and not lost."""
    if not pa.types.is_string(column.cells.type):
        return pa.types.is_floating(column.cells.type) and not are_missing(column.cells).all()
    sample = sample_of(column.cells, marks)
    return 5 * sum(map(is_number, sample)) > len(sample)


def decimal_mark(table: Table, columns: list[Column]) -> str:
    """The one notation in which all their numbers can be read."""
    texts = [column.cells for column in columns if pa.types.is_string(column.cells.type)]
    if table.decimal or not texts:
        return table.decimal or "point"
    if table.form.startswith("comma") and not any(_has(each, b",") for each in texts):
        return "point"
    cells = pa.concat_arrays(texts)
    if (
        not _has(cells, b",")
        and not table.form.startswith("semicolon")
        and not matches(cells[:2000], r"^-?[1-9]\d{0,2}\.\d{3}$").any()
    ):
        return "point"
    has_comma = matches(cells, ",")
    fits = {mark: matches(cells, pattern) for mark, pattern in _NOTATIONS.items()}
    has = {"comma": has_comma, "point": matches(cells, r"\.")}

    def first(where: np.ndarray) -> tuple[int, str]:
        return table.lines[where.argmax() % len(table.lines)], cells[where.argmax()].as_py()

    either = fits["point"] & fits["comma"]
    only = {mark: first(fit & ~either) for mark, fit in fits.items() if (fit & ~either).any()}
    if len(only) == 2:
        (a, one), (b, other) = sorted(only.values())
        raise InputError(f"Line {a} has {one!r} and line {b} has {other!r}. Use one decimal mark")
    mark = next(iter(only), "point")
    doubted = "comma" if mark == "point" else "point"
    # 1.120 beside 963, or between semicolons, may well be over a thousand.
    is_suspect = table.form.startswith("semicolon") or matches(cells, r"^-?\d+$").any()
    if not only and is_suspect and (either & has["point"]).any() and table.form[:5] != "comma":
        doubted = "point"
    # A column that shows the decimal mark, and holds no such number itself, settles the doubt.
    is_doubted, shows = (
        each.reshape(len(texts), -1).any(axis=1)
        for each in (either & has[doubted], fits[mark] & ~either)
    )
    is_settled = (shows & ~is_doubted).any() or (has_comma & has["point"] & fits[mark]).any()
    if is_doubted.any() and not is_settled:
        line, cell = first(either & has[doubted])
        raise InputError(
            f"Line {line} has {cell!r}, where the {doubted} could mark decimals or thousands. "
            "Set data.decimal=comma or data.decimal=point"
        )
    return mark


def _cast(cells: pa.Array) -> Floats | None:
    with contextlib.suppress(pa.ArrowInvalid):
        # A cast that fails is slow to give up, so a part is tried first.
        cells[:: len(cells) // 1000 + 1].cast(pa.float64())
        return np.array(cells.cast(pa.float64()))
    return None


def parsed(cells: pa.Array, mark: str, missing: tuple[str, ...] = ()) -> Floats:
    """NaN where a cell is missing, and infinite where it is no number."""
    if not pa.types.is_string(cells.type):
        is_float = pa.types.is_floating(cells.type)
        return np.array(cells) if is_float else np.full(len(cells), np.inf)
    if mark == "point" and (values := _cast(cells)) is not None:
        return values
    cells = pc.if_else(are_missing(cells, missing), "nan", cells)
    if mark == "point" and (values := _cast(cells)) is not None:
        return values
    cells = pc.utf8_trim_whitespace(cells)
    cells = pc.if_else(matches(cells, f"{_NOTATIONS[mark]}|^nan$"), cells, "inf")
    group = "," if mark == "point" else "."
    cells = pc.replace_substring_regex(cells, f"[{group}{_SIGNS}{_SPACES}]", "")
    cells = pc.replace_substring(pc.replace_substring(cells, "−", "-"), ",", ".")
    return np.array(cells.cast(pa.float64()))


def numbers(table: Table, column: Column, mark: str, missing: tuple[str, ...]) -> Floats:
    values = parsed(column.cells, mark, missing)
    for row in np.flatnonzero(np.isinf(values))[:1]:
        cell = column.shown(row)
        mend = f"if it marks a missing observation, set 'data.missing=[{cell}]'"
        if "," in cell:
            mend = "if that column is not wanted, name the others in data.columns"
        raise InputError(
            f"{table.place(row).capitalize()}, column {column.label}: {cell!r} is not a finite "
            f"number. Mend it; or, {mend}"
        )
    marks = parsed(pa.array(missing, pa.string()), "point")
    # A file of single precision holds the nearest such number to its mark.
    values[np.isin(values, [*marks, *marks.astype(np.float32)])] = np.nan
    return values


def likely_sentinel(values: Floats) -> float | None:
    """An extreme of all nines, or a huge one, that lies far from the other values."""
    present = values[np.isfinite(values)]
    for extreme in (present.min(), present.max()) if len(present) else ():
        is_nines = re.fullmatch(r"-9\.?9[9.]*|-?9{3}[9.]*|99\.9+", f"{extreme:.7g}")
        is_mark = is_nines or abs(extreme) >= 1e20
        rest = present[present != extreme]
        if is_mark and (not len(rest) or np.abs(rest - extreme).min() > 2 * rest.std()):
            return float(extreme)
    return None
