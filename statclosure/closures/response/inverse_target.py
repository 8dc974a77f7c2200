"""A wanted response, as the target of the inverse question."""

from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from statclosure.analysis.bases import project
from statclosure.closures.response.base import ResponseModel
from statclosure.data.response.statistics import QUANTITIES, check_layout, for_system
from statclosure.errors import InputError


class Target(NamedTuple):
    values: Float[Tensor, "scenario time reduced"]
    weights: Float[Tensor, "scenario time reduced"]  # of the information loss; zero if not given
    unresolved: Float[Tensor, " scenario"]  # the share of the mean's response outside the modes


def as_wanted(model: ResponseModel, response: Any) -> tuple[xr.Dataset, bool]:
    """The quantities that the model can match, with a scenario axis, and whether they had one."""
    if isinstance(response, xr.DataArray):
        name = response.name if response.name in QUANTITIES else "mean"
        response = response.to_dataset(name=name)
    if not isinstance(response, xr.Dataset):
        raise InputError("The response must be an xarray Dataset or DataArray over time.")
    wanted = check_layout(response.drop_vars("forcing", errors="ignore"))
    wanted = for_system(wanted, model.system, "The response", with_inputs=False)
    wanted = wanted.assign_attrs(coarse_inputs=0)  # The forcing is not needed here.
    if wanted.sizes["time"] < 2:
        raise InputError("The response is needed at two times or more.")
    usable = {
        "mean": True,
        "energy": model.equilibrium.knows_energy,
        "variance": bool(set(model.known_modes) & set(wanted.indexes.get("mode", ()))),
    }
    found = [x for x in QUANTITIES if usable[x] and x in wanted and "time" in wanted[x].dims]
    if not found:
        raise InputError("The response needs a mean, an energy or resolved variances, over time.")
    is_batch = "scenario" in wanted.dims
    each = wanted["scenario"] if is_batch else xr.DataArray([0], dims="scenario")
    wanted = wanted if is_batch else wanted.drop_vars("scenario", errors="ignore")
    batched = {x: wanted[x].broadcast_like(each).transpose("scenario", "time", ...) for x in found}
    return wanted.drop_vars(QUANTITIES, errors="ignore").assign(batched), is_batch


def as_target(model: ResponseModel, wanted: xr.Dataset) -> Target:
    equations, rest = model.equations, model.equilibrium
    shape = (wanted.sizes["scenario"], wanted.sizes["time"])

    def given(name: str, size: int) -> Tensor:
        if name not in wanted:
            return torch.full((*shape, size), torch.nan, dtype=torch.float64)
        values = wanted[name]
        if name == "variance":
            values = values.reindex(mode=model.known_modes).reindex(mode=model.modes)
        return torch.from_numpy(np.array(values, dtype=float, order="C")).reshape(*shape, -1)

    field, patterns = given("mean", 1) - rest.mean, equations.mean_patterns.cpu().double()
    mean = project(field, patterns)
    energy = (given("energy", 1) - rest.energy) / equations.energy_unit
    variance = given("variance", len(model.modes)) / rest.variance[model.modes] - 1
    values = torch.cat([mean, energy, variance], dim=-1).to(equations.coupling)
    signal = values.new_full([equations.mean_energy_size], 1 / 2)
    weights = torch.cat([signal, equations.membership.sum(dim=0) / 4]) * values.isfinite()
    lost = (field - mean @ patterns).norm(dim=(1, 2)) / field.norm(dim=(1, 2))
    return Target(values.nan_to_num(), weights, lost.nan_to_num())
