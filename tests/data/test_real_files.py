"""Files as people have them. `expected.tsv` gives the right reading of those beside it."""

import csv
import gzip
import io
import pickle
import re
import resource
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smcstudy import InputError, open_study, run_filter
from smcstudy.data.observations import ReadingOptions, from_python, read_observations
from tests.helpers import MODELS, SMALL, finish, launch

FILES = MODELS / "files"
with (FILES / "expected.tsv").open() as listing:
    CASES = list(csv.DictReader(listing, delimiter="\t"))
SIX = [10.5, 11.5, 12.5, 13.5, 14.5, 15.5]


def read(path, **options):
    return read_observations(ReadingOptions(path=path, **options)).as_even_steps()


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_each_listed_file(case):
    options = {key: case[key].split() or None for key in ("columns", "missing")}
    options["columns"] = options["columns"] and [
        int(c) if c.isdigit() else c for c in options["columns"]
    ]
    if not case["values"]:
        with pytest.raises(InputError, match=case["message"]):
            read(FILES / case["file"], **options)
        return
    record = read(FILES / case["file"], **options)
    np.testing.assert_array_equal(record.values.ravel(), np.array(case["values"].split(), float))
    assert re.search(case["message"] or "^$", " ".join(record.warnings))


def saved(tmp_path, content):
    (tmp_path / "y").write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / "y"


def table(header, *columns):
    return "\n".join(
        [header, *(",".join(map(str, row)) for row in zip(*columns, SIX, strict=True))]
    )


MONTHS = pd.date_range("1968-09-01", periods=6, freq="MS")
HOURS = pd.date_range("2021-12-31 21:00", periods=6, freq="h")
WEEKS = "2020-W51 2020-W52 2020-W53 2021-W01 2021-W02 2021-W03"
TIMES = [
    *(
        ("date", [MONTHS.strftime(form)], 30)
        for form in (
            "%Y%m",
            "%YM%m",
            "%b-%y",
            "%B %Y",
            "%m/%Y",
            "%Y-%m",
            "%Y %b",
            "%m/%d/%y",
            "%d.%m.%Y",
            "%d-%b-%Y",
            "%Y%m%d",
            '"%b %d, %Y"',
            "%Y/%m/%d",
        )
    ),
    *(
        ("when", [HOURS.strftime(form)], 1 / 24)
        for form in ("%FT%TZ", "%F %T+02:00", "%m/%d/%Y %I:%M %p", "%H:%M", "%Y%m%dT%H%M")
    ),
    ("period", [[f"{2019 + k // 4} Q{k % 4 + 1}" for k in range(6)]], 90),
    ("period", [[f"Q{k % 4 + 1}-{2019 + k // 4}" for k in range(6)]], 90),
    ("week", [WEEKS.split()], 7),
    ("timestamp", [HOURS.as_unit("ms").asi8], 1 / 24),
    ("Year,Month", [MONTHS.year, MONTHS.strftime("%b")], 30),
    ("Year,Period", [MONTHS.year, MONTHS.strftime("M%m")], 30),
    ("Date,Hour", [HOURS.strftime("%d/%m/%Y"), HOURS.hour], 1 / 24),
    ("Date,Time", [HOURS.strftime("%Y%m%d"), HOURS.strftime("%H:%M")], 1 / 24),
    ("No,year,month,day,hour", [range(6), HOURS.year, HOURS.month, HOURS.day, HOURS.hour], 1 / 24),
    (",Date", [[3, 0, 5, 1, 2, 4], MONTHS.strftime("%F")], 30),
]


@pytest.mark.parametrize(("header", "columns", "step"), TIMES)
@pytest.mark.parametrize("newest_first", [False, True])
def test_each_spelling_of_time(tmp_path, header, columns, step, newest_first):
    top, *rows = table(f"{header},y", *columns).splitlines()
    record = read(saved(tmp_path, "\n".join([top, *rows[:: -1 if newest_first else 1]])))
    assert record.values.ravel().tolist() == SIX and bool(record.warnings) == newest_first
    np.testing.assert_allclose(np.diff(record.times), step, rtol=0.05)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("T", [25, 24, 23, 22, 21, 20]),
        ("t", [90.5, 80.1, 72.3, 66.0, 61.2, 58.8]),
        ("day", [29, 30, 31, 1, 2, 3]),
        ("", [5, 4, 3, 2, 1, 0]),
        ("rank", [6, 5, 4, 3, 2, 1]),
        ("month", ["1-06", "1-05", "1-04", "1-03", "1-02", "1-01"]),
    ],
)
def test_doubtful_evidence_turns_no_series_round(tmp_path, name, values):
    file = saved(tmp_path, table(f"{name},y", values))
    assert read(file, columns=["y"]).values.ravel().tolist() == SIX


def test_the_time_can_be_named_or_ignored(tmp_path):
    file = saved(tmp_path, table("a,b,y", [2001] * 3 + [2000] * 3, [3, 2, 1, 12, 11, 10]))
    assert read(file, time=["a", "b"]).values.ravel().tolist() == SIX[::-1]
    assert read(file, time=["none"]).values.shape == (6, 3)
    assert read(FILES / "dst_autumn_local.csv", time=["none"]).values.ravel().tolist() == SIX
    assert "not understood" in read(saved(tmp_path, table("date,y", "fedcba"))).warnings[0]


