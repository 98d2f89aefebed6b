import numpy as np
import pytest

from smcstudy import InputError
from smcstudy.data.observations import ReadingOptions, read_observations
from tests.helpers import MODELS

# Each file's channels, its rows, its usual step in days or years, and what must be said of it.
READ = {
    "date_under_unknown_name.txt": (["TMK"], 8, 1, ""),
    "newest_first_with_gap.txt": (["TMK"], 7, 1, "skipping 1 day"),
    "station_number.rdb": (["1_00060_00003"], 8, 1, ""),
    "minute_column.csv": (["Temperature"], 6, 1 / 144, ""),
    "year_week_early.csv": (["inc"], 10, 7, ""),
    "week53_lost.csv": (["cases"], 7, 7, "skipping 1 week"),
    "column_all_sentinel.csv": (["wind"], 8, 1, "data.missing=[-999]"),
    "hour_24.csv": (["load"], 8, 1 / 24, ""),
    "zone_names.csv": (["load"], 6, 1 / 24, ""),
    "provisional_rows.txt": (["tmax", "rain"], 12, 31, ""),
    "eurostat.csv": (["OBS_VALUE"], 8, 1, ""),
    "thousands_in_quotes.csv": (["viewers", "share"], 8, 1, ""),
    "one_grid_point.nc": (["t2m"], 6, 1, ""),
}
REFUSED = {
    "year_by_month.csv": "months or quarters run along the row",
    "first_value_in_brackets.csv": "Line 2.*not a finite number",
    "several_animals.csv": "ID holds several series",
    "advice_with_commas.tsv": "data.columns",
    "many_members.zip": "produkt_00077.txt",
}
FORMS = [("utf-8", None), ("utf-16", "\t"), ("cp1252", "|"), ("utf-8-sig", ";")]


def read(name, tmp_path, encoding="utf-8", separator=None):
    path = MODELS / "files" / name
    if path.suffix == ".csv" and '"' not in (text := path.read_text()):
        (path := tmp_path / name).write_text(text.replace(",", separator or ","), encoding)
    elif path.suffix in (".csv", ".txt", ".tsv", ".rdb"):
        text, path = path.read_text(), tmp_path / name
        path.write_text(text, encoding)
    return read_observations(ReadingOptions(path=str(path)))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", READ)
def test_it_is_read(name, form, tmp_path):
    record, (names, rows, step, words) = read(name, tmp_path, *form), READ[name]
    assert (record.names, len(record.values)) == (names, rows)
    assert np.median(np.diff(record.times)) == pytest.approx(step)
    said = " ".join([*record.warnings, record.gap or ""]).strip()
    assert words in said and bool(said) == bool(words)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused(name, form, tmp_path):
    with pytest.raises(InputError, match=REFUSED[name]):
        read(name, tmp_path, *form)


def test_any_level_of_bzip2(tmp_path):
    assert read("level_1.csv.bz2", tmp_path).values.ravel().tolist() == [1.5, 2.5, 3.5]
