import codecs
import csv
import io
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from statclosure.errors import InputError
from statclosure.io.text.named import MOST_BYTES, read_named

PLAIN = "time,forcing\n0,8\n0.5,-8.25\n"
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def read(content, name="f.csv"):
        path = folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_named(path, required=["time", "forcing"], optional=["damping"])

    return read


def values(table):
    return {name: column.tolist() for name, column in table.columns.items()}


@pytest.mark.parametrize(
    "content",
    [
        PLAIN + "\x1a",
        ("Température\n" + PLAIN).encode("cp1252"),
        ("強制力\n" + PLAIN).encode("shift_jis"),
        codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
        "sep=:\ntime:forcing\n0:8\n0.5:-8.25",
        "time;forcing;\n;;\n0;8;\n0,5;−8,25\xa0;\n;;\n",
        "# time forcing\n0.0D+00 8.0d0\n5.0E-01   -8.25\n",
        "#\ttime\tforcing\n0\t8\n0.5\t-8.25\n",
        "Time (days)  forcing [m/s]\n0 8\n0.5 -8.25\nEnd of the data\n",
        '"Time\n(days)", FORCING \n0,8\n0.5,-8.25\n',
        "forcing,,time\nW m-2,,days since 2000\n8,,0\n-8.25,,0.5\n",
        "time,forcing\n-,-\n0,8\n# 0.25,9\n0.5,-8.25\n\nSource: NOAA, 2015\n(2 rows)\n",
        'Time and forcing\n"An open quote\n# time, forcing\nRun,3\n' + PLAIN,
        "Time and forcing\n# time,forcing\n0,8\n0.5,-8.25\n",
        "time,forcing\n# time in days and forcing in m/s\n0,8\n0.5,-8.25\n",
        "| time | forcing |\n|---|---|\n| 0 | 8 |\n| 0.5 | -8.25 |\n",
        "members,1000,steps,200\n" + PLAIN + "2 January 2024\n",
        ",time,forcing\n0,0,8\n1,0.5,-8.25\n",
        '"time" "forcing"\n"1" 0 8\n"2" 0.5 -8.25\n',
        '"time","forcing"\n"1",0,8\n"2",0.5,-8.25\n',
        "   time  forcing\n0   0.0     8.00\n1   0.5    -8.25\n",
    ],
)
def test_layouts(read, content):
    table = read(content)
    assert values(table) == {"time": [0, 0.5], "forcing": [8, -8.25]}
    assert table.other == []


def test_lines_and_other_columns(read):
    table = read('Title\n\ntime,Note,forcing,Damping,spare\n0,"a,\nb",8,1\n\n1,,9,2\n')
    assert values(table) == {"time": [0, 1], "forcing": [8, 9], "damping": [1, 2]}
    assert table.lines.tolist() == [4, 7]
    assert table.other == ["Note"]
    assert table.columns["time"].dtype == np.float64


@pytest.mark.parametrize(
    ("rows", "time"),
    [
        ('0.5,8\n"1,250.5",8\n"2,000",8', [0.5, 1250.5, 2000]),
        ('500,8.5\n"1,000",8', [500, 1000]),
        ("1.125,8\n2.250,8", [1.125, 2.25]),
        ("500;8,5\n1.000;8\n1.000.000;8", [500, 1000, 1e6]),
        ("1,125;8,5\n2,250;8", [1.125, 2.25]),
        ("1\u202f250,5;8\n2'000;8", [1250.5, 2000]),
        ("0,8\n99.99,8\n999,8", [0, 99.99, 999]),
        ("-2000,8\n-999,8\n0,8", [-2000, -999, 0]),
        ("-999,99.99\n-998,101", [-999, -998]),
    ],
)
def test_numbers(read, rows, time):
    header = "time;forcing\n" if ";" in rows else "time,forcing\n"
    assert values(read(header + rows))["time"] == time


