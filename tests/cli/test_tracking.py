import base64
import hashlib
import json
from pathlib import Path

import pandas as pd
import pytest
import yaml
from PIL import Image


@pytest.fixture(scope="module")
def tracked(trained, tracked_runs):
    (run,) = tracked_runs(trained)
    return run


def test_the_run_has_the_config_and_succeeded(tracked, trained):
    settings = yaml.safe_load((trained / "config.yaml").read_bytes())
    assert {key: tracked.config[key] for key in settings} == settings
    assert tracked.folder.name.startswith("offline-run")
    assert (tracked.info.display_name, list(tracked.info.tags)) == ("première run", ["a", "b"])
    assert tracked.exit_code == 0


@pytest.mark.parametrize("name", ["training_loss", "validation_loss"])
def test_the_losses_are_those_of_the_csv_log(tracked, trained, name):
    losses = [row[name] for row in tracked.history if name in row]
    assert losses == pytest.approx(pd.read_csv(trained / "log.csv")[name].tolist())


def test_the_held_out_errors_are_those_of_metrics_json(tracked, trained):
    metrics = json.loads((trained / "metrics.json").read_text())
    for name in ("mean_response_error", "energy_response_error", "variance_rms_error"):
        assert tracked.history[-1][f"held_out/{name}"] == metrics[name]


def test_the_figures_are_whole_pictures(tracked):
    for title in ("Truth against prediction", "Variance spectrum", "Learning curves"):
        path = tracked.folder / "files" / tracked.history[-1][f"figures/{title}.path"]
        with Image.open(path) as picture:
            assert picture.width > 1000
            picture.verify()


def test_the_artifact_can_still_be_uploaded(tracked, trained):
    (artifact,) = tracked.artifacts
    (entry,) = artifact.manifest.contents
    assert (artifact.type, entry.path) == ("model", "model.ckpt")
    assert Path(entry.local_path).samefile(trained / "model.ckpt")
    digest = hashlib.md5(Path(entry.local_path).read_bytes()).digest()
    assert entry.digest == base64.b64encode(digest).decode()
