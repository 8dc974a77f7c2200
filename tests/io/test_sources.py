"""Every form of the same data gives the same series."""

import gzip
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import statclosure as sc
from statclosure import InputError, read_series
from statclosure.data.runs.control_tables import read_controls
from statclosure.io import frames, packed

DAYS = pd.date_range("2012-01-01", "2012-07-31", name="date")
VALUES = np.random.default_rng(0).normal(size=len(DAYS)).round(3)
INDEXED = pd.DataFrame({"a": np.where(DAYS == "2012-03-03", -999, VALUES)}, DAYS)
TABLE = INDEXED.reset_index()
EXPECTED = xr.Dataset({"a": ("time", INDEXED["a"].replace(-999, np.nan))}, {"time": DAYS.values})
SPELLED = TABLE.assign(date=DAYS.strftime("%Y-%m-%d"))

OBJECTS = {
    "an index": INDEXED,
    "an unnamed index": INDEXED.rename_axis(None),
    "a Series": INDEXED["a"],
    "a column": TABLE,
    "a column of any name": TABLE.rename(columns={"date": "observed"}),
    "strings": SPELLED,
    "strings in the index": SPELLED.set_index("date").rename_axis(None),
    "days first": TABLE.assign(date=DAYS.strftime("%d/%m/%Y")),
    "date objects": TABLE.assign(date=DAYS.date),
    "compact numbers": TABLE.assign(date=DAYS.strftime("%Y%m%d").astype(int)),
    "fields": INDEXED.set_index([DAYS.year, DAYS.month, DAYS.day]).rename_axis(
        ["year", "month", "day"]
    ),
    "periods": INDEXED.to_period(),
    "newest first": SPELLED[::-1].reset_index(drop=True),
    "a zone": INDEXED.tz_localize("Europe/Berlin"),
    "a zone in a column": TABLE.assign(date=DAYS.tz_localize("America/New_York")),
    "nullable numbers": SPELLED.convert_dtypes(),
    "numbers as text": SPELLED.astype(str),
    "clutter": TABLE.reset_index().assign(site_no=7, note="fine").reindex(range(len(DAYS) + 2)),
    "a dimension named date": INDEXED.to_xarray(),
    "a DataArray, newest first": INDEXED.to_xarray()["a"][::-1],
    "a Dataset of strings": SPELLED.set_index("date").to_xarray(),
    "a Dataset of rows": TABLE.to_xarray(),
    "a Dataset in a zone": INDEXED.tz_localize("Europe/Berlin").to_xarray(),
}


@pytest.mark.parametrize("form", OBJECTS)
def test_objects(form):
    before = OBJECTS[form].copy(deep=True)
    xr.testing.assert_equal(read_series(OBJECTS[form]), EXPECTED)
    assert OBJECTS[form].equals(before)


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "csv.bz2", "csv.xz", "zip", "parquet", "xlsx"])
def test_files(tmp_path, suffix):
    path = tmp_path / f"f.{suffix}"
    getattr(INDEXED, {"parquet": "to_parquet", "xlsx": "to_excel"}.get(suffix, "to_csv"))(path)
    xr.testing.assert_equal(read_series(path), EXPECTED)
    assert read_controls(path)[""]["a"][5] == VALUES[5]
    if suffix != "csv":
        path.write_bytes(path.read_bytes()[:-200])
        with pytest.raises(InputError, match=rf"^{path}: this .*(damaged|cannot be read)"):
            read_series(path)


def test_hours_over_a_change_of_the_clocks_are_in_utc(tmp_path):
    hours = pd.date_range("2012-03-20", periods=len(DAYS), freq="h", tz="Europe/Berlin")
    INDEXED.set_index(hours).to_csv(tmp_path / "f.csv")
    for source in (INDEXED.set_index(hours), tmp_path / "f.csv"):
        with pytest.warns(UserWarning, match="UTC"):
            np.testing.assert_array_equal(read_series(source)["time"], hours.tz_convert(None))


def test_an_index_of_numbers_is_the_time_if_no_column_is():
    table = pd.DataFrame({"t": VALUES, "b": VALUES}, 0.5 * np.arange(len(DAYS)))
    assert list(read_series(table)) == ["t", "b"] and read_series(table)["time"][3] == 1.5
    assert read_series(table.set_index(pd.RangeIndex(1800, 1800 + len(DAYS))))["time"][0] == 1800


def test_variables_that_only_look_like_times():
    assert list(read_series(xr.Dataset({"t": ("time", VALUES)}))) == ["t"]
    counts = np.arange(48 * 13).reshape(48, 13) % 17  # under the headings 0 to 12
    np.testing.assert_array_equal(read_series(pd.DataFrame(counts)).to_array().T, counts)


def test_a_frame_with_a_row_of_units_or_a_fault():
    units = pd.DataFrame({"date": ["UTC"], "a": ["mm"]})
    assert (
        read_series(pd.concat([units, SPELLED.astype(str)], ignore_index=True))["a"].units == "mm"
    )
    with pytest.raises(InputError, match=r"'1\.2x' at row 4"):
        read_series(SPELLED.astype(str).replace(str(VALUES[4]), "1.2x"))


