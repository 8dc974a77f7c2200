import numpy as np
import pandas as pd
import pytest
import xarray as xr

import statclosure
from statclosure import InputError, ResponseRuns

pytestmark = pytest.mark.filterwarnings("error::UserWarning:statclosure")

REST = {"push": 0.0}
PUSH = np.linspace(0.1, 2, 12)
MEMBERS = np.random.default_rng(0).normal(5, 1, (3, 12))


def planted(time=None):
    variables = {"push": ("time", PUSH), "x": (("member", "time"), MEMBERS)}
    return xr.Dataset(variables, {"time": np.arange(12) if time is None else time})


def field():
    values = np.random.default_rng(1).normal(size=(3, 12, 3, 3))
    values[..., 0, 1] = np.nan
    grid = {"lat": [-30.0, 0.0, 60.0], "lon": [0.0, 120.0, 240.0]}
    return planted().assign(x=(("member", "time", "lat", "lon"), values)).assign_coords(grid)


def table(first=1, count=12):
    push = np.linspace(0.1, 2, count)
    return pd.DataFrame({"scenario": "a", "year": first + np.arange(count), "push": push})


def truth_of(source, **options):
    return ResponseRuns({"a": source}, REST, **options).split("training").isel(scenario=0)


def assert_planted(truth, members=MEMBERS):
    np.testing.assert_allclose(truth["x_mean"], members.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(truth["x_variance"], members.var(axis=0, ddof=1), atol=1e-12)
    np.testing.assert_allclose(truth["push"], PUSH)


def write_members(folder, firsts):
    folder.mkdir(exist_ok=True)
    for index, (first, values) in enumerate(zip(firsts, MEMBERS, strict=True)):
        frame = pd.DataFrame({"year": first + np.arange(12), "x": values})
        frame.to_csv(folder / f"r{index}.csv", index=False)
    return folder


def test_datasets_and_frames_give_numpys_moments():
    whole = planted()
    frames = [whole.isel(member=each).to_dataframe() for each in range(3)]
    long = whole.to_dataframe().reset_index().sample(frac=1, random_state=0)
    for source in whole, whole.transpose(), whole.isel(time=slice(None, None, -1)), frames, long:
        assert_planted(truth_of(source))


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize(
    ("frequency", "step"), [("YS", 1), ("YE", 1), ("MS", 1 / 12), ("ME", 1 / 12)]
)
def test_dates_count_as_years_in_memory_and_in_files(tmp_path, calendar, frequency, step):
    dated = planted(xr.date_range("1990", periods=12, freq=frequency, calendar=calendar))
    dated.to_netcdf(tmp_path / "a.nc")
    for source in dated, tmp_path / "a.nc":
        assert_planted(truth := truth_of(source))
        np.testing.assert_allclose(truth["time"], 1990 + step * np.arange(12))


@pytest.mark.parametrize("firsts", [(1, 1, 1), (0, 0, 0), (3200, 1850, 701), (1850, 1862, 1874)])
def test_model_years_count_from_anywhere(tmp_path, firsts):
    write_members(tmp_path / "a", firsts)
    table().to_csv(tmp_path / "controls.csv", index=False)
    assert_planted(ResponseRuns(tmp_path, REST, True).split("training").isel(scenario=0))


def test_a_run_in_several_files_goes_on(tmp_path):
    truth = truth_of(write_members(tmp_path, (3200, 3212, 3224)), table=table(count=36))
    np.testing.assert_allclose(truth["x_mean"], MEMBERS.ravel())


def test_outputs_may_start_after_the_controls(tmp_path):
    truth = truth_of(write_members(tmp_path, [2015] * 3), table=table(2000, 40))
    assert truth["time"][0] == 2000 and truth["x_mean"].sel(time=slice(2014)).isnull().all()
    np.testing.assert_allclose(truth["x_mean"].sel(time=slice(2015, None)), MEMBERS.mean(axis=0))


def test_ragged_members_count_where_they_have_values():
    spans, expected = [slice(4, 12), slice(0, 7), slice(0, 12)], np.full((3, 12), np.nan)
    for index, span in enumerate(spans):
        expected[index, span] = MEMBERS[index, span]
    truth = truth_of([planted().isel(member=i, time=x) for i, x in enumerate(spans)])
    np.testing.assert_allclose(truth["x_mean"], np.nanmean(expected, axis=0))
    np.testing.assert_allclose(truth["x_variance"], np.nanvar(expected, axis=0, ddof=1))
    np.testing.assert_array_equal(truth["x_members"], np.isfinite(expected).sum(axis=0))


def test_one_member_is_enough():
    truth = truth_of(planted().isel(member=0))
    np.testing.assert_allclose(truth["x_mean"], MEMBERS[0])
    assert "x_variance" not in truth


def test_fields_are_matched_by_their_coordinates(tmp_path):
    first, second, third = (field().isel(member=each) for each in range(3))
    for index, each in enumerate([first, second.transpose(), third.sortby("lat", ascending=False)]):
        each.to_netcdf(tmp_path / f"r{index}.nc")
    assert_planted(truth_of(tmp_path), field()["x"].values)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.assign_coords(lat=x["lat"] + 1),
        lambda x: x.isel(lat=[0, 1]),
        lambda x: x.reindex(lat=[-30, 0, 30, 60], method="nearest"),
        lambda x: x.isel(lon=0),
    ],
)
def test_members_on_different_grids_are_refused(change):
    with pytest.raises(InputError, match=r"Scenario 'a': member 1.*one grid"):
        truth_of([field(), change(field())])


