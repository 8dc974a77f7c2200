import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from statclosure import InputError, read_series
from statclosure.io.text import body as series_body
from statclosure.io.text import series as series_text

MONTHS = pd.date_range("1999-01", periods=30, freq="MS")
DAYS = pd.date_range("1999-12-20", periods=30)
VALUES = np.random.default_rng(0).normal(size=30).round(2)
NAMES = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"
SEASONS = "DJF JFM FMA MAM AMJ MJJ JJA JAS ASO SON OND NDJ"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("series") / "nino.csv"

    def read(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return read_series(path, **options)

    return read


def rows(form, times=MONTHS):
    """A line for each time t, with its value x, season s, decimal year y and number n."""
    return "".join(
        form.format(t=t, x=x, s=SEASONS.split()[t.month - 1], y=1999 + n / 12, n=n) + "\n"
        for n, (t, x) in enumerate(zip(times, VALUES, strict=True))
    )


def years(fill="-99.99", separator="", cell="{:>7}", values=VALUES, end=""):
    cells = [f"{x:.2f}" for x in values] + [fill] * 6
    lines = [[str(1999 + n), *map(cell.format, cells[12 * n :][:12])] for n in range(3)]
    return "".join(separator.join(line) + end + "\n" for line in lines)


def check(series, name, times=MONTHS, values=VALUES):
    assert list(series) == [name]
    np.testing.assert_array_equal(series["time"], times)
    np.testing.assert_array_equal(series[name], values)


LONG = [
    "date,x\n" + rows("{t:%Y-%m-%d},{x}"),
    "x,date\n" + rows("{x},{t:%Y-%m}"),
    ",x\n" + rows("{t:%Y/%m/%d},{x}"),
    ",date,x\n" + rows("{n},{t:%Y-%m-%d},{x}"),
    '"date" "x"\n' + rows('"{n}" "{t:%Y-%m-%d}" {x}'),
    "Date,x\n" + rows("{t:%d/%m/%Y},{x}"),
    "Date,x\n" + rows("{t.month}/{t.day}/{t.year},{x}"),
    "Datum;x\n" + rows("{t:%d.%m.%Y};{x}").replace(";0.", ";0,").replace(";-0.", ";-0,"),
    "when\tx\n" + rows("{t:%b %Y}\t{x}"),
    "date,x\n" + rows('"{t:%A, %B %d, %Y}",{x}'),
    "date|x\n" + rows("{t:%m/%Y}|{x}"),
    "date,x\n" + rows("{t:%YM%m},{x}"),
    "time,x\n" + rows("{t:%Y-%m-%d}T00:00:00+01:00,{x}"),
    "time x\n" + rows("{t} {x}"),
    "Title, 1999\nBase Period: 1901-2000\nMissing: -999\nDate,x\n" + rows("{t:%Y%m},{x}"),
    "date,x\n" + rows("{t:%Y%m%d},{x}"),
    "date x\n" + rows("{t:%Y.%m} {x}"),
    "time x\n" + rows("{y:.2f} {x}"),
    "# made in 2020\n# year x\n" + rows("{y:.4f} {x}"),
    " YR MON  x\n" + rows("{t.year} {t.month:3} {x:6}"),
    "Month,Year,x\n" + rows("{t:%B},{t.year},{x}"),
    "year,month,decimal date,x\n" + rows("{t.year},{t.month},{y},{x}"),
    "Year Month x\n" + rows("{t.year:.3e} {t.month:.3e} {x}"),
    "% Year, Month, x\n" + rows("{t.year} {t.month} {x}"),
    "rok;miesiac;x\n" + rows("{t.year};{t.month};{x}"),
    " SEAS YR x\n" + rows(" {s} {t.year} {x}"),
    "station,date,x,phase\n" + rows('"Darwin, NT",{t:%Y-%m},{x},El Nino'),
    "Nino 3.4,,\n,,\ndate,x,\n,,\n" + rows("{t:%Y-%m},{x},\n") + ",,\nSource: NOAA 2020,,\n",
    "date x\n---- ----\n" + rows("{t:%Y-%m} {x}") + "\nMean 0.1\n",
    "date,x\n1998-12,NA\n" + rows("{t:%Y-%m},{x}") + "2001-07,-99.99\n2001-08,\n",
    "date,x\n" + "".join(rows("{t:%Y-%m},{x}").splitlines(True)[::-1]),
    "Date,  x  missing value -77 https://psl.noaa.gov/\n" + rows("{t:%Y-%m}, {x}") + "2001-07, -77",
    "date,x\n" + rows("{t:%Y-%m},{x}").replace("2000-01", "date,x\n# a remark\n2000-01"),
]
UNNAMED = [
    rows("{t.year} {t.month:3} {x:8}"),
    rows("{t:%Y%m},{x}"),
    rows("{y:.3f}\t{x}"),
    rows("{t:%b %Y} {x}"),
    "  1999  2001\n" + years() + "  -99.99\n Nino 3.4 from CPC\n 1981 2010\n https://psl.noaa.gov",
    "1999 2001\n" + years("-7.00") + " -7\n 5N-5S, 170W-120W",
    "1999 2001\n" + years("9999") + "9999",
    years(""),
    "1999\t2001\n" + years(separator="\t", cell="{}") + "-99.99\nnote",
    "YEAR " + NAMES + "\n" + years().replace("2001", "2001**") + "** Preliminary",
    "Time series of sea level\n" + rows("{t.year} {t.month} {y:.3f} {x}"),
    "SOI\n\nYEAR " + NAMES + "\n" + years("-999.9", cell="{:>6}"),
    "      " + NAMES.title() + "\n" + years(""),
    "Year " + SEASONS + "\n" + years("").replace("2001", "Year " + SEASONS + "\n2001"),
    "YEAR DJ JF FM MA AM MJ JJ JA AS SO ON ND\n" + years(),
    "Land-Ocean\nYear," + NAMES.replace(" ", ",") + ",J-D\n" + years("***", ",", "{}", end=",0.1"),
    "Year," + ",".join(map(str, range(1, 13))) + "\n" + years("", ",", "{}"),
    "Year " + NAMES + "\n" + "".join(years().splitlines(True)[::-1]),
    ("Jahr;" + NAMES.replace(" ", ";") + "\n" + years("", ";")).replace(".", ","),
]


@pytest.mark.parametrize("text", LONG, ids=range(len(LONG)))
def test_monthly_columns(read, text):
    check(read(text), "x")


@pytest.mark.parametrize("text", UNNAMED, ids=range(len(UNNAMED)))
def test_a_single_unnamed_series_takes_the_name_of_its_file(read, text):
    check(read(text), "nino")


@pytest.mark.parametrize(
    "text",
    [
        "year,month,day,x\n" + rows("{t.year},{t.month},{t.day},{x}", DAYS),
        "YEAR,DOY,x\n" + rows("{t.year},{t.day_of_year},{x}", DAYS),
        "a b c x\n" + rows("{t:%Y %m %d} {x}", DAYS),
        "a b c x\n" + rows("{t:%d %b %Y} {x}", DAYS),
        "date,x\n" + rows("{t:%m/%d/%Y} 12:00 AM,{x}", DAYS),
        "date,time,x\n" + rows("{t:%d-%b-%Y},00:00,{x}", DAYS),
        "time (days since 1999-12-20),x\n" + rows("{n},{x}", DAYS),
    ],
    ids=range(7),
)
def test_daily_columns(read, text):
    check(read(text), "x", DAYS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings_and_units(read, encoding):
    series = read("date;Niño (°C)\r\n" + rows("{t:%Y-%m};{x}\r").replace(".", ","), encoding)
    check(series, "Niño")
    assert series["Niño"].units == "°C"


def test_units_in_a_row_or_a_note(read):
    assert read("time,x\nUTC,degree_C\n" + rows("{t},{x}"))["x"].units == "degree_C"
    assert read("Units: Kelvin\ndate,x\n" + rows("{t},{x}"))["x"].units == "Kelvin"


def test_a_year_with_no_century_draws_a_warning(read):
    with pytest.warns(UserWarning, match="no century"):
        check(read("date,x\n" + rows("{t:%b-%y},{x}")), "x")


def test_weeks_with_touching_numbers_under_two_rows_of_headings(read):
    series = read(
        " Weekly SST data starts week centered on 3Jan1990\n\n"
        "                Nino1+2      Nino3\n Week          SST SSTA     SST SSTA\n"
        " 03JAN1990     23.4-0.4     25.1-0.3\n 10JAN1990     23.4-0.8     25.2 0.3\n"
        " 17JAN1990     24.2 0.3     25.3-0.3\n"
    )
    assert list(series) == ["Nino1+2_SST", "Nino1+2_SSTA", "Nino3_SST", "Nino3_SSTA"]
    assert series["Nino3_SSTA"].values.tolist() == [-0.3, 0.3, -0.3]
    assert series["time"][1] == np.datetime64("1990-01-10")


def test_stacked_tables_are_named_by_their_titles(read):
    page = "(TAHITI - DARWIN) SEA LEVEL PRESS\n   {}\n\nYEAR " + NAMES + "\n{}\n"
    text = page.format("ANOMALY", years("-999.9", cell="{:>6}"))
    series = read(text + page.format("STANDARDIZED  DATA", years("", values=2 * VALUES)))
    check(series[["ANOMALY"]], "ANOMALY")
    check(series[["STANDARDIZED_DATA"]], "STANDARDIZED_DATA", values=2 * VALUES)


def test_holes_in_fixed_width_rows_keep_their_place(read):
    late = years().replace(f"1999{VALUES[0]:7.2f}", "1999" + " " * 7)
    check(read("YEAR " + NAMES + "\n" + late), "nino", MONTHS[1:], VALUES[1:])


def test_tables_without_dates(read):
    check(read(rows("{x}")), "nino", np.arange(30))
    check(read("x\n" + rows("{x}").replace(".", ",")), "x", np.arange(30))
    check(read("t,T\n" + rows("{n}.5,{x}")), "T", np.arange(30) + 0.5)
    check(read(rows("{n}e-1 {x}")), "nino", np.arange(30) / 10)
    check(read("year,x\n" + rows("19{n:02},{x}")), "x", pd.date_range("1900", "1929", freq="YS"))
    assert list(read(rows("{x} {x} {x}"))) == ["x1", "x2", "x3"]
    assert list(read("T,S\n" + rows("{x},{x}"))) == ["T", "S"]
    assert read("0,1,2\n" + rows("{x},{x},{x}")).sizes["time"] == 30


def test_rows_that_lack_values_keep_their_place(read):
    series = read("a,b\n,1.5\n2.5,\nNA,NA\n1.1,1.2\n1.7,0.2\n,3.3\n")
    np.testing.assert_array_equal(series["a"], [np.nan, 2.5, np.nan, 1.1, 1.7, np.nan])


def test_months_in_any_order(read):
    lines = [line.split() for line in ("YEAR " + NAMES + "\n" + years()).splitlines()]
    check(read("\n".join(",".join(cells[::-1]) for cells in lines)), "nino")


def test_names_stay_as_they_are(read):
    series = read("date,<b>x</b>,=1+1,a,ANOM,b,ANOM,b\n" + rows("{t}" + ",{x}" * 7))
    assert list(series)[:4] == ["<b>x</b>", "=1+1", "a", "a_ANOM"]
    assert len(series) == 7
    assert list(read("Year Month Nino 3.4\n" + rows("{t:%Y %m} {x}"))) == ["Nino 3.4"]


def test_a_gap_is_refused_or_filled(read):
    text = "date,x\n1997-02,1\n1997-03,2\n1997-05,3\n1997-06,NA\n1997-07,5\n"
    message = "nino.csv: time jumps from 1997-03 to 1997-05 at line 4. Fill the gap, or pass data"
    with pytest.raises(InputError, match=message):
        read(text)
    months = pd.date_range("1997-02", "1997-07", freq="MS")
    check(read(text, gaps="split"), "x", months, [1, 2, np.nan, 3, np.nan, 5])
    with pytest.raises(InputError, match=r"at line 5\. In all .* the limit is"):
        read("t,x\n0,1\n1,2\n2,2\n1e9,3\n", gaps="split")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("date,x\n", "no rows of numbers"),
        ("date,x\n2000-01,NA\n2000-02,-999\n", "every value of x is missing"),
        ("date,x\n2000-01,1\n2000-02,2\n2000-02,3\n", "repeated at line 4"),
        ("t,x\n0,1\n1,2\n3,3\n2,3\n4,1\n", "goes back from 3 to 2 at line 5"),
        ("date,x\n01/02/2024,1\n01/03/2024,2\n01/04/2024,3\n", "'01/02/2024' at line 2 may mean"),
        ("date,x\n2000-01,1\n2000-13,2\n2000-03,3\n", "'2000-13' at line 3 is not a date"),
        ("year,month,x\n2000,1,1\n2000,13,2\n", "2000-13 at line 3 is not a date"),
        ("date,x\n2000-01,1.2x\n2000-02,2\n2000-03,3\n", "'1.2x' at line 2"),
        ("date,x\n2000-01,1\n2000-02,2\n2000-03,oops\n", "'oops' at line 4"),
        ("t,x,y\n0,1,(1.5)\n1,2,(2.5)\n2,1,0.5\n", r"'\(1.5\)' at line 2"),
        ("x\n1\n2\noops\n3\n", "line 4"),
        ("date,x\n2000-01,1,5\n2000-02,2,5\n", "8.5, not 8,5"),
        ("date;x\n2000-01;1,250\n2000-02;2,500\n", "'1,250' at line 2"),
        ("1,5\n-0,25\n2,1\n", "one number or two"),
        ("t x y\n0 1 2\n1 2\n2 3 4\n", "line 3"),
        ("0.3 0.1 0.7 0.2\n0.2 0.9 0.4 0.1\n", r"shape \(2, 4\)"),
        ("1999 2001\n" + years().replace("2000", "2002"), "line"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=f"nino.csv: .*{message}"):
        read(text)


def test_variables_are_chosen_before_the_others_are_judged(read):
    text = "date,sst,wind,flag\n2000-01,1,4,1\n2000-02,2,5,2x\n2000-03,,6,1\n"
    assert list(read(text, variables=["wind", "sst"])) == ["wind", "sst"]
    assert read(text, variables="sst").sizes["time"] == 2
    with pytest.raises(InputError, match="Did you mean wind"):
        read(text, variables=["wnd"])


def test_limits(read, monkeypatch):
    monkeypatch.setattr(series_body, "MOST_CELLS", 10)
    with pytest.raises(InputError, match="limit of 10 cells"):
        read(LONG[0])
    monkeypatch.setattr(series_text, "MOST_BYTES", 10)
    with pytest.raises(InputError, match="over the limit"):
        read(LONG[0])


@given(
    st.lists(st.floats(-9, 9), min_size=28, max_size=40),
    st.dates(pd.Timestamp("1700").date(), pd.Timestamp("2200").date()),
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%Y%m%d"]),
    st.sampled_from([",.", ";,", "\t.", "\t,", " .", " ,", "|."]),
)
def test_what_pandas_writes_is_read_back(read, values, start, spelling, marks):
    days = pd.date_range(start, periods=len(values), name="date")
    table = pd.DataFrame({"x": values}, days)
    text = table.to_csv(sep=marks[0], decimal=marks[1], date_format=spelling, float_format="%.4f")
    series = read(text)
    np.testing.assert_array_equal(series["time"], days)
    np.testing.assert_allclose(series["x"], values, atol=1e-4)


PIECES = [
    *'\n\n ,;\t"#-.:/0²',
    "",
    "9" * 25,
    "1e999",
    "NaN",
    "year",
    "member",
    "time",
    "Jan",
    "2000",
]


@settings(max_examples=200)
@given(
    st.sampled_from(LONG + UNNAMED),
    st.integers(1, 400),
    st.lists(
        st.tuples(st.integers(0, 200), st.integers(0, 9), st.sampled_from(PIECES)), max_size=5
    ),
)
def test_damaged_text_gives_a_series_or_a_refusal(read, text, length, edits):
    text = text[:length]
    for at, cut, piece in edits:
        text = text[:at] + piece + text[at + cut :]
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            series = read(text, gaps="split")
    except InputError as error:
        assert "nino.csv: " in str(error)
    else:
        assert all(x.dtype == np.float64 and x.dims[0] == "time" for x in series.values())