@settings(max_examples=200)
@given(data=st.data(), rows=st.integers(4, 30), width=st.integers(1, 3), seed=st.integers(0, 999))
def test_a_random_table_in_a_random_layout(tmp_path_factory, data, rows, width, seed):
    def one_of(*choices):
        return data.draw(st.sampled_from(choices))

    rng, separator = np.random.default_rng(seed), one_of(",", ";", "\t", "|")
    values = np.round(rng.normal(size=(rows, width)) * 10.0 ** rng.integers(-1, 4), 4) + 0.00005
    values[2:][rng.random((rows - 2, width)) < 0.1] = np.nan
    frame, mark = pd.DataFrame(values, columns=list("xyz")[:width]), one_of("NA", ".", "", "-9999")
    form = one_of("%F", "%d/%m/%Y", "%b %d %Y", "%Y%m%d")
    frame.insert(one_of(0, width), "Date", pd.date_range("1999-12-20", periods=rows).strftime(form))
    if note := one_of(None, "", "two\nlines", 'a "b", c'):
        frame["note"] = note
    frame = frame[:: one_of(1, -1)].reset_index(drop=one_of(True, False))
    decimal = one_of(".", ",") if separator != "," else "."
    text = frame.to_csv(sep=separator, decimal=decimal, na_rep=mark, index=one_of(True, False))
    header, body = text.split("\n", 1)
    units = separator.join(["(m)"] * (header.count(separator) + 1))
    top = one_of("", "Station 7, on the river\n\n", "# one\n# two\n")
    under = one_of("", f"{units}\n", "-" * 12 + "\n")
    text = f"{top}{header}\n{under}{body}" + one_of("", "\nSource: an agency\n")
    content = text.replace("\n", one_of("\n", "\r\n")).encode(one_of("utf-8", "utf-16"))
    file = saved(tmp_path_factory.getbasetemp(), one_of(bytes, gzip.compress)(content))
    np.testing.assert_array_equal(read(file, missing=["-9999"]).values, values)


def test_a_fault_in_the_middle_of_a_long_file_is_found_by_its_line(tmp_path):
    rows = [f"{k},{k % 7}.5" for k in range(5000)]
    for line, message in ("2500,oops", "Line 2502.*oops"), ("2500", "Line 2502 has 1 cell"):
        with pytest.raises(InputError, match=message):
            read(saved(tmp_path, "\n".join(["t,y", *rows[:2500], line, *rows[2501:]])))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"\xd0\xcf\x11\xe0\xa1", "xls"),
        (pickle.dumps([1.0]), "pickle"),
        (gzip.compress(b"RDX3\nX\n", mtime=0), "R data"),
        (b"MATLAB 5.0 MAT-file", "MATLAB"),
        (b"ARROW1\x00\x00", "Feather"),
        ('{"y": [1,\n2,\n3]}', "JSON"),
        ("[1, 2, 3]", "JSON"),
        ("<!DOCTYPE html>\n<p>404</p>", "HTML"),
    ],
)
def test_another_format_is_named(tmp_path, content, name):
    with pytest.raises(InputError, match=name):
        read(saved(tmp_path, content))


def test_one_file_of_a_zip_is_chosen_by_name(tmp_path):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv", "y\n1\n2")
        archive.writestr("in/b.csv", "y\n3\n4")
    with pytest.raises(InputError, match=r"a\.csv, in/b\.csv.*data\.sheet"):
        read(saved(tmp_path, packed.getvalue()))
    assert read(tmp_path / "y", sheet="b.csv").values.ravel().tolist() == [3, 4]


@pytest.mark.parametrize(
    "content",
    [b"1.5\n" * 10_500_000, b"1,2,3,4\n" * 3_000_000, gzip.compress(b"1" * 10**8 + b"\n", 1)],
    ids="abc",
)
def test_a_file_past_a_limit_is_refused_in_little_memory(tmp_path, content):
    process = launch(
        f"data.path={saved(tmp_path, content)}",
        "--dry-run",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30, 2 * 2**30)),
    )
    assert "limit" in finish(process, 2)


@pytest.mark.parametrize(
    "index",
    [
        MONTHS,
        MONTHS.to_period("M"),
        MONTHS.tz_localize("UTC"),
        pd.Index(MONTHS.date),
        pd.RangeIndex(1990, 1996),
    ],
)
def test_a_series_follows_the_same_rules(index):
    values = [*SIX[:5], np.nan]
    series = pd.Series([*SIX[:5], pd.NA], index, "Float64")
    with pytest.warns(UserWarning, match="newest first"):
        found = run_filter("ar1", series[::-1], 50)
    np.testing.assert_array_equal(found.estimate, run_filter("ar1", values, 50).estimate)
    frame = series.rename("y").rename_axis("time").reset_index().assign(note="ok")
    np.testing.assert_array_equal(from_python(frame, ReadingOptions()).values.ravel(), values)


def test_the_keys_from_the_command_line(cli, tmp_path):
    arguments = *SMALL, "data.length=null", f"data.path={FILES / 'stars.csv'}"
    assert cli(*arguments, "data.missing=[***,.31]", "data.time=Year")[0] == 0
    assert open_study(tmp_path / "out").observations.isnull().sum() == 2
    assert "-9999" in cli(*arguments[:-1], f"data.path={FILES / 'sentinel_9999.csv'}", into="b")[1]
