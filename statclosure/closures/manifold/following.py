"""A steady state's manifold along true runs, from their starts and under their noise."""

from typing import Any

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from statclosure.report.verdict import Verdict, verdict
from statclosure.solvers.fixed_step import along_path
from statclosure.solvers.integration import integrate
from statclosure.systems.forced import ForcedSystem

ADVICE = (
    "Try a higher model.order, more modes (model.resolved, with model.parameterization=invariant "
    "or lia), or a weaker noise. Far from onset, use model=manifold."
)


def noise_of(truth: xr.Dataset) -> dict[str, Any]:
    return {name: truth.attrs[name] for name in ("noise", "calculus") if "wiener" in truth}


def follow(
    system: ForcedSystem, start: Float[Tensor, "member entry"], truth: xr.Dataset, step: float
) -> Float[Tensor, "member time state"]:
    start, time = pad(start, (0, system.size - start.shape[-1])), truth["time"].values
    if "wiener" not in truth:
        return integrate(system, start, time, step)
    path = torch.from_numpy(truth["wiener"].transpose("member", "time").values).to(start)
    return along_path(system, start, time, step, pad(path[..., None], (system.size - 1, 0)))


def amplitude_verdict(true: np.ndarray, ours: np.ndarray) -> Verdict:
    """A wave has no mean and a steady flow no spread, so the amplitude's size bounds both units."""
    size = float(np.sqrt(np.square(true).mean())) or 1.0
    errors = {
        "amplitude_mean_error": abs(ours.mean() - true.mean()) / size,
        "amplitude_std_error": abs(ours.std() - true.std()) / max(true.std(), 0.01 * size),
    }
    return verdict(errors, ADVICE)
