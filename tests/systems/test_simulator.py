import numpy as np
import pytest
import torch
import xarray as xr

from statclosure import DivergenceError, InputError, Simulator
from statclosure.systems.simulator import digest_of


def relax(states, controls, duration, rng):
    """An exact Ornstein-Uhlenbeck step, of unit variance."""
    kept = np.exp(-duration)
    noise = np.sqrt(1 - kept**2) * rng.standard_normal(states.shape)
    return kept * states + (1 - kept) * controls["push"] + noise


def simulator_of(advance=relax, observe=None, start=(0.0, 0.0)):
    return Simulator(advance, start, {"push": 0.5}, observe)


def test_a_step_has_the_exact_moments_and_follows_its_seed():
    simulator, states = simulator_of(), np.zeros((20_000, 2))
    for controls, push in ({}, 0.5), ({"push": -2}, -2.0):
        following = simulator.step(states, controls, 0.7, 0)
        assert following.mean() == pytest.approx(push * (1 - np.exp(-0.7)), abs=0.02)
        assert following.var() == pytest.approx(1 - np.exp(-1.4), abs=0.02)
    first, again, other = (simulator.step(states, {}, 0.7, seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_starts_are_parted_but_keep_their_sign_size_and_type():
    start = np.array([1e5, -0.02, 0.0], np.float32)
    states = simulator_of(start=start).spread(200, np.random.default_rng(0))
    assert states.dtype == np.float32 and states.std(axis=0).all()
    np.testing.assert_allclose(states[:, :2] / start[:2], 1, atol=0.01)
    assert 0 <= states[:, 2].min() < states[:, 2].max() < 1e-3


def test_several_starts_are_used_equally():
    states = simulator_of(start=[[-1.0], [1.0]]).spread(10, np.random.default_rng(0))
    assert (states > 0).sum() == 5


def test_code_that_works_in_place_harms_no_earlier_result():
    buffer = np.zeros((3, 2))

    def advance(states, controls, duration, rng):
        states += controls.pop("push")
        buffer[:] = states
        return buffer

    def observe(states):
        states *= 10
        return {"x": states[:, 0], "held": buffer[:, 1]}

    simulator, start = simulator_of(advance, observe), np.zeros((3, 2))
    first = simulator.step(start, {}, 1.0, 0)
    seen = simulator.outputs(first)
    second = simulator.step(first, {}, 1.0, 0)
    for values, expected in (start, 0), (first, 0.5), (second, 1), (seen["x"], 5):
        np.testing.assert_array_equal(values, expected)
    np.testing.assert_array_equal(seen["held"], 0.5)


def test_a_labelled_output_keeps_its_labels_wherever_its_members_lie():
    def observe(states):
        return {"u": xr.DataArray(states.T, {"lat": [10, 20]}, ("lat", "member"), "u", {"a": "b"})}

    simulator, states = simulator_of(observe=observe), np.array([[1.0, 2.0], [3.0, 4.0]])
    np.testing.assert_array_equal(simulator.outputs(states)["u"], states)
    template = simulator.templates(states)["u"]
    assert template.sel(lat=20) == 2 and template.attrs == {"a": "b"}


def test_a_tensor_with_gradients_is_taken_as_its_values():
    gain = torch.tensor(2.0, requires_grad=True)
    simulator = simulator_of(lambda states, *_: gain * torch.from_numpy(states))
    np.testing.assert_array_equal(simulator.step(np.ones((3, 2)), {}, 1.0, 0), 2)


@pytest.mark.parametrize(
    ("returned", "error", "message"),
    [
        (None, InputError, "advance returned None"),
        (np.zeros(3), InputError, r"shape \(3,\) for states of shape \(3, 2\)"),
        ([[1, 2], [3], [4]], InputError, "different shapes"),
        (np.zeros((3, 2), complex), InputError, "complex128"),
        (np.ma.masked_equal(np.eye(3, 2), 1), InputError, "masked"),
        ([[0, 0], [0, 0], [0, np.nan]], DivergenceError, "NaN or infinity for member 2"),
    ],
)
def test_a_bad_state_is_refused(returned, error, message):
    with pytest.raises(error, match=message):
        simulator_of(lambda *_: returned).step(np.zeros((3, 2)), {}, 1.0, 0)


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (lambda states: states, "outputs by name"),
        (lambda states: {"x": states.mean()}, "first axis must be the 3 members"),
        (lambda states: {"push": states}, "name of a control"),
        (lambda states: {"time": states}, "name of an axis"),
    ],
)
def test_a_bad_output_is_refused(observe, message):
    with pytest.raises(InputError, match=message):
        simulator_of(observe=observe).outputs(np.zeros((3, 2)))


def test_a_misspelt_control_is_refused():
    with pytest.raises(InputError, match=r"no control 'psuh'\. Did you mean push"):
        simulator_of().step(np.zeros((3, 2)), {"psuh": 1.0}, 1.0, 0)


@pytest.mark.filterwarnings("error")
def test_the_digest_passes_over_records_but_sees_a_setting_that_no_trial_reaches():
    class Model:
        def __init__(self):
            self.ceiling, self.calls, self.log = 100.0, 0, []

        def advance(self, states, controls, duration, rng):
            self.calls, self.push, self.latest = self.calls + 1, controls["push"], states
            self.log.append(duration)
            return relax(states, controls, duration, rng).clip(max=self.ceiling)

    simulator = simulator_of((model := Model()).advance)
    before = digest_of(simulator, 0.1)
    simulator.step(np.ones((5, 2)), {"push": 0.3}, 2.0, 9)
    assert digest_of(simulator, 0.1) == before
    model.ceiling = 50.0
    assert digest_of(simulator, 0.1) != before


def test_the_digest_sees_the_observer_and_the_start():
    others = simulator_of(observe=lambda u: {"state": u.clip(-99)}), simulator_of(start=[0.0, 1.0])
    assert len({digest_of(each, 0.1) for each in (simulator_of(), *others)}) == 3


def test_noise_from_elsewhere_is_warned_of():
    own = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="Draw all noise from `rng`"):
        digest_of(simulator_of(lambda u, c, duration, _: relax(u, c, duration, own)), 0.1)
