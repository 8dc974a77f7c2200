"""What one would get without a trained closure."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from statclosure.closures.response.base import ResponseModel
from statclosure.closures.response.linear_response import LinearResponse
from statclosure.closures.response.model import ResponseClosure
from statclosure.data.response.monte_carlo import run_scenarios
from statclosure.data.response.scenarios import Scenarios

_MEMBERS = 500
# Not the seed that data are usually simulated with, whose noise this would otherwise share.
_SEED = 4099

Method = Callable[[Scenarios, NDArray[np.float64]], xr.Dataset]


def baselines(model: ResponseModel) -> dict[str, Method]:
    """Each predicts the same quantities, on the same modes, as `model`."""
    shared = (model.setting, model.modes, model.mean_modes, model.step)

    def no_response(scenarios: Scenarios, time: NDArray[np.float64]) -> xr.Dataset:
        equilibrium = model.equilibrium.to_dataset().drop_vars("eof", errors="ignore")
        still = equilibrium.rename(
            {name: str(name).removeprefix("equilibrium_") for name in equilibrium}
        )
        return still.expand_dims(scenario=len(scenarios), time=time)

    def monte_carlo(scenarios: Scenarios, time: NDArray[np.float64]) -> xr.Dataset:
        sample = model.draw_sample(16 * _MEMBERS, _SEED)
        return run_scenarios(sample, scenarios, time, _MEMBERS, seed=_SEED)

    # A closure's network gives exactly nothing until it is trained.
    frozen = ResponseClosure(*shared, hidden=1, relaxation=model.hparams.get("relaxation"))
    return {
        "no response": no_response,
        "quasi-Gaussian linear response": partial(LinearResponse(*shared).respond_to, seed=_SEED),
        "flux frozen at equilibrium": frozen.respond_to,
        f"Monte Carlo with {_MEMBERS} members": monte_carlo,
    }
