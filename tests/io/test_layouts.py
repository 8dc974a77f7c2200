"""Made-up numbers, in the layouts in which records are published."""

import warnings

import numpy as np
import pandas as pd
import pytest

from statclosure import InputError, read_series

MONTHS = pd.date_range("1995-01", periods=36, freq="MS")
DAYS = pd.date_range("1995-01-01", periods=36)
HOURS = pd.date_range("1995-01-01 01:00", periods=36, freq="h")
X, Y = np.random.default_rng(1).uniform([[2], [10]], [[9], [30]], (2, 36)).round(1)
BUOY = "#YY  MM DD hh mm WSPD  ATMP\n#yr  mo dy hr mn m/s   degC\n"
GAUGE = "# a gauge\nagency_cd\tsite_no\tdatetime\t7_00060\t7_00060_cd\n5s\t15s\t20d\t14n\t10s\n"


@pytest.fixture
def read(tmp_path):
    def read(text, warning=None, **options):
        """The reading must draw this warning, or else none."""
        (tmp_path / "f.txt").write_text(text, encoding="utf-8")
        quiet = warnings.catch_warnings(action="error")
        with pytest.warns(UserWarning, match=warning) if warning else quiet:
            return read_series(tmp_path / "f.txt", **options)

    return read


def rows(form, times=DAYS, x=X, y=Y):
    return "".join(
        form.format(t=t, x=a, y=b, n=n, d=t.year + (t.month - 0.5) / 12) + "\n"
        for n, (t, a, b) in enumerate(zip(times, x, y, strict=True))
    )


def changed(values, at, value):
    values = list(values)
    for index in at:
        values[index] = value
    return values


def check(series, times, expected):
    assert list(series) == list(expected)
    np.testing.assert_array_equal(series["time"], times)
    for name, values in expected.items():
        np.testing.assert_array_equal(series[name], values)


