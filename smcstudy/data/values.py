"""What the text in a cell means: a number, a date, or nothing."""

import re
import warnings

import numpy as np
import pandas as pd

from smcstudy.arrays import Floats
from smcstudy.errors import InputError

_MISSING = {"", "na", "nan", "n/a", "#n/a", "<na>", "null", "none"}


def _notation(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}'\u00a0\u202f]\d{{3}})+)"
    return re.compile(rf"[-+−]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?", re.ASCII)


_NOTATIONS = {"point": _notation(".", ","), "comma": _notation(",", ".")}
_TO_PLAIN = {
    "point": str.maketrans("−", "-", ",'\u00a0\u202f"),
    "comma": str.maketrans("−,", "-.", ".'\u00a0\u202f"),
}
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d\d?\2\d{{1,4}}|\d{{4}}[-/]\d\d?|\d\d?/\d{{4}}|\d{{4}}-?Q[1-4]"
    rf"|(\d\d?[- ])?{_MONTH}[- ](\d\d?,? )?\d{{2,4}})([T ]\d\d?:\d\d.*)?|\d\d?:\d\d(:[\d.]+)?",
    re.IGNORECASE | re.ASCII,
)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return any(notation.fullmatch(cell) for notation in _NOTATIONS.values())


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def decimal_mark(cells: list[tuple[int, str]], form: str) -> str:
    """The one notation in which all these (line, number) pairs can be read."""
    only: dict[str, tuple[int, str]] = {}
    either: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if ("," in cell or "." in cell) and is_number(cell):
            fits = [mark for mark, notation in _NOTATIONS.items() if notation.fullmatch(cell)]
            if len(fits) == 1:
                only.setdefault(fits[0], (line, cell))
            else:
                either.setdefault("comma" if "," in cell else "point", (line, cell))
    if len(only) == 2:
        (a, first), (b, second) = sorted(only.values())
        raise InputError(
            f"Line {a} has {first!r} and line {b} has {second!r}. Use one decimal mark"
        )
    mark = next(iter(only), "point")
    other = "comma" if mark == "point" else "point"
    # 1.120 beside 963, or between semicolons, may well be over a thousand.
    is_suspect = form.startswith("semicolon") or any(
        cell.lstrip("-").isdecimal() for _, cell in cells
    )
    if not only and "point" in either and is_suspect and not form.startswith("comma"):
        other = "point"
    groups_seen = any("," in cell and "." in cell and is_number(cell) for _, cell in cells)
    if other in either and not groups_seen:
        line, cell = either[other]
        raise InputError(
            f"Line {line} has {cell!r}, where the {other} could mark decimals or thousands. "
            "Set data.decimal=comma or data.decimal=point"
        )
    return mark


def numbers(cells: list[tuple[int, str]], mark: str, column: str) -> Floats:
    values = np.full(len(cells), np.nan)
    for i, (line, cell) in enumerate(cells):
        if _NOTATIONS[mark].fullmatch(cell):
            values[i] = float(cell.translate(_TO_PLAIN[mark]))
        if not np.isfinite(values[i]) and not is_missing(cell):
            raise InputError(
                f"Line {line}, column {column}: {cell[:40]!r} is not a finite number. Mend it, or "
                "write NA for a missing observation"
            )
    return values


def date_readings(cells: list[str]) -> list[np.ndarray]:
    """The dates as seconds, in each way that all of them can be read."""
    formats: list[str | None] = ["ISO8601"]
    if not re.match(r"\d{4}", cells[0]):
        numeric = re.match(r"\d\d?([-/.])\d\d?\1(\d+)", cells[0])
        year = "%Y" if numeric and len(numeric[2]) == 4 else "%y"
        formats = [f"%d/%m/{year}", f"%m/%d/{year}"] if numeric else ["%b-%y", "%m/%Y", "mixed"]
    elif "q" in cells[0].lower():
        formats = ["mixed"]
    readings = []
    for form in formats:
        texts, clock = cells, np.zeros(len(cells))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                if form and form.count("/") == 2:
                    texts = [re.sub("[-.]", "/", cell.partition(" ")[0]) for cell in cells]
                    hours = pd.to_datetime(
                        [f"1970-01-01 {c.partition(' ')[2]}" for c in cells], format="mixed"
                    )
                    clock = hours.as_unit("us").asi8 / 1e6
                dates = pd.to_datetime(texts, format=form, utc=True)
            except (ValueError, OverflowError):
                continue
        if not dates.hasnans:
            readings.append(dates.as_unit("us").asi8 / 1e6 + clock)
            if not (form and form.count("/") == 2):
                break
    return readings
