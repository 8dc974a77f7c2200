import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from statclosure import InputError, backend_of, integrate
from statclosure.systems import Lorenz96, Schedule, System

MATRIX = torch.linspace(-1, 1, 16).double().reshape(4, 4)
CONTROLS = {"a": Schedule([0, 1], [0.5, 2]), "b": [1.0, -1, 0.5, 2]}


def filled(u, c):
    rate = torch.zeros_like(u)
    rate[..., 0] = -u[..., 1] * c["a"][..., 0]
    rate[..., 1:3] += u[..., :2] ** 2
    rate[..., [3, 1]] = u[..., :2].sin()
    rate[..., 2] -= 1
    return rate.mul_(0.5)


def unpacked(u, c):
    x, y, z, w = u.unbind(-1)
    return torch.stack([x * y * z / (1 + w**2), 2 - y, (x - y) * (z + w), w.new_ones(w.shape)], -1)


def network():
    torch.manual_seed(0)
    layers = nn.Sequential(nn.Linear(4, 5), nn.SiLU(), nn.Linear(5, 4), nn.Softplus()).double()
    layers.requires_grad_(False)
    return lambda u, c: layers(u)


RATES = {
    "filled": filled,
    "unpacked": unpacked,
    "network": network(),
    "matrix": lambda u, c: u @ MATRIX.T + (u @ MATRIX[0])[..., None] * c["b"],
    "einsum": lambda u, c: torch.einsum("...i,ij,...j->...j", u, MATRIX, u) - u**5,
    "mean field": lambda u, c: (u[..., None] - u[..., None, :]).sin().mean(-1) - u.sum(-1, True),
    "padded": lambda u, c: nn.functional.pad(u, (1, 1), value=0.5).diff(n=2) + u[..., [1, 1, 0, 3]],
    "switched": lambda u, c: torch.where((u > 0) & ~(u > 1) | (u < -2), u.log(), u.clamp(-0.5, 1)),
    "norm": lambda u, c: -u / (1 + u.norm(dim=-1, keepdim=True)) ** 1.5 + 2**u * (u < c["a"]),
    "edges": lambda u, c: (-u).index_add(-1, torch.tensor([2, 0, 2]), u.diff().sin()),
    "products": lambda u, c: u.cumsum(-1) * u.prod(-1, True) - u.lerp(u.flip(-1), c["a"]),
    "cross": lambda u, c: torch.cat([u[..., :3].cross(u[..., 1:], dim=-1), -u[..., :1]], -1),
    "angles": lambda u, c: u.atan2(u.flip(-1)) + nn.functional.leaky_relu(u, 0.3),
    "stencil": lambda u, c: nn.functional.conv1d(
        nn.functional.pad(u[:, None], (1, 1), "replicate"), MATRIX[:2, None, :3], MATRIX[3, :2], 2
    ).flatten(1),
    "map": lambda u, c: nn.functional.conv2d(
        nn.functional.pad(u.reshape(-1, 1, 2, 2), (1, 1, 0, 0), "circular"),
        MATRIX[None, None, :3, :3],
        padding=(1, 0),
    ).flatten(1),
    "controls alone": lambda u, c: (c["a"].exp() * c["b"]).expand_as(u),
}

# For each function, the decades that its argument spans, and whether that may be negative.
WIDE, MODEST = (-20, 20, True), (-20, 1.9, True)
FUNCTIONS = dict.fromkeys(["atan", "tanh", "abs", "sign", "reciprocal", "floor", "relu"], WIDE)
FUNCTIONS |= dict.fromkeys(["exp", "expm1", "sinh", "cosh", "sigmoid"], MODEST)
FUNCTIONS |= dict.fromkeys(["log", "log1p", "log10", "sqrt", "rsqrt"], (-37, 37, False))
FUNCTIONS |= dict.fromkeys(["asin", "acos"], (-20, 0, True))
FUNCTIONS |= dict.fromkeys(["sin", "cos", "tan"], (-20, 4, True))