LAYOUTS = {
    "minutes": (
        BUOY,
        "{t:%Y %m %d %H %M} {x} {y}",
        pd.date_range("1995", periods=36, freq="10min"),
        "WSPD:m/s ATMP:degC",
    ),
    "hours at ten to": (
        BUOY,
        "{t:%Y %m %d %H %M} {x} {y}",
        HOURS - pd.Timedelta("10min"),
        "WSPD:m/s ATMP:degC",
    ),
    "units that name the date": (
        "Year, Month, Day, Area, Hole, Source\nYYYY, MM, DD, 10^6 sq km, 10^6 sq km, a list\n",
        "{t:%Y, %m, %d}, {x}, {y}, ['a.bin']",
        DAYS,
        "Area:10^6_sq_km Hole:10^6_sq_km",
    ),
    "a sentence": (
        " Daily values\n year, month, day, A1, A2.  Missing Value= 1.E36 or 999\n",
        "{t.year:8}{t.month:8}{t.day:8}{x:8}{y:8}  final",
        DAYS,
        "A1: A2:",
    ),
    "stacked words": (
        "# A gas\n#          decimal    monthly    smooth\n#           date      mean       fit\n",
        " {t.year}{t.month:3}{d:11.4f}{x:9}{y:10}",
        MONTHS,
        "monthly_mean: smooth_fit:",
    ),
    "three rows": (
        "Yr, Mn, Date, gas, gas\n  ,   ,     ,    , filled\n  ,   ,     ,[ppm],[ppm]\n",
        "{t:%Y,%m},{d:.4f},{x},{y}",
        MONTHS,
        "gas:ppm gas_filled:ppm",
    ),
    "groups behind a mark": (
        "%               Monthly  Annual\n% Year, Month,  Mean,    Mean\n",
        "{t:%Y %m} {x} {y}",
        MONTHS,
        "Monthly_Mean: Annual_Mean:",
    ),
    "units under some columns, and footnotes": (
        "A station\n   yyyy  mm   tmax    rain\n              degC      mm\n",
        "   {t.year}{t.month:4}{x:7}*{y:7}#",
        MONTHS,
        "tmax:degC rain:mm",
    ),
    "a station before compact dates": (
        "STATIONS_ID;MESS_DATUM;RSK;TMK;eor\n",
        "  44;{t:%Y%m%d%H};{x:6};{y:6};eor",
        HOURS,
        "RSK: TMK:",
    ),
    "hours apart, and DD as a direction": (
        "# STN,YYYYMMDD,HH,DD,T\n",
        "310,{t:%Y%m%d},{t.hour},{x},{y}",
        HOURS,
        "DD: T:",
    ),
    "days of the year": ("YEAR DOY HR a b\n", "{t:%Y %j %H} {x} {y}", HOURS, "a: b:"),
    "formats under numbered fields": (
        "site_no\tcode\tyear_nu\tmonth_nu\ta\tb\n15s\t5s\t4s\t2s\t12n\t12n\n",
        "1234\t00060\t{t.year}\t{t.month}\t{x}\t{y}",
        MONTHS,
        "a: b:",
    ),
    "a place and a counter": (
        "Lat,Lon,Date,Record,t,b\n",
        "45.4,-75.7,{t:%F},{n},{x},{y}",
        DAYS,
        "t: b:",
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_times_names_and_units(read, layout):
    heading, form, times, expected = LAYOUTS[layout]
    series, units = read(heading + rows(form, times)), dict(x.split(":") for x in expected.split())
    check(series, times, dict(zip(units, (X, Y), strict=True)))
    assert {k: x.attrs.get("units", "").replace(" ", "_") for k, x in series.items()} == units


def test_names_that_are_not_found_draw_a_warning(read):
    text = "# the date, then two gases as they were measured\n" + rows("{t:%F} {x} {y}")
    check(read(text, "No names were found"), DAYS, {"x1": X, "x2": Y})


def test_a_remark_may_follow_a_row_but_not_a_number(read):
    text = "year month a\n" + rows("{t:%Y %m} {x}", MONTHS).rstrip()
    check(read(text + "  Provisional"), MONTHS, {"a": X})
    with pytest.raises(InputError, match="line 37"):
        read(text + " E 4.5")


def test_a_gauge_has_one_variable_but_its_number_may_be_asked_for(read):
    text = GAUGE + rows("X\t01234567\t{t:%F}\t{x}\tA")
    check(read(text), DAYS, {"7_00060": X})
    assert read(text)["7_00060"].attrs == {}
    assert read(text, variables=["site_no"])["site_no"][0] == 1234567


@pytest.mark.parametrize(
    ("word", "options", "warning", "value"),
    [
        ("MM", {}, None, np.nan),
        ("Ice", {}, "'Ice' in 2 of 36 rows", np.nan),
        ("Ice", {"missing": ["Ice"]}, None, np.nan),
        ("<LOD", {"missing": "<LOD"}, None, np.nan),
        ("T", {}, "a trace", 0),
        ("T", {"missing": ["T"]}, None, np.nan),
    ],
)
def test_words_among_numbers(read, word, options, warning, value):
    text = GAUGE + rows("X\t01234567\t{t:%F}\t{x}\tA", x=changed(X, [5, 6], word))
    check(read(text, warning, **options), DAYS, {"7_00060": changed(X, [5, 6], value)})


@pytest.mark.parametrize("at", [[2], range(6)])
@pytest.mark.parametrize("code", [99, -1, -0.99, -9])
def test_a_code_in_doubt_is_named_and_can_be_overruled(read, code, at):
    coded, blank = changed(X, at, code), changed(X, at, np.nan)
    text = "date,a,b\n" + rows("{t:%F},{x},{y}", x=coded)
    check(read(text, f"missing: {code} in a.*missing="), DAYS, {"a": blank, "b": Y})
    check(read(text, missing=[code]), DAYS, {"a": blank, "b": Y})
    check(read(text, missing={"a": []}), DAYS, {"a": coded, "b": Y})
    check(read(text, missing=[-5]), DAYS, {"a": coded, "b": Y})


def test_named_codes_add_to_the_sure_ones(read):
    text = "date,a,b\n" + rows("{t:%F},{x},{y}", x=changed(X, [3], -999), y=changed(Y, [4], 0))
    expected = {"a": changed(X, [3], np.nan), "b": changed(Y, [4], np.nan)}
    check(read(text, missing=0), DAYS, expected)
    assert read(text, missing=[])["a"][3] == -999
    with pytest.raises(InputError, match="Unknown variable in missing 'c'"):
        read(text, missing={"c": 0})


@pytest.mark.parametrize(
    ("values", "warning"),
    [
        ([*range(64, 100)], None),  # humidity
        ([-1, 0, 1] * 12, None),  # phases
        ([-1, *np.linspace(-0.9, 3, 35)], None),  # anomalies
        ([*range(-1, 35)], None),  # whole degrees
        ([-1, -1, 0, 0, 0, 1, 1, 1, *range(2, 30)], "Kept, but perhaps a code for missing: -1"),
        ([0] * 30 + [3, 8, 20, 41, 99, 0], "Kept, but perhaps a code for missing: 99"),  # rain
    ],
)
def test_values_that_look_like_codes_are_kept(read, values, warning):
    check(read("date,a\n" + rows("{t:%F},{x}", x=values), warning), DAYS, {"a": values})


def test_a_flood_that_is_taken_for_a_code_is_named(read):
    text = "date,a\n" + rows("{t:%F},{x}", x=changed(20 * Y, [7], 999))
    assert read(text, "Taken for missing: 999 in a")["a"].isnull().sum() == 1


def test_a_code_for_a_trace_is_no_gap(read):
    text = "# RH : rain (-1 for <0.05 mm)\n# date,RH\n" + rows("{t:%F},{x}", x=changed(X, [4], -1))
    check(read(text), DAYS, {"RH": changed(X, [4], 0)})


@pytest.mark.parametrize("mark", ["% ", ""])
def test_tables_that_follow_one_another(read, mark):
    first = f"{mark}First\n{mark}Year Month a\n" + rows("{t:%Y %m} {x}", MONTHS)
    second = rows("{t:%Y %m} {y}", MONTHS)
    check(read(f"{first}\n{mark}Second\n{mark}Year Month a\n{second}"), MONTHS, {"a": X, "a_2": Y})
    check(read(f"{first}\n{mark}Year Month b\n{second}", variables="b"), MONTHS, {"b": Y})
    with pytest.raises(InputError, match="repeated at line 39"):
        read(first + second)


def test_stations_in_one_column(read):
    text = "station,lat,date,a\n" + rows("7,50.1,{t:%F},{x}")
    text += rows("9,52.3,{t:%F},{y}", DAYS[2:], X[2:], Y[2:])
    check(read(text), DAYS, {"a_7": X, "a_9": changed(Y, [0, 1], np.nan)})


def test_a_spreadsheets_dates(read):
    text = "".join(f"{34700 + n},{x}\n" for n, x in enumerate(X))
    check(read("date,a\n" + text, "34700 is taken for a spreadsheet's"), DAYS, {"a": X})
    check(read("time,a\n" + text), 34700 + np.arange(36), {"a": X})


@pytest.mark.parametrize(
    ("heading", "mark", "warning"),
    [("quarter", "", None), ("Qtr", "Q", None), ("part", "", "equal parts of the year")],
)
def test_quarters_are_no_months(read, heading, mark, warning):
    text = "".join(f"{1995 + n // 4},{mark}{n % 4 + 1},{x}\n" for n, x in enumerate(X))
    quarters = pd.date_range("1995-02", periods=36, freq="3MS")
    check(read(f"year,{heading},a\n{text}", warning), quarters, {"a": X})
    assert read(f"year,month,a\n{text.replace('Q', '')}", gaps="split").sizes["time"] == 100


def test_years_of_two_digits(read):
    text = "YY MM DD hh a\n" + rows("{t:%y %m %d %H} {x}", HOURS)
    check(read(text, "no century"), HOURS, {"a": X})


def test_calendars_of_models(read):
    def text(days):
        return "date,a\n" + "".join(f"{str(day)[:10]},1.5\n" for day in days)

    days = pd.date_range("2007", "2009-12-31")
    days = days[days != "2008-02-29"]
    time = read(text(days), "365 days")["time"]
    assert time.dt.calendar == "noleap" and time.size == 1095
    assert read(text(days.delete(9)), gaps="split")["a"].isnull().sum() == 2  # gaps among others
    time = read(text(f"2001-{m:02}-{d:02}" for m in range(1, 13) for d in range(1, 31)))["time"]
    assert time.dt.calendar == "360_day" and time.size == 360


@pytest.mark.parametrize("at", [[0], [35], [0, 1, 35]])
def test_a_quoted_line_break(read, at):
    notes = changed(["dry"] * 36, at, '"wet,\nthen dry"')
    text = 'date,"a long\nnote",a\n' + rows("{t:%F},{y},{x}", y=notes)
    check(read(text), DAYS, {"a": X})
    line = 1 + text[: text.index("1995-01-20")].count("\n")
    with pytest.raises(InputError, match=f"repeated at line {line}"):
        read(text.replace("1995-01-20", "1995-01-19"))


@pytest.mark.filterwarnings("ignore:Taken for missing")
@pytest.mark.parametrize(
    ("file", "name", "count", "gaps", "first"),
    [
        ("GLB.Ts+dSST.csv", "GLB.Ts+dSST", 1677, 0, "1880-01-01"),
        ("N_seaice_extent_daily_v3.0.csv", "Extent", 16133, 1651, "1978-10-26"),
        ("SN_m_tot_V2.0.csv", "x2", 3242, 828, "1749-01-01"),
        ("46097h201908qc.txt", "WVHT", 4464, 3720, "2019-08-01"),
        ("heby_temp.csv", "Temp", 15007, 0, "1980-01-01"),
        ("nrcan_1950-2013.nc", "pr", 23360, 0, "1950-01-01"),
    ],
)
def test_published_records(reference_data, file, name, count, gaps, first):
    series = read_series(reference_data / "series" / file, gaps="split")
    assert series.sizes["time"] == count and str(series["time"].values[0]).startswith(first)
    assert series[name].isnull().sum() == gaps and abs(series[name]).max() < 30


def test_faulty_first_rows_are_no_title(read):
    text = "date,a,b\n" + rows("{t:%F},{x},{y}", x=changed(X, [0], "@"), y=changed(Y, [0], "@"))
    with pytest.raises(InputError, match=r"'\(1.5\)' at line 2"):
        read(text.replace("@", "(1.5)"))
    check(read(text.replace("@", "Ice"), "'Ice' in 1 of 36"), DAYS[1:], {"a": X[1:], "b": Y[1:]})
