"""`fit`, as people use it who know Lightning."""

from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.strategies import SingleDeviceStrategy

import statclosure as sc


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def data_of(forcing=8.0, seed=0):
    design = sc.RandomDesign(training=8, validation=2, test=2, duration=1.0, interval=0.05)
    sizes = {"members": 64, "test_members": 64, "step": 0.025, "spin_up": 4.0, "seed": seed}
    return sc.ResponseData(sc.systems.Lorenz96(8, forcing=forcing), design, **sizes)


def fitted(data=None, seed=0, **options):
    model = sc.ResponseClosure.from_data(data := data or data_of(), hidden=4, seed=seed)
    options = {"max_epochs": 2, "enable_progress_bar": False} | options
    return model, sc.fit(model, data, **options)


def test_a_fit_never_resumes_anothers():
    first = fitted(folder="run", save_every=1)[0]
    kept = Path("run/resume.ckpt").read_bytes()
    with pytest.raises(sc.InputError, match="another seed"):
        fitted(seed=1, folder="run")
    with pytest.raises(sc.InputError, match="another system or data"):
        fitted(data_of(forcing=9.0), folder="run")
    with pytest.raises(sc.InputError, match="another data"):
        sc.fit(sc.ResponseClosure(**first.hparams), data_of(seed=1), folder="run")
    assert Path("run/resume.ckpt").read_bytes() == kept
    assert fitted(folder="run", max_epochs=3)[1]["epoch"].tolist() == [1, 2, 3]


def test_a_loaded_model_trains_as_a_new_one_does():
    (model := sc.ResponseClosure.from_data(data := data_of(), hidden=4)).save("new.ckpt")
    options = {"max_epochs": 2, "enable_progress_bar": False}
    history = sc.fit(sc.load("new.ckpt"), data, **options)
    assert history.equals(sc.fit(model, data, **options))
    assert (history["training_loss"] != history["validation_loss"]).all()


@pytest.mark.parametrize("options", [{}, {"default_root_dir": "mine"}, {"folder": "run"}])
def test_the_users_checkpoints_are_kept(options):
    saver = ModelCheckpoint(monitor="validation_loss")
    fitted(callbacks=saver, **options)
    assert Path(saver.best_model_path).resolve().is_relative_to(Path(*options.values()).resolve())
    assert sc.load(Path(saver.best_model_path).parent).family == "response"


@pytest.mark.parametrize("devices", ["auto", [0], "1", 1])
def test_one_device_is_not_shared(devices):
    assert isinstance(fitted(devices=devices)[0].trainer.strategy, SingleDeviceStrategy)


def test_callbacks_may_stop_it_and_show_it():
    stopping = EarlyStopping("validation_loss", min_delta=1e9, patience=2)
    assert len(fitted(max_epochs=50, callbacks=[stopping, TQDMProgressBar()])[1]) == 3


def test_a_time_limit_alone_ends_it_and_fades_the_learning_rate():
    model, history = fitted(max_epochs=-1, max_time={"seconds": 2})
    assert model.progress == 1
    assert history["validation_loss"].notna().any()
    assert model.trainer.optimizers[0].param_groups[0]["lr"] < model.hparams["learning_rate"]


def test_mixed_precision_changes_nothing_and_half_precision_is_refused():
    torch.testing.assert_close(*(fitted(precision=x)[0].state_dict() for x in (32, "bf16-mixed")))
    with pytest.raises(sc.InputError, match="three digits"):
        fitted(precision="bf16-true")
