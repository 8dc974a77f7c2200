import pytest
import torch
import xarray as xr

import statclosure
from statclosure import InputError, ResponseClosure
from statclosure.closures.response.evaluation import compare


def trained(data, epochs, **options):
    model = ResponseClosure.from_data(data, modes=range(6, 13), hidden=16, **options)
    return model, statclosure.fit(model, data, max_epochs=epochs, enable_progress_bar=False)


@pytest.mark.parametrize("members", [None, 200])
def test_training_beats_the_frozen_flux_on_unseen_scenarios(small_data, members):
    model, history = trained(small_data, 40, training_members=members)
    frozen = ResponseClosure(**model.hparams)
    before, after = (compare(x, small_data.split("test")).metrics() for x in (frozen, model))
    assert after["mean_response_error"] < before["mean_response_error"] / 2
    assert history["epoch"].tolist() == list(range(1, 41))


def test_the_seed_decides_the_weights(small_data):
    first, again, other = (trained(small_data, 2, seed=seed)[0].state_dict() for seed in (1, 1, 2))
    torch.testing.assert_close(first, again, rtol=0, atol=0)
    assert not torch.equal(first["flux.read_out.weight"], other["flux.read_out.weight"])


def test_workers_serve_the_same_batches_after_a_simulation(small_data):
    alone = trained(small_data, 2)[0].state_dict()
    small_data.workers = 2
    torch.testing.assert_close(trained(small_data, 2)[0].state_dict(), alone, rtol=0, atol=0)


def test_a_saved_model_predicts_the_same(small_data, tmp_path):
    model, _ = trained(small_data, 2)
    model.save(tmp_path / "model.ckpt")
    for load in (statclosure.load, ResponseClosure.load_from_checkpoint):
        xr.testing.assert_identical(
            load(tmp_path / "model.ckpt").predict([0, 1], 9), model.predict([0, 1], 9)
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": [6, 21]}, "no mode 21: this system has modes 0 to 20"),
        ({"mean_modes": []}, "at least one mode"),
        ({"hidden": 0}, "hidden must be a whole number"),
        ({"hidden": 10**7}, "GB of memory"),
    ],
)
def test_wrong_options_are_refused(small_data, options, message):
    with pytest.raises(InputError, match=message):
        ResponseClosure.from_data(small_data, **{"modes": [8]} | options)