def through_the_kernel(function, values):
    """One Euler step of 1 from zero gives the rate itself."""
    system = System(lambda u, c: torch.stack([0 * u[..., 0], function(u[..., 0])], -1), size=2)
    start = torch.stack([values, torch.zeros_like(values)], -1)
    return integrate(system, start, [0, 1], 1, method="euler", backend="compiled")[:, -1, 1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_elementary_functions_are_right_to_a_few_units_in_the_last_place(name, dtype):
    low, high, is_signed = FUNCTIONS[name]
    values = torch.cat([torch.logspace(low, high, 2000), torch.linspace(0.01, 7, 2000)]).to(dtype)
    values = values[values <= 10.0**high]
    values = torch.cat([values, -values]) if is_signed else values
    function = getattr(torch, name)
    ours, exact = through_the_kernel(function, values).double(), function(values.double())
    torch.testing.assert_close(ours, exact, rtol=5 * torch.finfo(dtype).eps, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_ends_of_each_range_are_torchs(dtype):
    values = torch.tensor(
        [0, 1, -1, -2, 1e-42, 1e-310, 200, -200, 1e3, -1e3, 1e30, -1e30], dtype=dtype
    )
    functions = [torch.exp, torch.expm1, torch.log, torch.log1p, torch.sqrt, torch.sigmoid]
    functions += [lambda x: x**1.7, lambda x: (-2.0) ** x, lambda x: x**0, lambda x: (1 / x).atan()]
    for function in functions:

        def bounded(x, function=function):
            value = function(x)
            return torch.where(value != value, 7.0, value.clamp(-1e3, 1e3))

        torch.testing.assert_close(through_the_kernel(bounded, values), bounded(values))
    assert through_the_kernel(torch.sin, values).abs().max() <= 1.000001


@pytest.mark.parametrize("name", RATES)
def test_a_traced_rate_follows_torch(name):
    system = System(RATES[name], size=4, controls=CONTROLS)
    start = system.random_states(37, torch.Generator().manual_seed(0))
    ours, theirs = (
        integrate(system, start, [0, 0.025, 0.1], backend=x) for x in ("compiled", "torch")
    )
    torch.testing.assert_close(ours, theirs, rtol=1e-12, atol=1e-12)


LEAVES = st.sampled_from(
    ["u", "u.roll(1, -1)", "u.roll(-2, -1)", "c['a']", "u[..., :1]", "(u-u+.3)"]
)
FORMS = ["({} + {})", "({} - 2 * {})", "({} * {})", "({} * {}.tanh())", "({} / (2 + {} ** 2))"]
FORMS += ["({} - {}.mean(-1, True))", "torch.maximum({}, -{})"]
FORMULAS = st.recursive(
    LEAVES, lambda x: st.builds(str.format, st.sampled_from(FORMS), x, x), max_leaves=8
)


@settings(max_examples=20, deadline=None)
@given(FORMULAS, st.sampled_from([3, 45]))
def test_any_formula_follows_torch(formula, size):
    rate = eval(f"lambda u, c: {formula} - u")
    system = System(rate, size=size, controls={"a": np.linspace(0, 1, size)})
    start = system.random_states(5, torch.Generator().manual_seed(0)) / 2
    ours, theirs = (integrate(system, start, [0, 0.02], backend=x) for x in ("compiled", "torch"))
    torch.testing.assert_close(ours, theirs, rtol=1e-11, atol=1e-11)


def test_what_a_rate_reads_is_read_again_at_each_run():
    known = {"decay": 1.0, "cap": torch.tensor(100.0)}
    system = System(lambda u, c: -known["decay"] * torch.minimum(u, known["cap"]), size=1)
    ends = [float(integrate(system, [4.0], [0, 1], backend="compiled")[-1])]
    known["decay"] = 2.0
    ends.append(float(integrate(system, [4.0], [0, 1], backend="compiled")[-1]))
    known["cap"].fill_(0.5)
    ends.append(float(integrate(system, [4.0], [0, 1], backend="compiled")[-1]))
    assert ends == pytest.approx([4 / np.e, 4 / np.e**2, 3])


def test_numbers_of_very_different_sizes_keep_their_digits():
    values = torch.tensor([300.01, 299.97])
    for function, scale in (lambda x: (x - 300) ** 2, 1), (lambda x: (x / 3e26) ** 2, 1e24):
        ours = through_the_kernel(function, scale * values)
        torch.testing.assert_close(ours, function(scale * values), rtol=1e-6, atol=0)


def written_outside(u, c):
    rate = torch.zeros(u.shape, dtype=u.dtype)
    rate[..., 0] = -u[..., 0]
    return rate


@pytest.mark.parametrize(
    ("rate", "reason"),
    [
        (lambda u, c: -u.erf(), "its rate uses erf"),
        (lambda u, c: -u if c["a"] > 0 else u, "takes a Python number"),
        (lambda u, c: -torch.from_numpy(np.tanh(u.numpy())), "outside torch"),
        (written_outside, "not made from u"),
        (lambda u, c: -u.long().to(u), "whole numbers"),
        (lambda u, c: -u.double().float(), "converts float32 states to float64"),
        (lambda u, c: -u @ torch.ones(60, 60) / 60, "too long"),
    ],
)
def test_anything_else_takes_the_torch_path_and_says_why(rate, reason):
    system, start = System(rate, size=60, controls={"a": 1.0}), torch.ones(2, 60)
    assert backend_of(system, start).name == "torch" and reason in backend_of(system, start).reason
    assert integrate(system, start, [0, 1])[0, -1, 0] < 1
    with pytest.raises(InputError, match=reason):
        integrate(system, start, [0, 1], backend="compiled")


def test_a_float64_matrix_does_not_keep_float32_states_from_the_kernel():
    system = System(lambda u, c: u @ MATRIX, size=4)
    assert backend_of(system, torch.ones(4)) == ("compiled", "")


def test_gradients_are_never_lost_to_the_kernel():
    decay = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    system = System(lambda u, c: -decay * u, size=1)
    integrate(system, [1.0], [0, 1])[-1].backward()
    assert decay.grad == pytest.approx(-1 / np.e)
    with torch.inference_mode():
        assert backend_of(system).name == "compiled"
    start = torch.ones(4, dtype=torch.float64)
    for each in (System(lambda u, c: -u, size=4), Lorenz96(4)):
        with torch.autograd.forward_ad.dual_level():
            end = integrate(each, torch.autograd.forward_ad.make_dual(start, start), [0, 1])[-1]
            assert torch.autograd.forward_ad.unpack_dual(end).tangent[0] == pytest.approx(1 / np.e)
