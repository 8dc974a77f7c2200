"""A steady state's manifold beside its full system."""

from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from statclosure.closures.manifold.following import follow, noise_of
from statclosure.closures.manifold.reduced import ReducedSystem, in_pieces
from statclosure.closures.manifold.stochastic_model import StochasticManifoldClosure
from statclosure.data.trajectories.onset_data import OnsetData
from statclosure.errors import DivergenceError
from statclosure.solvers.integration import integrate
from statclosure.systems import QuadraticSystem

_SETTLING = 30  # times that the leading mode takes to grow by a factor of e


class Pair(NamedTuple):
    """Amplitudes of the leading mode as (member, time), and the two mean states."""

    true: np.ndarray
    closure: np.ndarray
    fields: Float[Tensor, "2 site"]
    defect: float
    frozen_defect: float
    noise: dict[str, Any]
    ends: Float[Tensor, "member state"]


def side_by_side(model: StochasticManifoldClosure, truth: xr.Dataset) -> Pair:
    """The defect is that of the manifold at the true amplitudes, with the true noise's memory."""
    noise = noise_of(truth)
    manifold, system = model.reduced(noise.get("noise", 0.0), noise.get("calculus"))
    states = torch.from_numpy(truth["state"].values).to(model.centre)
    true = manifold.reduce(states)
    runs = follow(system, true[:, 0], truth, model.step)
    own, count = runs[..., : manifold.size], model.resolved
    remembered = torch.cat([true[..., :count], own[..., count:]], dim=-1)
    resolved = manifold.patterns[0] + true[..., :count] @ manifold.patterns[1 : 1 + count]
    whole = _squared(model.system, states - resolved)
    defect, frozen = (
        _squared(model.system, states - in_pieces(manifold.lift, x)) / whole
        for x in (remembered, true)
    )
    fields = torch.stack([x.mean(dim=(0, 1)) for x in (states, in_pieces(manifold.lift, own))])
    theirs, ours = (x[..., 0].cpu().numpy() for x in (true, own))
    return Pair(theirs, ours, fields.cpu(), defect, frozen, noise, runs[:, -1])


def stationary_amplitudes(
    model: StochasticManifoldClosure, pair: Pair, time: np.ndarray, members: int, seed: int
) -> np.ndarray:
    """Those of many runs with their own noise, which go on from the pair's."""
    start = pair.ends[torch.arange(members) % len(pair.ends)]
    later = np.r_[0, np.ptp(time) * np.linspace(1, 4, len(time))]
    runs = integrate(model.reduced(**pair.noise)[1], start, later, model.step, seed=seed)
    return runs[:, 1:, 0].cpu().numpy()


def steady_amplitudes(
    model: StochasticManifoldClosure, system: QuadraticSystem
) -> dict[str, float]:
    """Those of another system, of a closure like `model`, and of the thesis's closure."""
    data, options = OnsetData(system, noise=model.strongest), dict(model.hparams)
    options["system"] = system.describe()
    thesis: dict[str, Any] = {
        "resolved": 1,
        "parameterized": 1,
        "parameterization": "invariant",
        "order": 2,
    }
    found = {
        "truth": float(
            (data.modes(1).left[0] @ (data.start - data.centre).to(torch.complex128)).real
        )
    }
    for name, changes in (("closure", {}), ("two modes at leading order", thesis)):
        closure = StochasticManifoldClosure(**options | changes)
        closure.build(data, data.start[None])
        found[name] = settled_amplitude(closure.reduced(0.0)[0], data, model.step)
    return found


def settled_amplitude(manifold: ReducedSystem, data: OnsetData, step: float) -> float:
    """Where the closure takes a small disturbance; not a number if it blows up."""
    if (growth := float(data.modes(1).values[0].real)) <= 0:
        return 0.0
    try:
        start = 0.01 * manifold.reduce(data.start)
        return float(integrate(manifold, start, [0, _SETTLING / growth], step)[-1, 0])
    except DivergenceError:
        return np.nan


def _squared(system: QuadraticSystem, fields: Tensor) -> float:
    return sum(float(system.length(each).square().sum()) for each in fields)
