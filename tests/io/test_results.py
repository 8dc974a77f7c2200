import numpy as np
import pandas as pd
import pytest
import xarray as xr

from statclosure.io.results import as_table, write_result


def test_a_row_for_each_scenario_and_time():
    result = xr.Dataset(
        {
            "mean": (("scenario", "time", "site"), np.repeat([[[1], [2]], [[3], [4]]], 3, axis=2)),
            "variance": (("scenario", "time", "mode"), np.arange(8).reshape(2, 2, 2)),
            "mean_scale": ("scenario", [1.0, 0.5]),
            "equilibrium_energy": 9.0,
        },
        {"scenario": ["a", "b"], "time": [0.0, 0.5], "mode": [6, 7]},
    )
    assert as_table(result).to_dict("list") == {
        "scenario": ["a", "a", "b", "b"],
        "time": [0, 0.5, 0, 0.5],
        "mean": [1, 2, 3, 4],
        "variance_6": [0, 2, 4, 6],
        "variance_7": [1, 3, 5, 7],
        "mean_scale": [1, 1, 0.5, 0.5],
    }


def test_a_mean_that_varies_has_a_column_for_each_site():
    result = xr.Dataset({"mean": (("time", "site"), [[1, 1], [2, 3]])}, {"time": [0, 1]})
    assert as_table(result).to_dict("list") == {"time": [0, 1], "mean_0": [1, 2], "mean_1": [1, 3]}


@pytest.mark.parametrize("label", ["=1+1", "+1", "-x", "@SUM(A1)"])
def test_a_spreadsheet_sees_no_formula(tmp_path, label):
    result = xr.Dataset(
        {"state": (("scenario", "time", "variable"), [[[-1.5]]])},
        {"scenario": [label], "time": [0], "variable": [label]},
    )
    write_result(result, tmp_path / "out.CSV")
    table = pd.read_csv(tmp_path / "out.CSV")
    assert table.to_dict("records") == [{"scenario": f"'{label}", "time": 0, f"'{label}": -1.5}]
