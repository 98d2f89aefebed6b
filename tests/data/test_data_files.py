import io
import re
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from smcstudy import InputError
from smcstudy.data import delimited, observations
from smcstudy.data.table import MAX_BYTES, MAX_CELLS

VALUES = np.array(
    [[1.5, -2.0], [np.nan, 0.25], [3.0, 1e-3], [-4.75, np.nan], [1200.5, 6.0], [0.5, 7.0]]
)
DATES = pd.date_range("2021-03-10", periods=6)
FRAME = pd.DataFrame(VALUES, columns=["débit", "b"])


def read_observations(path, columns=(), **options):
    options = observations.ReadingOptions(path=path, columns=list(columns) or None, **options)
    return observations.read_observations(options).as_even_steps()


def read(tmp_path, content, *columns, **options):
    file = tmp_path / "data.csv"
    file.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_observations(file, list(columns), **options)


@settings(max_examples=150)
@given(
    separator=st.sampled_from(",;\t "),
    comma=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    missing=st.sampled_from(["NA", "NaN", "nan", "#N/A", ""]),
    clock=st.sampled_from([None, "index", "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"]),
    names=st.sampled_from([["débit", "b"], ["DÉBIT", "B"], [" débit ", "b "]]),
    title=st.booleans(),
    footer=st.booleans(),
    blank_row=st.booleans(),
    newest_first=st.booleans(),
    named=st.booleans(),
)
def test_a_table_however_it_was_saved(tmp_path_factory, **form):
    if form["separator"] == " ":
        form |= {"missing": form["missing"] or "NA", "names": ["débit", "B"]}
    frame = FRAME.set_axis(form["names"], axis=1)
    if form["clock"]:
        frame.insert(
            0, "time", range(6) if form["clock"] == "index" else DATES.strftime(form["clock"])
        )
        frame = frame[::-1] if form["newest_first"] else frame
    text = frame.to_csv(
        sep=form["separator"], decimal=",."[not form["comma"]], na_rep=form["missing"], index=False
    )
    lines = text.splitlines()
    lines[3:3] = [""] * form["blank_row"]
    lines = (
        ["River gauge, station 12", ""] * form["title"]
        + lines
        + ["", "Source: agency 2021"] * form["footer"]
    )
    content = (form["line_end"].join(lines) + form["line_end"]).encode(form["encoding"])
    record = read(tmp_path_factory.getbasetemp(), content, *["débit", "b"] * form["named"])
    np.testing.assert_array_equal(record.values, VALUES)
    assert ("reversed" in str(record.warnings)) == bool(form["clock"] and form["newest_first"])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1\n2\n3", [1, 2, 3]),
        ("y\n1\n\n3\n", [1, np.nan, 3]),
        ("y\n\n1\n3\n", [np.nan, 1, 3]),
        ('y\n1\n3\n""\n', [1, 3, np.nan]),
        ("NA\n1\n3\nNA\n", [np.nan, 1, 3, np.nan]),
        ("y\n1,5\n2,25\n", [1.5, 2.25]),
        ('y\n"1,200.5"\n"2,000"\n', [1200.5, 2000]),
        ("1.120\n2.963\n", [1.12, 2.963]),
        ("y\r\r\n1\r\r\n2\r\r\n", [1, 2]),
        (",0\n0,5.0\n1,7.0\n2,6.0\n", [5, 7, 6]),
        ('"y"\n"1" 5\n"2" 7\n"3" 6\n', [5, 7, 6]),
        ("sep=;\nyear;y\n2002;5\n2001;7\n2000;6\nTotal;18\n", [6, 7, 5]),
        ("# a comment\n1e-3\n−2\n", [1e-3, -2]),
        ("date,y\n2021-03-11,1\n2021-03-12,2\n2021-03-15,3\n2021-03-16,4\n", [1, 2, 3, 4]),
    ],
)
def test_one_series(tmp_path, content, expected):
    np.testing.assert_array_equal(read(tmp_path, content).values.ravel(), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y\n1\noops\n3\n", "Line 3.*oops"),
        ("y\n1\n2\n3x\n", "Line 4.*3x"),
        ("y\n1\n#DIV/0!\n3\n", "Line 3.*DIV"),
        ("y\n1.120\n963\n", "Line 2.*thousands"),
        ("1x\n2\n3\n", "Line 1.*1x"),
        ("y\n1\ninf\n3\n", "Line 3"),
        ("a,b\n1,2\n3\n4,5\n6,7\n", "Line 3 has 1 cell"),
        ("1,5\n2,5\n", "Line 1.*data.decimal"),
        ("a;b\n1,5;2\n3.5;4\n", "Line 2.*line 3"),
        ('y\n"1,200"\n"3,400"\n', "Line 2.*thousands"),
        ("t,y\n1,5\n2,6\n4,7\n5,8\n", "line 4.*jumps"),
        ("date,y\n2021-01-01,1\n2021-01-03,2\n2021-01-02,3\n2021-01-04,3\n", "Line 4.*order"),
        ("date,y\n2021-01-01,1\n2021-01-01,2\n2021-01-02,3\n", "Line 3.*repeated"),
        ("date,y\n01/02/2021,1\n02/01/2021,2\n", "line 2.*day and month"),
        ("", "no numbers"),
        ("y\nNA\n", "no numbers"),
        (b"\x00\x01\x02\x03binary\x04\x05\x06 and more", "not text"),
        (b"PK\x03\x04 cut short", "xlsx"),
    ],
)
def test_what_is_in_doubt_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_the_decimal_mark_can_be_settled(tmp_path):
    assert read(tmp_path, "1,5\n2,5\n", decimal="comma").values.tolist() == [[1.5], [2.5]]
    assert read(tmp_path, "1,5\n2,5\n", decimal="point").values.tolist() == [[1, 5], [2, 5]]


