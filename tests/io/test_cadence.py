import cftime
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from statclosure import InputError
from statclosure.io.cadence import Cadence, up_to


def dates(*written):
    return np.array(written, dtype="M8[ns]")


@pytest.mark.parametrize(
    ("time", "step"),
    [
        (dates("2000-01-16", "2000-02-15", "2000-04-16"), "1 month"),
        (dates("2000-01-31", "2000-02-29", "2000-03-31"), "1 month"),
        (dates("1700", "1701", "2200"), "1 year"),
        (dates("2000-01-03", "2000-01-10", "2000-01-17"), "7 days"),
        (dates("2000-01-01T00", "2000-01-01T06"), "6 hours"),
        (cftime.num2date([0, 30, 60], "days since 0001-01-30", "360_day"), "1 month"),
        (np.arange(1000, dtype=np.float32) / 10, "0.1"),
    ],
)
def test_the_step(time, step):
    assert str(Cadence.of(time)) == step


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ([0], "at least two"),
        ([0, 1, 1, 2], "time 1 is repeated at line 7"),
        ([0, 2, 1, 3], "back from 2 to 1 at line 7"),
        ([0, 1, 2, 3.4, 4, 5], "3.4 follows 2 at line 8"),
    ],
)
def test_refusals_give_the_line(time, message):
    with pytest.raises(InputError, match=message):
        Cadence.of(time, lines=np.arange(5, 20))


@given(st.sampled_from(["MS", "ME", "QS", "YS", "W", "D", "3h"]), st.sets(st.integers(3, 60)))
def test_positions_and_later_times_agree_with_pandas(frequency, kept):
    time, kept = (
        pd.date_range("1999-11-01", periods=61, freq=frequency).values,
        [0, 1, *sorted(kept)],
    )
    cadence = Cadence.of(time[kept])
    assert cadence.positions(time[kept]).tolist() == kept
    np.testing.assert_array_equal(cadence.after(time[0], 60), time[1:])


def test_an_end_includes_its_whole_year_or_month():
    time = dates("2009-11-16", "2009-12-16", "2010-01-16")
    assert [up_to(time, end).sum() for end in (2009, "2009-11", "2009-12-15")] == [2, 1, 1]
    assert up_to(np.arange(5, dtype=np.float32) / 10, 0.3).sum() == 4
    with pytest.raises(InputError, match="such as 2009"):
        up_to(time, "last winter")