@pytest.mark.parametrize("column", ["time", "forcing"])
@pytest.mark.parametrize("line", [2, 3, 4])
@pytest.mark.parametrize(
    "cell", ["", "NaN", "-inf", "n/a", "#N/A", "#DIV/0!", "ten", "1_0", "8%", "-999", "1e20"]
)
def test_a_bad_cell_is_located_in_any_row(read, cell, line, column):
    rows = ["time,forcing", "0,8", "1,8", "2,8"]
    rows[line - 1] = f"{cell},8" if column == "time" else f"{line - 2},{cell}"
    with pytest.raises(InputError) as error:
        read("\n".join(rows))
    assert f"f.csv: {column} is {repr(cell) if cell else 'empty'} at line {line}" in str(
        error.value
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "1,-99.98999786", "line 4, which is a code for a missing value"),
        ("time,forcing\n0,8\n1,9999", "'9999' at line 3"),
        (PLAIN + "NaN,NaN", "'NaN' at line 4"),
        (PLAIN + "#N/A,#N/A", "'#N/A' at line 4"),
        (PLAIN + "-,-", "'-' at line 4"),
        (PLAIN + "1 day,8 m/s", "'1 day' at line 4"),
        (PLAIN + "1;8", "'1;8' at line 4"),
        (PLAIN + "1;8;checked", "'1;8;checked' at line 4"),
        (PLAIN + "1", "forcing is empty at line 4"),
        (PLAIN + PLAIN, "line 4, 'time,forcing', is not a row"),
        ("1,8\n" + PLAIN, "line 1 holds data above the header"),
        ("time,forcing,damping\n0,8,\n", "damping is empty from line 2 on"),
        ("time,forcing\n1,8,5\n2,8,7\n", "line 2, '1,8,5', is not a row of 2 cells.*with a point"),
        ("time forcing\n1 8 1\n2 8 1\n", "line 2, '1 8 1', is not a row of 2 cells"),
        ("time forcing extra\n0 8 1\n1   1\n", "forcing is empty at line 3"),
        ("time forcing extra\n0 8 1\n1 1\n", "line 3, '1 1', is not a row of 3 cells"),
        ('"time" "forcing"\n"1" 0 8\n"2" one nine\n', "'one' at line 3"),
        (PLAIN + "1.2.3,x.y.z", "'1.2.3' at line 4"),
        ('time,forcing,note\n0,8,"\n1,8,"\n2,8,\n', "line 2 .* stray quote"),
        ("run,time,forcing\na,0,8\n#2,1,8\n", "line 3 .* a comment or data"),
        ("time;forcing\n0;8\n1;8,125\n", "'8,125' at line 3, which may mean 8.125 or 8125"),
        ("time;forcing\n0;8,25\n1;8.125\n", "'8.125' at line 3, which may mean"),
        ("time\tforcing\n500\t8\n1.000\t8\n", "'1.000' at line 3, which may mean"),
        ("time,forcing,Forcing (b)\n0,8,9\n", "2 columns are named 'forcing' at line 1"),
        ("A run\nTime,Forcng\n0,8\n", "above line 3 are 'Time', 'Forcng'. The nearest is 'Forcng'"),
        ("t f\n0 8\n", "no column 'time'. The headings above line 2 are 't', 'f'"),
        ("0,8\n0.5,8.5\n", "no header"),
        ("time,forcing\ndays,m/s\n", "no rows"),
        (codecs.BOM_UTF8 + b" \r\n", "empty"),
        (b"\x89HDF\r\n\x1a\n\x00\x00\x00\x00", "binary"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=rf"f\.csv: .*{message}"):
        read(content)


def test_workbooks_are_refused(read):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as workbook:
        workbook.writestr("content.xml", "<sheet/>")
    for name, content in [("f.xlsx", archive.getvalue()), ("f.XLS", b"\xd0\xcf\x11\xe0\x00")]:
        with pytest.raises(InputError, match="save the sheet as CSV"):
            read(content, name)


def test_paths_that_cannot_be_read(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(MOST_BYTES + 1)
    for name, message in [("absent.csv", "no such file"), ("", "folder"), ("big.csv", "256 MB")]:
        with pytest.raises(InputError, match=message):
            read_named(tmp_path / name, required=["time"])


@seeded
@given(
    forcing=st.lists(st.floats(-90, 90), min_size=1, max_size=6),
    separator=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    ),
    order=st.permutations(range(3)),
    above=st.lists(st.sampled_from([[], ["Time and forcing"], ["# été"], ["", ""]]), max_size=3),
    below=st.sampled_from([[], [["Made by the model"]]]),
)
def test_round_trip(read, forcing, separator, decimal, quoting, end, encoding, order, above, below):
    time = [0.5 + step for step in range(len(forcing))]
    rows = [["Time (days)", "FORCING", "Note"]] + [
        [repr(t).replace(".", decimal), repr(f).replace(".", decimal), "a, b; c"]
        for t, f in zip(time, forcing, strict=True)
    ]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=end)
    writer.writerows(above + [[row[i] for i in order] for row in rows] + below)
    table = read(text.getvalue().encode(encoding))
    assert values(table) == {"time": time, "forcing": forcing}
    assert table.lines.tolist() == [len(above) + 2 + row for row in range(len(time))]
    assert table.other == ["Note"]


PIECES = [
    *',;\t| \n\r"#.-(e\xa0²',
    "time",
    "forcing",
    "damping",
    "sep=",
    "1",
    "250",
    "999",
    "1e308",
]
soup = st.lists(st.sampled_from(PIECES), max_size=30).map(lambda parts: "".join(parts).encode())


@settings(seeded, max_examples=500)
@given(st.sampled_from([b"", b"time,forcing\n", b"time forcing\n1 8\n"]), st.binary() | soup)
def test_any_bytes_give_a_table_or_an_input_error(read, start, rest):
    try:
        table = read(start + rest)
    except InputError:
        return
    for column in table.columns.values():
        assert column.shape == table.lines.shape
        assert np.isfinite(column).all()
