import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

LABELS = ["=1+1", "<b>x</b>", r"$\frac{$", "<script>alert(1)</script>"]


def metrics_in(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def test_the_training_report(open_report, trained):
    page = open_report(trained)
    assert page.pictures == [
        "Truth against prediction",
        "Variance spectrum",
        "The mean by each method",
        "Learning curves",
    ]
    assert len(page.errors) == 5


def test_held_out_data_give_the_errors_of_training(run, refusal, trained):
    words = ("evaluate", f"checkpoint={trained}/model.ckpt", f"reference={trained}/held_out.nc")
    printed = run(*words)
    expected = metrics_in(trained)
    del expected["validation_loss"]
    assert metrics_in("runs/evaluation") == expected
    assert f"Mean response error: {expected['mean_response_error']:.2%}" in printed.out
    assert "already holds a finished run" in refusal(*words, "out=runs/evaluation")


def test_simulated_statistics_are_a_reference(run, bundled):
    run("simulate", "statistics=true", "members=1024", "duration=1", "spin_up=8", "forcing=9.5")
    run("evaluate", "reference=simulation.nc", "out=scores")
    truth = xr.load_dataset("simulation.nc")
    miss = bundled.predict(truth["time"], 9.5)["energy"] - truth["energy"]
    error = np.linalg.norm(miss) / np.linalg.norm(truth["energy"] - truth["equilibrium_energy"])
    assert metrics_in("scores")["energy_response_error"] == pytest.approx(error, rel=1e-4)
    assert error < 0.1


def test_a_published_file_is_a_reference(run, open_report, reference_data):
    run("evaluate", f"reference={reference_data}/lorenz96/l96_nt1_peri_F8df1.mat", "out=scores")
    assert metrics_in("scores")["mean_response_error"] < 0.05
    assert "gives no sampling error" in open_report("scores").text


def test_labels_stay_text_in_the_report(run, open_report, trained):
    held_out = xr.load_dataset(trained / "held_out.nc")
    held_out.assign_coords(scenario=LABELS).to_netcdf("<i>.nc", engine="h5netcdf")
    run("evaluate", "reference=<i>.nc", "out=scores")
    page = open_report("scores")
    assert list(page.errors)[1:] == LABELS
    assert "against <i>.nc" in page.text
    assert not page.tags & {"b", "i", "script"}


def test_refusals(refusal, trained):
    assert "needs reference=FILE" in refusal("evaluate")
    Path("cut.nc").write_bytes((trained / "held_out.nc").read_bytes()[:5000])
    assert "cut.nc: this netCDF file is damaged" in refusal("evaluate", "reference=cut.nc")
    inputs = xr.load_dataset(trained / "held_out.nc")[["forcing"]]
    inputs.to_netcdf("inputs.nc", engine="h5netcdf")
    assert "need the variable 'mean'" in refusal("evaluate", "reference=inputs.nc")
