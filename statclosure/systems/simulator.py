"""Any code that steps a state, and the checks on what it returns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from statclosure.checks import as_named_numbers, as_numbers
from statclosure.errors import DivergenceError, InputError

States = NDArray[np.floating]
Advance = Callable[[States, dict[str, float], float, np.random.Generator], ArrayLike]
Observe = Callable[[States], Mapping[str, ArrayLike]]

_NUDGE = 1e-3


class Simulator:
    """A model that is known only as code. `ResponseRuns.simulate` runs it.

    Args:
        advance: `advance(states, controls, duration, rng)` returns the states after `duration`.
            `states` is a numpy array of (member, variable), `controls` maps each name to a float
            that is steady during the call, and `rng` is the numpy Generator for any noise.
        start: one state, or several as (state, variable). They are spread and spun up.
        controls: each control's value at equilibrium.
        observe: `observe(states)` returns the outputs by name, each of shape (member, ...). A
            DataArray keeps its coordinates and units. By default the one output is "state".
        name: the simulator's name in reports.

    Example:
        >>> def advance(states, controls, duration, rng):
        ...     kept = np.exp(-duration)
        ...     noise = np.sqrt(1 - kept**2) * rng.standard_normal(states.shape)
        ...     return kept * states + (1 - kept) * controls["push"] + noise
        >>> simulator = Simulator(advance, start=[0.0], controls={"push": 0.0})
    """

    def __init__(
        self,
        advance: Advance,
        start: ArrayLike,
        controls: Mapping[str, float],
        observe: Observe | None = None,
        *,
        name: str = "the simulator",
    ) -> None:
        for label, function in (("advance", advance), ("observe", observe or _whole_state)):
            if not callable(function):
                raise InputError(f"{label} must be a function, not {type(function).__name__}.")
        self.advance, self.observe, self.name = advance, observe or _whole_state, name
        self.controls = as_named_numbers(controls, "controls")
        is_single = getattr(start, "dtype", None) == np.float32
        self.start = np.atleast_2d(as_numbers(start, "start")).astype("f4" if is_single else "f8")
        if self.start.ndim > 2 or not self.start.size:
            raise InputError(
                f"start must have shape (variable,) or (state, variable), not {self.start.shape}. "
                "Flatten a field, and reshape it inside advance."
            )

    def spread(self, members: int, rng: np.random.Generator) -> States:
        """The starts in turn, each nudged so that chaos can part them. No value changes sign."""
        states = self.start[(rng.integers(len(self.start)) + np.arange(members)) % len(self.start)]
        nudges = _NUDGE * rng.standard_normal(states.shape)
        typical = np.abs(self.start).mean() or 1.0
        return np.where(states, states * (1 + nudges), typical * abs(nudges)).astype(states.dtype)

    def step(
        self, states: States, controls: Mapping[str, float], duration: float, seed: Any
    ) -> States:
        """`advance`, checked. The controls that are not given are at equilibrium."""
        given = self.controls | dict(controls)
        returned = self.advance(states.copy(), given, duration, np.random.default_rng(seed))
        following = _finite(returned, "advance")
        if following.shape != states.shape:
            raise InputError(
                f"advance returned shape {following.shape} for states of shape {states.shape}."
            )
        return following

    def outputs(self, states: States) -> dict[str, NDArray[np.floating]]:
        """`observe`, checked."""
        return {name: values for name, values, _ in self._observed(states)}

    def templates(self, states: States) -> dict[str, xr.DataArray]:
        """Each output of one member, with the names of its dimensions."""
        templates = {}
        for name, values, given in self._observed(states):
            dims = [f"{name}_axis{axis}" for axis in range(1, values.ndim)]
            dims = ["variable"] if name == "state" and len(dims) == 1 else dims
            if not isinstance(given, xr.DataArray):
                given = xr.DataArray(values, dims=["member", *dims])
            templates[name] = given.isel({given.dims[0]: 0}, drop=True)
        return templates

    def _observed(self, states: States) -> list[tuple[str, NDArray[np.floating], Any]]:
        observed = self.observe(states)
        if not isinstance(observed, Mapping) or not observed:
            raise InputError("observe must return outputs by name, such as {'x': states[:, 0]}.")
        found = [(str(k), _finite(x, f"observe, for {k},"), x) for k, x in observed.items()]
        for name, values, _ in found:
            if values.shape[:1] != states.shape[:1] or not values.size:
                raise InputError(
                    f"observe returned shape {values.shape} for {name}, but its first axis must "
                    f"be the {len(states)} members."
                )
        return found


def _whole_state(states: States) -> dict[str, States]:
    return {"state": states}


def _finite(returned: Any, source: str) -> NDArray[np.floating]:
    values = np.asarray(returned)
    if values.dtype.kind not in "fiub":
        kind = values.dtype.name if values.ndim else type(returned).__name__
        raise InputError(f"{source} returned {kind}, not an array of real numbers.")
    if not np.isfinite(values).all():
        failed = ~np.isfinite(np.atleast_1d(values))
        raise DivergenceError(
            f"{source} returned NaN or infinity for member {np.argwhere(failed)[0][0]}."
        )
    return values if values.dtype.kind == "f" else values.astype(float)