def test_sheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "f.xlsx") as book:
        pd.DataFrame([["Made in", 2020]]).to_excel(book, sheet_name="About")
        TABLE.to_excel(book, sheet_name="North", index=False, startrow=3, startcol=1)
        TABLE.drop(index=5).to_excel(book, sheet_name="South", index=False, startrow=3)
    with pytest.warns(UserWarning, match="'North' of f.xlsx is read, but there are also South"):
        xr.testing.assert_equal(read_series(path), EXPECTED)
    with pytest.raises(InputError, match="jumps from 2012-01-05 to 2012-01-07 at line 10"):
        read_series(path, sheet="South")
    with pytest.raises(InputError, match="Did you mean South"):
        read_series(path, sheet="Sout")


def test_archives(tmp_path, monkeypatch):
    with zipfile.ZipFile(path := tmp_path / "f.zip", "w") as archive:
        archive.writestr("../short.csv", INDEXED[:5].to_csv())
        archive.writestr("data/long.nc", bytes(EXPECTED.to_netcdf(engine="scipy")))
    with pytest.warns(UserWarning, match="the largest, data/long.nc, is read"):
        xr.testing.assert_equal(read_series(path), EXPECTED)
    assert read_series(path, sheet="../short.csv").sizes["time"] == 5
    (tmp_path / "nino.txt.gz").write_bytes(gzip.compress(b"1.5\n2.5\n" * 100))
    assert list(read_series(tmp_path / "nino.txt.gz")) == ["nino"]
    monkeypatch.setattr(packed, "MOST_BYTES", 500)
    with pytest.raises(InputError, match="unpacks to more than"):
        read_series(tmp_path / "nino.txt.gz")


def test_parquet_names_its_extra(tmp_path, monkeypatch):
    TABLE.to_parquet(tmp_path / "f.parquet")
    monkeypatch.setattr(frames, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"statclosure\[parquet\]"):
        read_series(tmp_path / "f.parquet")


def test_the_versions_of_a_reanalysis_are_merged(tmp_path):
    field = VALUES[:60].reshape(10, 2, 3)
    versions = np.stack([field, field], axis=1)
    versions[8:, 0], versions[:7, 1], versions[7, 1] = np.nan, np.nan, 50
    stored = xr.Dataset(
        {"t2m": (("time", "expver", "lat", "lon"), versions)},
        {"time": DAYS.values[:10], "expver": [1, 5]},
    )
    stored.to_netcdf(tmp_path / "f.nc")
    for source in (stored, tmp_path / "f.nc"):
        np.testing.assert_array_equal(read_series(source)["t2m"], field)


def test_a_choice_of_codes_reaches_the_training_data():
    table = pd.DataFrame({"a": np.where(DAYS.day == 1, 99, VALUES)}, DAYS)
    assert sc.SeriesData(table, missing=[]).training[0]["a"].max() == 99
    assert sc.SeriesData(read_series(table, missing=[])).training[0]["a"].max() == 99


def fitted(source):
    data = sc.SeriesData(source)
    model = sc.MultilayerClosure.from_data(data)
    sc.fit(model, data)
    return model


def test_forecasts_from_a_frame_are_those_from_its_file(tmp_path):
    table = SPELLED.assign(a=VALUES)
    table.to_csv(path := tmp_path / "f.csv", index=False)
    expected = fitted(path).forecast(path, lead=2)
    assert expected["time"][0] == np.datetime64("2012-08-01T00:00")
    for source in (table[::-1], table.set_index(DAYS.tz_localize("Europe/Berlin"))["a"]):
        xr.testing.assert_identical(fitted(source).forecast(source, lead=2), expected)


def test_a_model_of_plain_times_takes_a_frames_years_for_numbers():
    table = pd.DataFrame({"a": VALUES})
    years = table.set_index(pd.Index(1800 + np.arange(len(DAYS)), name="year"))
    model = fitted(table)
    np.testing.assert_array_equal(model.forecast(years)["a"], model.forecast(table)["a"])
    assert model.forecast(years)["time"][0] == 1800 + len(DAYS)


@pytest.mark.parametrize(("folder", "table"), [("NFD", "NFC"), ("NFC", "NFD")])
def test_a_scenario_is_found_in_either_unicode_form(tmp_path, folder, table):
    rows = ["scenario,time,co2"]
    for name in ("été", "Niño"):
        text = "time,a\n" + "".join(f"{n},{x}\n" for n, x in enumerate(VALUES[:30]))
        (tmp_path / f"{unicodedata.normalize(folder, name)}.csv").write_text(text)
        rows += [f"{unicodedata.normalize(table, name)},{n},{n % 7}" for n in range(30)]
    (tmp_path / "controls.csv").write_text("\n".join(rows), encoding="utf-8")
    runs = sc.ResponseRuns(
        tmp_path, controls={"co2": 0}, test=[unicodedata.normalize(table, "été")]
    )
    assert list(runs.training) == ["Niño"] and list(runs.test) == ["été"]
