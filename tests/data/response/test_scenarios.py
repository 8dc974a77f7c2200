import numpy as np
import pytest
import xarray as xr

from statclosure import InputError
from statclosure.data.response.scenarios import as_scenarios
from statclosure.systems import Lorenz96

SYSTEM, TIME = Lorenz96(6), np.arange(4.0)


def ramp(*shape):
    return np.arange(np.prod(shape)).reshape(shape)


@pytest.mark.parametrize(
    ("shape", "read_as"),
    [
        ((), (1, 1, 1)),
        ((4,), (1, 4, 1)),
        ((6,), (1, 1, 6)),
        ((4, 6), (1, 4, 6)),
        ((3, 4), (3, 4, 1)),
        ((3, 6), (3, 1, 6)),
        ((3, 4, 6), (3, 4, 6)),
    ],
)
def test_a_plain_array_is_read_by_its_lengths(shape, read_as):
    values = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    scenarios = as_scenarios(SYSTEM, TIME, values)
    np.testing.assert_array_equal(scenarios.forcing.values, values.reshape(read_as))
    assert (scenarios.labels is None) == (read_as[0] == 1)


@pytest.mark.parametrize(
    ("times", "shape"), [(6, (6,)), (6, (6, 6)), (4, (4, 4)), (4, (6, 4)), (4, (5,))]
)
def test_an_array_with_no_single_reading_needs_names(times, shape):
    with pytest.raises(InputError, match="Name its dimensions"):
        as_scenarios(SYSTEM, np.arange(float(times)), ramp(*shape))


def test_named_dimensions_may_come_in_any_order():
    forcing = xr.DataArray(
        ramp(6, 2, 3),
        dims=("site", "scenario", "time"),
        coords={"time": [0, 1, 9], "scenario": ["a", "b"]},
    )
    described = as_scenarios(SYSTEM, TIME, forcing, mean_scale=[1, 2]).describe(TIME)
    expected = forcing.interp(time=TIME).transpose("scenario", "time", "site")
    np.testing.assert_allclose(described["forcing"], expected)
    assert described["mean_scale"].sel(scenario="b") == 2
    assert (described["damping"] == 1).all()


def test_the_run_starts_at_zero_or_with_the_forcing():
    late = np.array([5.0, 6.0])
    assert as_scenarios(SYSTEM, late, 8.5).start == 0
    assert as_scenarios(SYSTEM, late, [8, 9]).start == 5
    assert as_scenarios(SYSTEM, late, xr.DataArray([8, 9], coords={"time": [2, 6]})).start == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"forcing": [8, 8, np.nan, 8]}, "forcing is NaN at index 2"),
        ({"forcing": np.ma.masked_equal([8, -99, 8, 8], -99)}, "forcing is NaN at index 1"),
        ({"damping": xr.DataArray([[1], [np.inf]], dims=("scenario", "site"))}, "scenario index 1"),
        ({"forcing": "warm"}, "must hold real numbers"),
        ({"forcing": xr.DataArray([8, 9], dims="run")}, "dimension 'run'"),
        ({"forcing": xr.DataArray([8, 9], dims="site")}, "2 sites, but the system has 6"),
        ({"forcing": xr.DataArray([8, 9], dims="time")}, "2 times, but there are 4"),
        ({"forcing": xr.DataArray([8, 9], coords={"time": [0, 2]})}, "needed from t=0 to 3"),
        ({"forcing": ramp(3, 4), "mean_scale": [1, 2]}, "mean_scale has 2, forcing has 3"),
        ({"variance_scale": -1}, "cannot be negative"),
        (
            {
                "forcing": xr.DataArray([8, 9], coords={"scenario": ["a", "b"]}),
                "damping": xr.DataArray([1, 2], coords={"scenario": ["b", "a"]}),
            },
            "order their scenarios differently",
        ),
    ],
)
def test_bad_scenarios_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        as_scenarios(SYSTEM, TIME, **arguments)
