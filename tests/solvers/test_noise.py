from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
import torch

from statclosure import DivergenceError, integrate
from statclosure.solvers.backends import Choice
from statclosure.solvers.fixed_step import stream_moments
from statclosure.solvers.kernel.streams import Streams
from statclosure.solvers.step_plan import plan
from statclosure.systems import DoubleWell, Lorenz96, QuadraticSystem, System

NOISY = {
    "at each site": Lorenz96(9, noise=np.linspace(0, 1, 9)),
    "mixed": Lorenz96(7, noise=np.arange(91.0).reshape(7, 13) / 200),
    "kicked": DoubleWell(),
    "by a function": System(lambda u, c: -u, noise=lambda u, c: 0.3 * u.flip(-1).cos(), size=2),
}


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def increments(members, sites, steps, seed):
    """The kernel's own draws: with no rate, Euler steps of 1 add them up."""
    system, start = QuadraticSystem(size=sites, noise=1.0), torch.zeros(members, sites).double()
    path = integrate(system, start, range(steps + 1), 1, method="euler", seed=seed)
    return path.diff(dim=1).numpy()


@pytest.fixture(scope="module")
def normals():
    return increments(1500, 21, 64, seed=1)


def xoshiro(state):
    """xoshiro128+, from its definition, in Python's whole numbers."""
    a, b, c, d = map(int, state)
    while True:
        yield (a + d) % 2**32
        shifted, c, d = b * 2**9 % 2**32, c ^ a, d ^ b
        a, b, c, d = a ^ d, b ^ c, c ^ shifted, d * 2**11 % 2**32 + d // 2**21


def test_a_stream_is_xoshiro_through_box_and_mullers_transform():
    streams = Streams(37, 6, seeded())
    words = xoshiro(streams.states[:4, 35])
    distance, direction = np.array([next(words) for _ in range(600)]).reshape(-1, 2).T
    radius = np.sqrt(-2 * np.log((distance // 2 + 0.5) / 2**31)) * (-1) ** (direction // 2**31)
    exact = radius * np.exp(1j * np.pi * ((direction / 2**31 + 0.5) % 1 - 0.5))
    drawn = streams.normals(np.zeros(100, bool))[:, 35].reshape(-1, 2).numpy()
    np.testing.assert_allclose(drawn @ [1, 1j], exact, atol=3e-6)


def test_the_moments_and_the_distribution_are_normal(normals):
    for power, moment, square in (1, 0, 1), (2, 1, 3), (3, 0, 15), (4, 3, 105), (6, 15, 10395):
        error = ((square - moment**2) / normals.size) ** 0.5
        assert np.mean(normals**power) == pytest.approx(moment, abs=4 * error)
    assert scipy.stats.kstest(normals.ravel(), "norm").pvalue > 1e-3


def test_the_tails_are_normal_to_five_standard_deviations():
    streams, edges = (
        Streams(2048, 32, seeded(2)),
        [-np.inf, -5, -4.5, -4, -3.5, 3.5, 4, 4.5, 5, np.inf],
    )
    parts = (streams.normals(np.zeros(64, bool)).numpy() for _ in range(64))
    counts = np.histogram(np.concatenate([x[abs(x) > 3.5] for x in parts]), edges)[0]
    expected = np.delete(2**28 * np.diff(scipy.stats.norm.cdf(edges)), 4)
    assert expected.min() > 70
    assert (abs(np.delete(counts, 4) - expected) < 4 * expected**0.5).all()


@pytest.mark.parametrize("axis", [0, 1, 2], ids=["members", "steps", "sites"])
@pytest.mark.parametrize("lag", [1, 2, 8, 16])
def test_the_draws_are_independent(normals, axis, lag):
    ordered = np.moveaxis(normals, axis, 0)
    cells = [
        np.searchsorted(scipy.stats.norm.ppf(np.arange(1, 8) / 8), x.ravel())
        for x in (ordered[:-lag], ordered[lag:])
    ]
    table = np.bincount(8 * cells[0] + cells[1]).reshape(8, 8)
    assert scipy.stats.chi2_contingency(table).pvalue > 1e-4
    assert abs(np.mean(ordered[:-lag] * ordered[lag:])) < 4 * table.sum() ** -0.5


def test_neighbouring_seeds_are_independent(normals):
    assert abs(np.mean(normals * increments(1500, 21, 64, seed=2))) < 4 * normals.size**-0.5


def test_a_member_has_its_own_stream_whatever_the_others_and_the_threads():
    runs = []
    for threads, members in (1, 9000), (2, 9000), (1, 3):
        torch.set_num_threads(threads)
        runs.append(integrate(DoubleWell(), torch.ones(members, 1), [0, 1, 2], seed=4))
    assert torch.equal(runs[0], runs[1]) and torch.equal(runs[0][:3], runs[2])
    assert len(runs[0][:, -1].unique()) > 8950


@pytest.mark.parametrize("method", ["rk4", "euler"])
@pytest.mark.parametrize("name", NOISY)
def test_the_kernel_follows_torch_with_its_own_draws_and_with_given_ones(name, method):
    system, time = NOISY[name], np.array([0, 0.033, 0.2])
    start = system.random_states(300, seeded())
    ours, theirs = (
        integrate(system, start, time, 0.01, method=method, backend=x)
        for x in ("compiled", "torch")
    )
    torch.testing.assert_close(ours, theirs, rtol=1e-12, atol=1e-12)
    (moves,) = plan(system, start, time, 0.01, None, precision=0.0, output_size=1)
    noise = torch.randn(len(moves.sizes), *start.shape, generator=seeded(1), dtype=start.dtype)
    moves, choice = replace(moves, noise=noise, source=None), Choice(system, start, method)
    ours, theirs = (
        x(system, start, moves) for x in (choice.kernel(start, moves), choice.torch_stepper)
    )
    torch.testing.assert_close(ours, theirs, rtol=1e-12, atol=1e-12)


def test_both_float_types_get_the_same_draws():
    single, double = (
        integrate(NOISY["at each site"], torch.ones(20, 9, dtype=x), [0, 0.1])
        for x in (torch.float32, torch.float64)
    )
    torch.testing.assert_close(single, double.float())


def test_ensembles_side_by_side_have_the_moments_that_torch_finds():
    system, time = Lorenz96(6, noise=0.5), np.array([0, 0.05, 0.123])
    starts = system.random_states(3300, seeded()).reshape(1100, 3, 6)
    ours, theirs = (
        stream_moments(system, starts, time, torch.eye(6), step=0.01, backend=x, generator=seeded())
        for x in ("compiled", "torch")
    )
    torch.testing.assert_close((ours.mean, ours.variance), (theirs.mean, theirs.variance))


def test_a_noisy_blow_up_is_traced_along_the_same_path():
    system, said = System(lambda u, c: u**3 - u, noise=0.35, size=1), []
    for backend in ("compiled", "torch"):
        with pytest.raises(DivergenceError, match="diverged") as caught:
            integrate(system, torch.zeros(12, 1).double(), [0, 25], 0.1, backend=backend)
        said.append(str(caught.value))
    assert said[0] == said[1]
