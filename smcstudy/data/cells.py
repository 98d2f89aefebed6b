"""From a file of any supported kind to rows of text cells."""

import csv
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from smcstudy.data.text import decode
from smcstudy.data.values import is_date, is_missing, is_number
from smcstudy.errors import InputError

MAX_BYTES, MAX_CELLS = 100_000_000, 10_000_000
_SEPARATORS = {"\t": "tab", ";": "semicolon", ",": "comma", " ": "space"}
# What a spreadsheet writes for an error, such as #DIV/0! or #####, is a cell and no comment.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-ZÄÖÜ¡¿/0]+[!?]|NV\b|##+\s*([,;\t]|$))|sep=.$")


class Row(NamedTuple):
    line: int
    cells: list[str]  # stripped, and none at all for a blank line of text


class Sheet(NamedTuple):
    rows: list[Row]
    form: str  # such as "comma-separated text"
    decimal: str | None  # "point" or "comma" where the form settles it
    has_header: bool | None = None  # where the form settles it
    comments: tuple[int, ...] = ()  # their lines


def read_cells(path: Path, sheet: str | None, decimal: str | None) -> Sheet:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1) if path.stat().st_size <= MAX_BYTES else None
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path") from None
    if content is None or len(content) > MAX_BYTES:
        raise InputError(f"It is over the limit of {MAX_BYTES // 10**6} MB. Keep fewer columns")
    if sheet is not None and not content.startswith(b"PK\x03\x04"):
        raise InputError("data.sheet is for xlsx workbooks, and this is not one. Leave it out")
    for magic, kind, read in (
        (b"PK\x03\x04", "an xlsx workbook", lambda: _workbook(path, sheet, decimal)),
        (b"\x93NUMPY", "a NumPy array of numbers", lambda: _array(path)),
        ((b"CDF\x01", b"CDF\x02", b"\x89HDF"), "a NetCDF file", lambda: _netcdf(path)),
    ):
        if content.startswith(magic):
            try:
                return read()
            except InputError:
                raise
            except Exception as error:  # each library has its own errors for a damaged file
                raise InputError(f"It cannot be read as {kind} ({error}). Save it again") from None
    return _text(decode(content), decimal)


def _split(line: str, separator: str | None) -> list[str]:
    if not line.strip(" " if separator == "\t" else None):
        return []
    if separator is None:
        return [line.strip().strip('"').strip()]
    if separator == " ":
        line = " ".join(line.split())
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error:
        return [line]


