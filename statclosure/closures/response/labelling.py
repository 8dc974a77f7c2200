"""A response as tensors, and as the Dataset that `predict` gives."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from statclosure.data.response.equilibrium import Equilibrium
from statclosure.data.response.scenarios import Scenarios
from statclosure.data.response.statistics import LAYOUT, label
from statclosure.systems import QuadraticSystem


class Response(NamedTuple):
    mean: Float[Tensor, "*scenario time site"]
    variance: Float[Tensor, "*scenario time mode"]
    energy: Float[Tensor, "*scenario time"]
    fluctuation: Float[Tensor, "*scenario member time site"] | None = None

    def on_host(self) -> dict[str, np.ndarray]:
        return {name: x.cpu().numpy() for name, x in self._asdict().items() if x is not None}


def labelled(
    values: dict[str, np.ndarray],
    scenarios: Scenarios,
    time: NDArray[np.float64],
    system: QuadraticSystem,
    equilibrium: Equilibrium,
    modes: list[int],
) -> xr.Dataset:
    """Built in one go: each change to a Dataset takes as long as a whole rollout."""
    variables, coordinates, notes = scenarios.contents(time)
    variables |= {name: (LAYOUT[name][1], each) for name, each in values.items()}
    is_known = np.isin(modes, equilibrium.known_modes)
    variables["variance"] = LAYOUT["variance"][1], variables["variance"][1][..., is_known]
    coordinates["mode"] = np.array(modes, dtype=int)[is_known]
    variables |= equilibrium.variables(coordinates["mode"])
    coordinates["site"] = system.variables or np.arange(system.size)
    if not equilibrium.knows_energy:
        del variables["energy"]
    if scenarios.labels is None:
        del coordinates["scenario"]
        variables = {name: _first_scenario(*each) for name, each in variables.items()}
    result = label(xr.Dataset(variables, coordinates, notes), system)
    return result if is_known.any() else result.drop_dims("mode")


def _first_scenario(dims: tuple[str, ...], values: Any) -> tuple[tuple[str, ...], Any]:
    return (dims[1:], values[0]) if dims[:1] == ("scenario",) else (dims, values)
