"""The torch path as compiled graphs: RK4 for Lorenz-96 in float32 on one thread."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torchdiffeq

import statclosure
from speed.peers import MEMBERS, STEP, STEPS, rate, starts
from speed.timing import Rows, fastest
from statclosure.systems import Lorenz96, QuadraticSystem, System


def graphs() -> Rows:
    start, span = starts(), torch.tensor([0, STEPS * STEP])
    systems = {
        "`Lorenz96`": Lorenz96(),
        "a user's `QuadraticSystem`": QuadraticSystem(
            quadratic=lambda u, v: (u.roll(-1) - u.roll(2)) * v.roll(1),
            linear=-torch.eye(40),
            forcing=8,
        ),
        "a user's `System`, with `roll`": System(lambda u, _: rate(u), size=40),
    }
    fixed = {"method": "rk4", "options": {"step_size": STEP}}
    peer = partial(torchdiffeq.odeint, lambda _, u: rate(u), start, span, **fixed)
    jobs: dict[str, Callable[[], Any]] = {}
    for name, system in systems.items():
        system.compile()
        jobs[name] = partial(statclosure.integrate, system, start, span, STEP, backend="torch")
    exact = statclosure.integrate(Lorenz96(), start.double(), span, STEP / 8)
    try:
        errors = [float((job() - exact)[:, -1].abs().median()) for job in jobs.values()]
    except statclosure.InputError as refusal:  # as without a C++ compiler
        yield "The compiled torch path", f"not measured: {refusal}"
        return
    theirs, *ours = fastest(peer, *jobs.values(), repeats=4)
    for name, error, seconds in zip(jobs, errors, ours, strict=True):
        cost = f"{1e9 * seconds / MEMBERS / STEPS:.0f} ns a member and step"
        ratio = f"{theirs / seconds:.1f}× torchdiffeq, at an error of {error:.0e}"
        yield f"The compiled torch path, for {name}", f"{cost}: {ratio}"