def test_a_workbook_with_a_title_dates_newest_first_and_two_sheets(tmp_path):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as book:
        FRAME.set_index(DATES.rename("Date"))[::-1].to_excel(book, sheet_name="Flow", startrow=2)
        book.sheets["Flow"]["A1"] = "River gauge"
        FRAME.to_excel(book, sheet_name="Old")
    for sheet in "flow", "Old":
        np.testing.assert_array_equal(read(tmp_path, file.getvalue(), sheet=sheet).values, VALUES)
    with pytest.raises(InputError, match="Flow, Old"):
        read(tmp_path, file.getvalue())


@pytest.mark.parametrize(
    "array",
    [VALUES, np.asfortranarray(VALUES), VALUES.astype(">f8"), FRAME.to_records(index=False)],
)
def test_a_numpy_array(tmp_path, array):
    np.save(tmp_path / "y.npy", array)
    np.testing.assert_array_equal(read_observations(tmp_path / "y.npy").values, VALUES)


def test_a_numpy_array_of_objects_is_never_unpickled(tmp_path):
    np.save(tmp_path / "y.npy", np.array([1, None]))
    with pytest.raises(InputError, match="NumPy array of numbers"):
        read_observations(tmp_path / "y.npy")


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize("order", [1, -1])
def test_netcdf_with_time_along_either_axis(tmp_path, engine, order):
    dataset = xr.Dataset({"y": (("gauge", "time"), VALUES.T)}, {"time": DATES})
    dataset.isel(time=slice(None, None, order)).to_netcdf(tmp_path / "y.nc", engine=engine)
    np.testing.assert_array_equal(read_observations(tmp_path / "y.nc").values, VALUES)


def test_log_returns_are_unscaled_and_taken_oldest_first(tmp_path):
    prices = "Date,Close\n2021-03-04,8\n2021-03-03,4\n2021-03-02,\n2021-03-01,1\n"
    record = read(tmp_path, prices, "close", transform="log_return")
    np.testing.assert_allclose(record.values.ravel(), [np.nan, np.nan, np.log(2)])
    with pytest.raises(InputError, match="Line 3 is not positive"):
        read(tmp_path, "p\n1\n0\n2\n", transform="log_return")


def test_a_column_that_is_not_there_is_answered_with_those_that_are(tmp_path):
    with pytest.raises(InputError, match=r"no column c.*a, b"):
        read(tmp_path, "a,b\n1,2\n", "c")


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 100 MB"):
        read_observations(tmp_path / "big.csv")


def huge_workbook(path):
    """It states no dimensions, as one that was written row by row does not."""
    small = io.BytesIO()
    pd.DataFrame({"a": [1.0]}).to_excel(small, sheet_name="big", index=False)
    row = b"<row>" + b"<c><v>1</v></c>" * 1000 + b"</row>"
    with zipfile.ZipFile(small) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as big:
        for name in source.namelist():
            content = source.read(name)
            if name.startswith("xl/worksheets/"):
                top = re.sub(rb"<dimension[^>]*>", b"", content.split(b"<sheetData>")[0])
                content = top + b"<sheetData>" + row * 10_100 + b"</sheetData></worksheet>"
            big.writestr(name, content, compresslevel=1)


PAST_THE_LIMIT = {
    "workbook": (huge_workbook, {}),
    "named sheet": (huge_workbook, {"sheet": "big"}),
    "wide": (lambda path: path.write_bytes((b"1," * 99_999 + b"1\n") * 110), {}),
    "one row": (lambda path: path.write_bytes(b"1," * MAX_CELLS + b"1\n"), {}),
}


@pytest.mark.parametrize("kind", PAST_THE_LIMIT)
def test_too_many_cells_are_refused_before_any_is_parsed(tmp_path, monkeypatch, kind):
    make, options = PAST_THE_LIMIT[kind]
    make(tmp_path / "big")
    for parser in ("openpyxl.reader.excel.ExcelReader.read", "smcstudy.data.delimited.split"):
        monkeypatch.setattr(parser, lambda *_: pytest.fail("the cells are being parsed"))
    monkeypatch.setattr(
        delimited, "find_separator", lambda *_: pytest.fail("lines are being split")
    )
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="over 10,000,000 cells"):
            read_observations(tmp_path / "big", **options)
        assert tracemalloc.get_traced_memory()[1] < 4 * MAX_BYTES
    finally:
        tracemalloc.stop()
