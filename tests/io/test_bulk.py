import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from statclosure import InputError, read_series
from statclosure.io.text import body, bulk
from statclosure.io.text.named import read_named

read_scenario = partial(read_named, required=["time", "forcing"])
DATES = ["%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S.%f"]
CELLS = [
    *["", "NaN", "NA", "nan", "NAN", "n", "inf", "1e999", "-999", "-0", "+.5", "5.", "1.000"],
    *["-", ".", "e", "1e", "1e+", "1-2", "1.2.3", "1_0", "1d2", "8,5", "1 000", " 8", '"8"', "#8"],
    *["2000", "2000-01", "2000-1-5", "20000105", "2000-01-05", "2000-02-30", "2000-01-05 24:00"],
    *["9" * 25, "0." + "3" * 25, "4.9e-324", "−8", "text"],
]
ROWS = ["", " ", ",,", "# a note", "Source: NOAA", "7", "NA,NA,NA", "1,2,3,4", "1 2", '"']


def table(count=12, dates=None, digits="{}", seed=0):
    """Rows of cells, with the headings first."""
    times = pd.date_range("2000-01-01", periods=count).strftime(dates) if dates else range(count)
    values = np.random.default_rng(seed).normal(8, 5, (count, 2)).tolist()
    rows = [[str(t), *map(digits.format, x)] for t, x in zip(times, values, strict=True)]
    return [["time", "forcing", "other"], *rows]


def outcome(read, path, fewest_rows):
    """All that a user can see of a reading, down to the last bit."""
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch.setattr(bulk, "FEWEST_ROWS", fewest_rows)
        try:
            found = read(path)
        except InputError as error:
            return str(error)
    notes = [str(each.message) for each in caught]
    if read is read_series:
        arrays = {name: each.values for name, each in found.variables.items()}
    else:
        arrays, notes = found.columns | {"lines": found.lines}, notes + found.other
    return notes, {name: (each.dtype, repr(each.tolist())) for name, each in arrays.items()}


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(
    read=st.sampled_from([read_series, read_scenario]),
    separator=st.sampled_from([",", ",", ";", "\t", "|", " ", "   "]),
    dates=st.none() | st.sampled_from(DATES),
    digits=st.sampled_from(["{}", "{:.0f}", "{:.3f}", "{:.6e}"]),
    seed=st.integers(0, 100),
    order=st.permutations(range(3)),
    cells=st.lists(
        st.tuples(st.integers(1, 12), st.integers(0, 2), st.sampled_from(CELLS)), max_size=2
    ),
    rows=st.lists(st.tuples(st.integers(0, 13), st.sampled_from(ROWS)), max_size=1),
    end=st.sampled_from(["\n", "\r\n"]),
)
def test_pandas_and_the_careful_reading_agree(
    tmp_path_factory, read, separator, dates, digits, seed, order, cells, rows, end
):
    content = table(dates=dates if read is read_series else None, digits=digits, seed=seed)
    for row, column, cell in cells:
        content[row][column] = cell
    lines = [separator.join(row[index] for index in order) for row in content]
    for at, row in rows:
        lines.insert(at, row)
    path = tmp_path_factory.getbasetemp() / "either.csv"
    path.write_bytes(end.join(lines).encode())
    assert outcome(read, path, fewest_rows=1) == outcome(read, path, fewest_rows=np.inf)


@pytest.mark.parametrize("separator", [",", ";", "\t", "  "])
@pytest.mark.parametrize(
    ("read", "dates"), [(read_scenario, None), (read_series, None), (read_series, DATES[2])]
)
def test_a_clean_table_is_left_to_pandas(tmp_path, monkeypatch, read, dates, separator):
    content = table(300, dates=dates)
    lines = ["A title", *map(separator.join, content), "Source: a model"]
    (tmp_path / "f.csv").write_text("\n".join(lines))
    monkeypatch.delattr(body, "_read_carefully")
    found = read(tmp_path / "f.csv")
    forcing = found["forcing"] if read is read_series else found.columns["forcing"]
    np.testing.assert_array_equal(forcing, [float(row[1]) for row in content[1:]])


@pytest.mark.parametrize("read", [read_series, read_scenario])
@pytest.mark.parametrize("row", ["700,8,5,1", "700,8.1x,1", "700,1e,1", "a note"])
def test_a_fault_deep_in_a_long_table_is_located(tmp_path, read, row):
    lines = [",".join(cells) for cells in table(1000)]
    lines[701] = row
    (tmp_path / "f.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match="line 702"):
        read(tmp_path / "f.csv")