def _text(text: str, decimal: str | None) -> Sheet:
    lines = re.split(r"\r*\n|\r", text)
    numbered = [(n, line) for n, line in enumerate(lines, 1) if not _COMMENT.match(line)]
    sample = [line for _, line in numbered[:: len(numbered) // 200 + 1] if re.search(r"\d", line)]

    def score(separator: str | None) -> float:
        cells = [
            cell for line in sample for cell in _split(line, separator) if not is_missing(cell)
        ]
        return sum(1 if is_number(cell) or is_date(cell) else -0.5 for cell in cells)

    present = [s for s in _SEPARATORS if 2 * sum(s in line for line in sample) > len(sample)]
    separator = max([*present, None], key=score)
    if separator == " " and score(" ") <= score(None):
        separator = None
    if separator == "," and _is_one_column(numbered, decimal):
        separator, decimal = None, "comma"
    rows = _limited(Row(number, _split(line, separator)) for number, line in numbered)
    form = f"{_SEPARATORS[separator]}-separated text" if separator else "one column of text"
    comments = tuple(n for n, line in enumerate(lines, 1) if _COMMENT.match(line))
    return Sheet(rows, form, decimal, None, comments)


def _is_one_column(numbered: list[tuple[int, str]], decimal: str | None) -> bool:
    """Whether lines such as 12,5 hold one number and not two."""
    lines = [(n, line.strip()) for n, line in numbered if not is_missing(line.strip())]
    data = [(n, line) for n, line in lines if re.match(r"[-+−,]?\d", line)]
    pairs = [(n, line) for n, line in data if "," in line]
    if not pairs or not all(
        re.fullmatch(r"[-+−]?\d+,\d+([eE][-+]?\d+)?", line) for _, line in pairs
    ):
        return False
    if decimal is not None:
        return decimal == "comma"
    if above := [line for n, line in lines if n < data[0][0]]:
        return len(_split(above[-1], ",")) == 1
    if len(pairs) < len(data):
        return True
    raise InputError(
        f"Line {pairs[0][0]}, {pairs[0][1]!r}, could be one number or two. Set data.decimal=comma "
        "for one, or data.decimal=point for two"
    )


def _limited(rows: Iterable[Row]) -> list[Row]:
    kept, cells = [], 0
    for row in rows:
        kept.append(row)
        cells += len(row.cells) or 1
        _check_size(cells)
    return kept


def _check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"It has over {MAX_CELLS:,} cells, which is the limit. Keep fewer columns")


def _as_rows(table: Iterable[Iterable[Any]], first_line: int = 1) -> list[Row]:
    return _limited(
        Row(line, ["" if value is None else str(value).strip() for value in values])
        for line, values in enumerate(table, first_line)
    )


def _workbook(path: Path, name: str | None, decimal: str | None) -> Sheet:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > 5 * MAX_BYTES:
            raise InputError(
                f"It unpacks to over {5 * MAX_BYTES // 10**6} MB, the limit. Save it as CSV"
            )
    with path.open("rb") as file:
        sheets = {}
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            if name is None or sheet.title.strip().casefold() == name.strip().casefold():
                sheet.reset_dimensions()
                rows = _as_rows(sheet.iter_rows(values_only=True))
                if any(is_number(cell) for row in rows for cell in row.cells):
                    sheets[sheet.title] = rows
    if len(sheets) > 1:
        raise InputError(f"Several sheets hold numbers: {', '.join(sheets)}. Set data.sheet to one")
    if not sheets:
        raise InputError(
            f"No sheet{f' named {name}' if name else ''} holds numbers. Check data.sheet"
        )
    title, rows = sheets.popitem()
    width = max(len(row.cells) for row in rows)
    rows = [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]
    has_commas = any("," in cell and is_number(cell) for row in rows for cell in row.cells)
    return Sheet(rows, f"sheet {title} of a workbook", decimal or (None if has_commas else "point"))


def _array(path: Path) -> Sheet:
    array = np.load(path, allow_pickle=False, mmap_mode="r")
    _check_size(array.size)
    if array.dtype.names and array.ndim == 1:
        return Sheet(
            _as_rows([array.dtype.names, *array.tolist()], 0), "a NumPy array", "point", True
        )
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf" or not array.size:
        raise InputError(
            f"It holds {array.dtype} of shape {array.shape}. Save numbers, (T,) or (T, columns)"
        )
    values = array.reshape(len(array), -1).astype(float).tolist()
    return Sheet(_as_rows(values), "a NumPy array", "point", False)


def _netcdf(path: Path) -> Sheet:
    import xarray as xr

    with xr.open_dataset(path) as dataset:
        arrays = [
            v for v in dataset.data_vars.values() if v.ndim in (1, 2) and v.dtype.kind in "biuf"
        ]
        dims = {"time"} if "time" in dataset.dims else {v.dims[0] for v in arrays}
        if len(dims) != 1:
            raise InputError("It has no one dimension that is time. Name that dimension `time`")
        (time,) = dims
        _check_size(sum(v.size for v in arrays))
        columns = (
            {"time": dataset.indexes[time].astype(str).tolist()} if time in dataset.indexes else {}
        )
        for array in (v.transpose(time, ...) for v in arrays if time in v.dims):
            if array.ndim == 1:
                columns[str(array.name)] = array.values.astype(float).tolist()
            else:
                for label, values in zip(array[array.dims[1]].values, array.values.T, strict=True):
                    columns[f"{array.name}_{label}"] = values.astype(float).tolist()
    rows = _as_rows([list(columns), *zip(*columns.values(), strict=True)], 0)
    return Sheet(rows, "a NetCDF file", "point", True)
