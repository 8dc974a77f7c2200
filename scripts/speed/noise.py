"""Ensembles with white noise, by our kernel and by other libraries."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch

import statclosure
from speed.peers import MEMBERS, STEP, STEPS, jax_on_one_thread, ours, rate, starts
from speed.timing import Rows, fastest
from statclosure.systems import Lorenz96, System

NOISE = 0.5


def with_numpy(
    drift: Callable[[np.ndarray], np.ndarray], start: np.ndarray, step: float, steps: int
) -> np.ndarray:
    state, generator = start.copy(), np.random.default_rng(0)
    for _ in range(steps):
        kicks = generator.standard_normal(state.shape, dtype=state.dtype)
        state += step * drift(state) + NOISE * step**0.5 * kicks
    return state


def with_torchsde(start: torch.Tensor) -> Any:
    import torchsde

    class Ring(torchsde.SDEIto):
        def f(self, time: torch.Tensor, state: torch.Tensor) -> torch.Tensor:
            return rate(state)

        def g(self, time: torch.Tensor, state: torch.Tensor) -> torch.Tensor:
            return torch.full_like(state, NOISE)

    span = torch.tensor([0, STEPS * STEP])
    return torchsde.sdeint(Ring("diagonal"), start, span, method="euler", dt=STEP)[-1]


def with_diffrax(start: torch.Tensor) -> Callable[[], Any]:
    jax = jax_on_one_thread()
    import diffrax
    import lineax

    @jax.jit
    def solve(state: Any) -> Any:
        path = diffrax.UnsafeBrownianPath(state.shape, jax.random.key(0))  # its fastest
        amplitude = lineax.DiagonalLinearOperator(jax.numpy.full_like(state, NOISE))
        terms: Any = diffrax.MultiTerm(
            diffrax.ODETerm(lambda time, u, _: rate(u, jax.numpy)),
            diffrax.ControlTerm(lambda *_: amplitude, path),
        )
        given = diffrax.Euler(), 0, STEPS * STEP, STEP, state
        return diffrax.diffeqsolve(terms, *given, adjoint=diffrax.ForwardMode()).ys[0]

    return lambda: np.asarray(solve(start.numpy()))


def noisy_ring() -> Rows:
    """The others take Euler-Maruyama steps, which need a quarter of the rates that RK4 does."""
    start, system = starts(), Lorenz96(noise=NOISE)
    others: dict[str, Callable[[], Any]] = {
        "numpy": partial(with_numpy, partial(rate, library=np), start.numpy(), STEP, STEPS)
    }
    if find_spec("torchsde"):
        others["torchsde"] = partial(with_torchsde, start)
    if find_spec("diffrax"):
        others["JAX with diffrax"] = with_diffrax(start)
    own = partial(ours, Lorenz96(), start), partial(ours, system, start)
    plain, noisy, euler, *theirs = fastest(
        *own, partial(ours, system, start, method="euler"), *others.values(), repeats=4
    )
    cost = f"{1e9 * noisy / MEMBERS / STEPS:.0f} ns a member and step"
    yield "RK4 with noise at every site", f"{cost}: {noisy / plain:.1f}× the time without"
    for name, each in zip(others, theirs, strict=True):
        ratios = f"{each / noisy:.1f}× the time of our RK4, and {each / euler:.1f}× our Euler"
        yield f"Euler-Maruyama by {name}", ratios


def double_well() -> Rows:
    """A user's function, traced, against the loop that they would write. Both are in float64."""
    system = System(lambda u, c: u - u**3 + c["tilt"], noise=NOISE, size=1, controls={"tilt": 0.1})
    start, step, steps = np.ones((MEMBERS, 1)), 0.01, 6000
    solve = partial(statclosure.integrate, system, start, [0, steps * step], step)
    rk4, euler, theirs = fastest(
        solve,
        partial(solve, method="euler"),
        # u**3 would be several times slower in numpy.
        partial(with_numpy, lambda u: u - u * u * u + 0.1, start, step, steps),
        repeats=3,
    )
    ratios = f"{theirs / euler:.1f}× the time of our Euler, and {theirs / rk4:.1f}× our RK4"
    yield "The double well by Euler-Maruyama in numpy", ratios
