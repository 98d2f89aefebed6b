"""From a file of any supported kind, told by its content, to a table."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from smcstudy.data.delimited import read_text
from smcstudy.data.table import MAX_BYTES, Table, check_size, from_frame, plain_name
from smcstudy.data.values import is_number
from smcstudy.errors import InputError

_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook (xls)",
    rb"PK.{28}mimetypeapplication/vnd.oasis": "an OpenDocument spreadsheet (ods)",
    rb"ARROW1|FEA1": "a Feather or Arrow file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"RD[XAB][23]\n|X\n\x00\x00\x00": "an R data file",
    rb"MATLAB \d": "a MATLAB file",
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00": "a Stata file",
    rb"\$FL[23]": "an SPSS file",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file",
    rb"SQLite format": "an SQLite database",
    rb"%PDF": "a PDF",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|.{257}ustar": "a 7z, rar, zstd or tar archive",
    rb"(\xef\xbb\xbf)?\s*(\{\s*[\"}]|\[\s*[\[{\"]|\[[-\d\s.,eE]*(\]\s*)?\Z)": "JSON",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|!(?i:doctype)|(?i:html|table))": "XML or a web page (HTML)",
}


class ReadingHints(NamedTuple):
    """The options that bear on finding the table."""

    sheet: str | None = None
    decimal: str | None = None
    header: bool | None = None
    missing: tuple[str, ...] = ()


def read_table(path: Path, hints: ReadingHints) -> Table:
    try:
        with path.open("rb") as file:
            return _table(_limited(file, path.stat().st_size), hints)
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path") from None


def _limited(file: IO[bytes], size: int = 0) -> bytes:
    if size > MAX_BYTES or len(content := file.read(MAX_BYTES + 1)) > MAX_BYTES:
        raise InputError(f"It is over the limit of {MAX_BYTES // 10**6} MB. Keep fewer columns")
    return content


def _table(content: bytes, hints: ReadingHints, depth: int = 0) -> Table:
    for sign, kind in _NOT_READ.items():
        if re.match(sign, content[:2000], re.DOTALL):
            raise InputError(f"It is {kind}, which is not read. Save the table as CSV or Parquet")
    if hints.sheet is not None and not content.startswith(b"PK"):
        raise InputError("data.sheet is for workbooks and zip files, and this is neither")
    file = io.BytesIO(content)
    readers: dict[tuple[bytes, ...], tuple[str, Callable[[], Table]]] = {
        (b"PK\x03\x04",): ("an xlsx workbook or a zip file", lambda: _zipped(file, hints, depth)),
        (b"\x93NUMPY",): ("a NumPy array of numbers", lambda: _arrays({"": _array(file)})),
        (b"CDF\x01", b"CDF\x02", b"\x89HDF"): ("a NetCDF file", lambda: _netcdf(file)),
        (b"PAR1",): ("a Parquet file", lambda: _parquet(content)),
    }
    if not depth:
        readers[tuple(_PACKED)] = (
            "a compressed file",
            lambda: _table(_unpacked(content), hints, 1),
        )
    for signs, (kind, read) in readers.items():
        if content.startswith(signs):
            try:
                return read()
            except InputError:
                raise
            except Exception as error:  # each library has its own errors for a damaged file
                raise InputError(f"It cannot be read as {kind} ({error}). Save it again") from None
    return read_text(content, hints.decimal, hints.header, hints.missing)


def _unpacked(content: bytes) -> bytes:
    [unpack] = (opener for sign, opener in _PACKED.items() if content.startswith(sign))
    return _limited(unpack(io.BytesIO(content)))


def _zipped(file: IO[bytes], hints: ReadingHints, depth: int) -> Table:
    archive = zipfile.ZipFile(file)
    if sum(entry.file_size for entry in archive.infolist()) > 5 * MAX_BYTES:
        raise InputError(f"It unpacks to over {5 * MAX_BYTES // 10**6} MB, the limit. Keep less")
    names = [
        n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX|(?i:readme))", n)
    ]
    if "[Content_Types].xml" in names:
        return _workbook(file, hints)
    if names and all(name.endswith(".npy") for name in names):
        return _arrays(
            {name[:-4]: _array(io.BytesIO(_limited(archive.open(name)))) for name in names}
        )
    chosen = [name for name in names if hints.sheet in (None, name, Path(name).name)]
    if len(chosen) != 1 or depth:
        names.sort(key=lambda name: -archive.getinfo(name).file_size)
        raise InputError(
            f"It holds {', '.join(names)[:1000] or 'nothing'}. Set data.sheet to one file"
        )
    with archive.open(chosen[0]) as member:
        content = _limited(member, archive.getinfo(chosen[0]).file_size)
    return _table(content, hints._replace(sheet=None), 1)


def _workbook(file: IO[bytes], hints: ReadingHints) -> Table:
    from openpyxl.reader.excel import ExcelReader

    reader, sheets = ExcelReader(file, read_only=True, data_only=True), {}
    reader.read_manifest()
    reader.read_workbook()
    titles = []
    for sheet, place in reader.parser.find_sheets():
        if hints.sheet is None or plain_name(sheet.name) == plain_name(hints.sheet):
            titles.append(sheet.name)
            # Counting the cells' tags is a hundred times as fast as reading them.
            with reader.archive.open(place.target) as source:
                cells = 0
                while part := source.read(2**22):
                    check_size(cells := cells + part.count(b"</c>"))
    reader.read()
    for sheet in (each for each in reader.wb.worksheets if each.title in titles):
        sheet.reset_dimensions()
        rows, cells = [], 0
        for values in sheet.iter_rows(values_only=True):
            rows.append(["" if each is None else " ".join(str(each).split()) for each in values])
            check_size(cells := cells + (len(values) or 1))
        if any(is_number(cell) for row in rows for cell in row):
            sheets[sheet.title] = rows
    if len(sheets) > 1:
        raise InputError(f"Several sheets hold numbers: {', '.join(sheets)}. Set data.sheet to one")
    if not sheets:
        named = f" named {hints.sheet}" if hints.sheet else ""
        raise InputError(f"No sheet{named} holds numbers. Check data.sheet")
    (title, rows), text = sheets.popitem(), io.StringIO()
    width = max(map(len, rows))
    csv.writer(text, delimiter="\t").writerows(row + [""] * (width - len(row)) for row in rows)
    has_commas = any("," in cell and is_number(cell) for row in rows for cell in row)
    decimal = hints.decimal or (None if has_commas else "point")
    table = read_text(text.getvalue().encode(), decimal, hints.header, hints.missing, "\t")
    table.form = f"sheet {title} of a workbook"
    return table


def _array(file: IO[bytes]) -> np.ndarray:
    array = np.load(file, allow_pickle=False)
    check_size(array.size)
    return array.astype(array.dtype.newbyteorder("="))


def _arrays(arrays: dict[str, np.ndarray]) -> Table:
    """Lone numbers beside the arrays of an npz file are left out."""
    frames = []
    for name, array in arrays.items():
        if array.ndim > 2 or not (array.dtype.names or array.dtype.kind in "biufMU"):
            raise InputError(
                f"It holds {array.dtype} of shape {array.shape}. Save numbers, (T,) or (T, columns)"
            )
        if array.ndim:
            frame, is_wide = pd.DataFrame(array), array.ndim == 2
            labels = [name and f"{name}_{k}" if is_wide else name for k in frame]
            frames.append(frame if array.dtype.names else frame.set_axis(labels, axis=1))
    if len({len(frame) for frame in frames}) != 1:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"Its arrays have the shapes {shapes}. Give each one row for each time")
    return from_frame(pd.concat(frames, axis=1), "a NumPy array")


def _parquet(content: bytes) -> Table:
    from pyarrow import parquet

    # A copy that Python does not own: Arrow's threads may let go of it while Python exits.
    opened = parquet.ParquetFile(
        pa.BufferReader(pa.array([content])[0].as_buffer()), pre_buffer=False
    )
    check_size(opened.metadata.num_rows * opened.metadata.num_columns)
    return from_frame(opened.read(use_threads=False).to_pandas(use_threads=False), "a Parquet file")


def _netcdf(file: IO[bytes]) -> Table:
    import xarray as xr

    with xr.open_dataset(file) as dataset:  # type: ignore[arg-type]
        lone = [dim for dim, size in dataset.sizes.items() if size == 1 and dim != "time"]
        arrays = [v for v in dataset.data_vars.values() if v.ndim and v.dtype.kind in "biuf"]
        arrays = [v.squeeze([d for d in lone if d in v.dims]) if v.ndim > 2 else v for v in arrays]
        for array in (v for v in arrays if v.ndim > 2 and "time" in v.dims):
            raise InputError(f"{array.name} has the shape {array.shape}. Save one place's series")
        arrays = [v for v in arrays if v.ndim in (1, 2)]
        dims = {"time"} if "time" in dataset.dims else {v.dims[0] for v in arrays}
        if len(dims) != 1:
            raise InputError("It has no one dimension that is time. Name that dimension `time`")
        (time,) = dims
        check_size(sum(v.size for v in arrays))
        columns = {"time": dataset.indexes[time].to_numpy()} if time in dataset.indexes else {}
        for array in (v.transpose(time, ...) for v in arrays if time in v.dims):
            if array.ndim == 1:
                columns[str(array.name)] = array.values.astype(float)
            else:
                for label, values in zip(array[array.dims[1]].values, array.values.T, strict=True):
                    columns[f"{array.name}_{label}"] = values.astype(float)
    return from_frame(pd.DataFrame(columns), "a NetCDF file")
