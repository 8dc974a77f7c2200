import numpy as np
import pytest
import xarray as xr

import statclosure
from statclosure import InputError
from statclosure.analysis.scores import response_error
from statclosure.data.response.scenarios import inputs_of

TIME = np.linspace(0, 2, 41)
FORCING = 8.3 + np.sin(3 * TIME)


def test_a_forcing_from_monte_carlo_gives_that_response_in_monte_carlo(bundled):
    options = {"members": 65536, "spin_up": 8}
    wanted = statclosure.monte_carlo(bundled.system, TIME, FORCING, **options, seed=14)
    found = bundled.infer_forcing(wanted["mean"])
    again = statclosure.monte_carlo(bundled.system, **inputs_of(found), **options, seed=15)
    assert response_error(again["mean"], wanted["mean"], 2.342) < 0.05


@pytest.mark.parametrize("name", ["mean", "energy", "variance"])
def test_a_planted_forcing_is_recovered_from_any_quantity(bundled, name):
    planted = bundled.predict(TIME, FORCING, damping=1.05, mean_scale=1.1)
    found = bundled.infer_forcing(planted[[name, "damping", "mean_scale"]])
    np.testing.assert_allclose(found["forcing"][3:-8], FORCING[3:-8], atol=0.12)


def test_waves_are_recovered_for_each_scenario():
    model, x = statclosure.load("l96_inhomogeneous"), 2 * np.pi * np.arange(40) / 40
    forcing = np.array([8 + np.sin(k * x - TIME[:21, None]) for k in (1, 3)])
    found = model.infer_forcing(model.predict(TIME[:21], forcing)["mean"], iterations=30)
    np.testing.assert_allclose(found["forcing"][:, 2:-3], forcing[:, 2:-3], atol=0.08)


def test_a_response_out_of_reach_is_said_to_be(bundled):
    rest = bundled.predict(TIME[:11])
    with pytest.warns(UserWarning, match="still misses the response"):
        bundled.infer_forcing(
            xr.Dataset({"mean": rest["mean"], "energy": rest["energy"] + 50}), iterations=10
        )


@pytest.mark.parametrize(
    ("response", "message"),
    [
        (np.ones(5), "must be an xarray"),
        (xr.DataArray([2.3, np.nan], coords={"time": [0, 1]}), "mean is NaN at time index 1"),
        (xr.Dataset({"average": ("time", [2.3, 2.4])}, {"time": [0, 1]}), "needs a mean"),
        (xr.DataArray([2.3], coords={"time": [0]}), "two times or more"),
        (xr.DataArray([2.3, 2.4], coords={"time": [0, 1e9]}), "GB of memory"),
    ],
)
def test_bad_responses_are_refused(bundled, response, message):
    with pytest.raises(InputError, match=message):
        bundled.infer_forcing(response)