def test_a_seasonal_cycle_is_found_and_predicted():
    time, random = np.arange(240), np.random.default_rng(0)
    cycle = 4 * np.cos(2 * np.pi * time / 12)

    def scenario(push, cycle):
        values = cycle + push + 0.1 * random.standard_normal((4, 240))
        return xr.Dataset(
            {"push": ("time", push), "x": (("member", "time"), values)}, {"time": time}
        )

    pushes = {"up": time / 240, "down": -1.0 * (time > 50), "wave": np.sin(time / 9)}
    assert ResponseRuns({k: scenario(x, 0) for k, x in pushes.items()}, REST).clock.period == 0
    runs = ResponseRuns({k: scenario(x, cycle) for k, x in pushes.items()}, REST)
    assert runs.clock.period == 12
    statclosure.fit(model := statclosure.ResponseEmulator.from_data(runs, candidates=[]), runs)
    answer = model.predict(time, {"push": time / 480})
    np.testing.assert_allclose(answer["x_mean"], cycle + time / 480, atol=0.05)


@pytest.mark.parametrize(
    ("other", "controls", "message"),
    [
        (planted().drop_vars("push"), REST, "Scenario 'b': It has no controls"),
        (planted(), REST | {"psuh": 0}, "Unknown control 'psuh'"),
        (planted().assign(drag=1 + 0 * planted()["push"]), REST | {"drag": 1}, "drag never varies"),
        (planted(np.arange(12) / 2), REST, "steps of 0.5"),
        (planted().assign(push=planted()["x"]), REST, "differs among the members"),
        (
            planted().assign(push=("time", np.where(np.arange(12) == 4, np.nan, PUSH))),
            REST,
            "time 4",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:drag is not given")
def test_bad_scenarios_are_refused(other, controls, message):
    with pytest.raises(InputError, match=message):
        ResponseRuns({"a": planted(), "b": other}, controls)


def test_controls_that_move_together_are_warned_of():
    with pytest.warns(UserWarning, match="push and drag always move together"):
        ResponseRuns({"a": planted().assign(drag=("time", 1 - 3 * PUSH))}, REST | {"drag": 1})


@pytest.mark.filterwarnings("ignore:Runs go on")
def test_a_climate_models_files_give_pandas_means(reference_data):
    folder, forcing = reference_data / "cmip6/CanESM5", reference_data / "cmip6/forcing.csv"
    controls = dict.fromkeys(("co2", "other_gases", "aerosol", "volcanic", "solar"), 0.0)
    names = ["abrupt-4xCO2", "ssp126"]
    truth = ResponseRuns(folder, controls, True, table=forcing, training=names).split("training")
    for name, first in zip(names, (1, 2015), strict=True):
        rows = pd.concat(map(pd.read_csv, (folder / name).iterdir()))
        found = truth["tas_mean"].sel(scenario=name, time=slice(first, first + 85))
        np.testing.assert_allclose(found, rows.groupby("year")["tas"].mean()[:86])


def test_a_curved_grid_must_be_in_the_same_place():
    curved = field().rename(lat="y").drop_vars("y").assign_coords(lat=("y", [0.0, 10.0, 20.0]))
    assert (truth_of([curved, curved.transpose()])["x_members"] == 6).all()
    with pytest.raises(InputError, match=r"another lat.*one grid"):
        truth_of([curved, curved.assign_coords(lat=curved["lat"] + 40)])


def test_the_case_of_a_heading_or_a_scenario_does_not_matter():
    members = [
        planted(1 + np.arange(12))["x"][i].rename(x) for i, x in enumerate(["tas", "TAS", "Tas"])
    ]
    rows = table().assign(scenario="A").rename(columns=str.upper)
    assert_planted(
        truth_of(members, table=rows).rename(tas_mean="x_mean", tas_variance="x_variance")
    )


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("push", np.nan, "no finite value"),
        ("push", -999, "no finite"),
        ("scenario", "A", "two ways"),
    ],
)
def test_a_slip_in_one_row_of_the_table_is_refused(tmp_path, column, cell, message):
    (rows := table()).loc[4, column] = cell
    rows.to_csv(tmp_path / "controls.csv", index=False)
    with pytest.raises(InputError, match=message):
        truth_of(write_members(tmp_path / "a", [1] * 3), table=tmp_path / "controls.csv")


def test_years_that_may_be_late_or_a_models_own_are_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="taken to begin after them"):
        truth_of(write_members(tmp_path, [101] * 3), table=table(count=500))


def test_frames_may_have_nullable_types_row_numbers_and_dates_in_three_columns():
    frame = planted().to_dataframe().reset_index().rename(columns={"time": "day"})
    frame = frame.assign(year=2000, month=1, day=frame["day"] + 1).convert_dtypes()
    assert_planted(truth := truth_of(frame.reset_index(names="Unnamed: 0")))
    assert set(truth) == {"push", "x_mean", "x_variance", "x_members"}
    np.testing.assert_allclose(365.25 * truth["time"].diff("time"), 1, rtol=1e-3)


def test_a_pattern_finds_members_in_any_folder(tmp_path):
    (write_members(tmp_path / "a", [1] * 3) / "r0.csv").rename(tmp_path / "a/_r0.csv")
    assert_planted(truth_of(tmp_path / "*/*.csv", table=table()))
    with pytest.raises(InputError, match="no file matches"):
        truth_of(tmp_path / "b/*.csv", table=table())
