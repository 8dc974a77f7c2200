import numpy as np
import pytest
import torch

from statclosure import integrate
from statclosure.analysis.bases import fourier_basis
from statclosure.errors import DivergenceError
from statclosure.solvers.fixed_step import stream_moments
from statclosure.solvers.kernel import pieces, stage
from statclosure.systems import Lorenz96, QuadraticSystem, Triad, TwoScaleLorenz96
from statclosure.systems.program import Program


@pytest.fixture(params=[0, 3000], ids=["looped", "spelled out"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(pieces, "MOST_SPELLED_OUT", request.param)
    stage.compile_stage.cache_clear()


class Hyperbola(QuadraticSystem):
    """du/dt = -1 / u, whose solution √(u₀² - 2t) ends at t = u₀² / 2."""

    def tendency(self, state, forcing, damping):
        return -1 / state

    @property
    def program(self):
        program = Program(1)
        inverse = program.invert(program.add_products(program.one, program.state))
        program.add_forms(-torch.ones(1, 1, 1), program.one, inverse)
        return program


@pytest.mark.parametrize("method", ["rk4", "euler"])
@pytest.mark.parametrize("system", [Lorenz96(), Triad()], ids=["plain", "noisy"])
def test_both_stages_agree_with_torch(either_way, system, method):
    start = system.random_states(19, torch.Generator().manual_seed(0))
    ours, theirs = (
        integrate(system, start, [0, 0.033, 0.2], 0.01, method=method, backend=backend)
        for backend in ("compiled", "torch")
    )
    torch.testing.assert_close(ours, theirs, rtol=1e-12, atol=1e-12)


def test_a_reciprocal_is_followed_until_it_changes_sign(either_way):
    system = Hyperbola(size=1)
    assert integrate(system, [2.0], [0, 1.5], 0.01)[-1, 0] == pytest.approx(1, abs=1e-8)
    with pytest.raises(DivergenceError, match=r"1 of 2 members diverged: member 1 at t=0\.5"):
        integrate(system, [[2.0], [1.0]], [0, 1.5], 0.01)


def test_compiled_code_is_cached_and_needs_no_cache(tmp_path, monkeypatch):
    def run(folder):
        monkeypatch.setenv("STATCLOSURE_CACHE", str(folder))
        stage.compile_stage.cache_clear()
        stage._compile.cache_clear()
        return integrate(Lorenz96(), torch.arange(40.0), [0, 0.02], backend="compiled")

    first = run(tmp_path)
    written = {path: path.stat().st_ino for path in (tmp_path / "kernels").iterdir()}
    assert written and torch.equal(run(tmp_path), first)
    assert {path: path.stat().st_ino for path in written} == written
    for path in written:
        path.write_bytes(path.read_bytes()[:200])
    assert torch.equal(run(tmp_path), first)
    (tmp_path / "a file").touch()
    assert torch.equal(run(tmp_path / "a file"), first)


@pytest.mark.parametrize(
    "system",
    [Lorenz96(1003, forcing=torch.linspace(6, 9, 1003), noise=0.1), TwoScaleLorenz96()],
    ids=["long ring", "two scales"],
)
def test_rows_alike_become_loops_that_agree_with_torch(system):
    found = pieces.pieces_of(system.program, pieces.Inputs(system.size, (system.size, 1), True))
    assert len(found) < 25 and sum(run.length for run in found) == system.size
    start = system.random_states(11, torch.Generator().manual_seed(0))
    ours, theirs = (integrate(system, start, [0, 0.02], backend=x) for x in ("compiled", "torch"))
    torch.testing.assert_close(ours, theirs, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("size", [16, 18, 21])
def test_moments_along_waves_are_those_of_the_states(size):
    start = 3 + Lorenz96(size).random_states(50, torch.Generator().manual_seed(0))
    waves = fourier_basis(size).directions
    moments = stream_moments(Lorenz96(size), start, np.zeros(1), waves, step=0.01)
    torch.testing.assert_close(
        (moments.variance[0], moments.mean[0]), torch.var_mean(start @ waves, 0)
    )
