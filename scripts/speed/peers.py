"""RK4 for Lorenz-96 in float32 on one thread, by our kernel and by other libraries."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
import torchdiffeq

import statclosure
from speed.timing import Rows, fastest
from statclosure.systems import Lorenz63, Lorenz96, QuadraticSystem, System, TwoScaleLorenz96

MEMBERS, STEPS, STEP = 8192, 100, 0.01
_TOLERANCE = 1e-4


def starts(members: int = MEMBERS, size: int = 40) -> torch.Tensor:
    return 2.3 + 3.6 * torch.randn(members, size, generator=torch.Generator().manual_seed(0))


def rate(u: Any, library: Any = torch) -> Any:
    return (library.roll(u, -1, -1) - library.roll(u, 2, -1)) * library.roll(u, 1, -1) - u + 8


def runge_kutta(u: Any, library: Any = torch) -> Any:
    first = rate(u, library)
    second = rate(u + STEP / 2 * first, library)
    third = rate(u + STEP / 2 * second, library)
    return u + STEP / 6 * (first + 2 * (second + third) + rate(u + STEP * third, library))


def repeated(step: Callable[[Any], Any], state: Any) -> Any:
    for _ in range(STEPS):
        state = step(state)
    return state


def ours(system: System, start: torch.Tensor, **options: Any) -> torch.Tensor:
    return statclosure.integrate(system, start, [0, STEPS * STEP], STEP, **options)[:, -1]


def jax_on_one_thread() -> Any:
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import jax

    return jax


def with_diffrax(start: torch.Tensor) -> Callable[[], Any]:
    jax = jax_on_one_thread()
    import diffrax

    class Classical(diffrax.AbstractERK):
        tableau = diffrax.ButcherTableau(
            c=np.array([0.5, 0.5, 1]),
            b_sol=np.array([1, 2, 2, 1]) / 6,
            b_error=np.zeros(4),
            a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0])),
        )
        interpolation_cls = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    @jax.jit
    def solve(state: Any) -> Any:
        term = diffrax.ODETerm(lambda time, u, _: rate(u, jax.numpy))
        return diffrax.diffeqsolve(term, Classical(), 0, STEPS * STEP, STEP, state).ys[0]

    return lambda: np.asarray(solve(start.numpy()))


def with_heyoka(start: torch.Tensor) -> Callable[[], Any]:
    """Its adaptive Taylor method, at the tolerance that gives the error of RK4."""
    import heyoka

    variables = np.array(heyoka.make_vars(*(f"u{site}" for site in range(start.shape[1]))))
    equations, batch = list(zip(variables, rate(variables, np), strict=True)), 16
    batches = start.numpy().reshape(-1, batch, start.shape[1]).swapaxes(1, 2)
    solver = heyoka.taylor_adaptive_batch(
        equations, batches[0].copy(), tol=np.float32(_TOLERANCE), fp_type=np.float32, fast_math=True
    )

    def solve(state: np.ndarray) -> np.ndarray:
        solver.set_time(np.float32(0))
        solver.state[:] = state
        solver.propagate_until(np.float32(STEPS * STEP))
        return solver.state.T.copy()

    return lambda: np.concatenate([solve(each) for each in batches])


def peers() -> Rows:
    start, span = starts(), torch.tensor([0, STEPS * STEP])
    own = QuadraticSystem(
        quadratic=lambda u, v: (u.roll(-1) - u.roll(2)) * v.roll(1),
        linear=-torch.eye(40),
        forcing=8,
    )
    traced = System(lambda u, c: rate(u), size=40)
    fixed = {"method": "rk4", "options": {"step_size": STEP}}
    jobs: dict[str, Callable[[], Any]] = {
        "torchdiffeq": lambda: torchdiffeq.odeint(lambda _, u: rate(u), start, span, **fixed)[-1],
        "our kernel": partial(ours, Lorenz96(), start),
        "our kernel, as a user's system": partial(ours, own, start),
        "our kernel, from a torch function": partial(ours, traced, start),
        "our torch path": partial(ours, Lorenz96(), start, backend="torch"),
        "numpy": partial(repeated, partial(runge_kutta, library=np), start.numpy()),
    }
    if find_spec("diffrax"):
        jobs["JAX with diffrax"] = with_diffrax(start)
    if find_spec("heyoka"):
        jobs["heyoka"] = with_heyoka(start)
    exact = statclosure.integrate(Lorenz96(), start.double(), span, STEP / 8)[:, -1].numpy()
    errors = {name: np.median(abs(np.asarray(job()) - exact)) for name, job in jobs.items()}
    seconds = fastest(*jobs.values(), repeats=4)
    for (name, error), each in zip(errors.items(), seconds, strict=True):
        cost = f"{1e9 * each / MEMBERS / STEPS:.0f} ns a member and step"
        yield name, f"{cost}: {seconds[0] / each:.1f}× torchdiffeq, at an error of {error:.0e}"


def sizes() -> Rows:
    """Each ensemble holds as many numbers, and takes as many steps."""
    systems = {
        "Lorenz-96": Lorenz96(),
        "Lorenz-63": Lorenz63(),
        "two-scale Lorenz-96": TwoScaleLorenz96(),
        "a ring of 1,000 sites": Lorenz96(1000),
    }
    jobs, generator = [], torch.Generator().manual_seed(0)
    for system in systems.values():
        start = system.random_states(528_000 // system.size, generator, torch.float32)
        jobs.append(partial(statclosure.integrate, system, start, [0, 0.8], 0.002))
    usual, *others = fastest(*jobs)
    for name, each in zip(list(systems)[1:], others, strict=True):
        yield f"A variable of {name}", f"{each / usual:.2f}× the cost of one of Lorenz-96"


def threads() -> Rows:
    """Beside what the machine allows: two runs at once that share nothing."""
    run = partial(statclosure.integrate, Lorenz96(), starts(), [0, 10 * STEPS * STEP], STEP)

    def on(count: int) -> None:
        torch.set_num_threads(count)
        run()
        torch.set_num_threads(1)

    def apart() -> None:
        with ThreadPoolExecutor(2, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            list(pool.map(lambda _: run(), range(2)))

    one, two, both = fastest(
        partial(on, 1), partial(on, 2), apart, repeats=7, clock=time.perf_counter
    )
    yield (
        "Two threads against one",
        f"{one / two:.2f}×; two separate runs reach {2 * one / both:.2f}×",
    )
