"""Any code that steps a state, and the checks on what it returns."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from statclosure.checks import as_named_numbers, as_numbers
from statclosure.errors import DivergenceError, InputError
from statclosure.systems.fingerprint import fingerprint
from statclosure.systems.user_function import unknown_control

States = NDArray[np.floating]
Advance = Callable[[States, dict[str, float], float, np.random.Generator], ArrayLike]
Observe = Callable[[States], Mapping[str, ArrayLike]]

_NUDGE = 1e-3
_AXES = ("scenario", "member", "time")


class Simulator:
    """A model that is known only as code. `ResponseRuns.simulate` runs it.

    Args:
        advance: `advance(states, controls, duration, rng)` returns the states after `duration`.
            `states` is a numpy array of (member, variable), `controls` maps each name to a float
            that is steady during the call, and `rng` is the numpy Generator for any noise.
        start: one state, or several as (state, variable). They are spun up, after a nudge of a
            thousandth, so an `advance` that needs whole numbers must round them.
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
        observe = _whole_state if observe is None else observe
        for label, function in (("advance", advance), ("observe", observe)):
            if not callable(function):
                raise InputError(f"{label} must be a function, not {type(function).__name__}.")
        self.advance, self.observe, self.name = advance, observe, name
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
        # A zero has no size of its own, and the smallest of the others is the safest to borrow.
        sizes = np.abs(self.start).mean(axis=0)
        typical = np.where(sizes, sizes, sizes[sizes > 0].min(initial=1.0))
        return np.where(states, states * (1 + nudges), typical * abs(nudges)).astype(states.dtype)

    def step(
        self, states: States, controls: Mapping[str, float], duration: float, seed: Any
    ) -> States:
        """`advance`, checked. The controls that are not given are at equilibrium."""
        for name in controls.keys() - self.controls.keys():
            raise unknown_control(name, self.controls, self.name)
        given = self.controls | {name: float(value) for name, value in controls.items()}
        returned = self.advance(states.copy(), given, float(duration), np.random.default_rng(seed))
        following = _finite(returned, "advance")
        if following.shape != states.shape:
            raise InputError(
                f"advance returned shape {following.shape} for states of shape {states.shape}. "
                "It must return a new state for each member."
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
            templates[name] = given.copy(data=values).isel({given.dims[0]: 0}, drop=True)
        return templates

    def _observed(self, states: States) -> list[tuple[str, NDArray[np.floating], Any]]:
        observed = self.observe(states.copy())
        if not isinstance(observed, Mapping) or not observed:
            raise InputError("observe must return outputs by name, such as {'x': states[:, 0]}.")
        found = []
        for name, given in ((str(k), x) for k, x in observed.items()):
            if name in self.controls or name in _AXES:
                owner = "an axis" if name in _AXES else "a control"
                raise InputError(f"The output '{name}' has the name of {owner}. Give it another.")
            if isinstance(given, xr.DataArray) and "member" in given.dims:
                given = given.transpose("member", ...)
            values = _finite(given, f"observe, for {name},")
            if values.shape[:1] != states.shape[:1] or not values.size:
                raise InputError(
                    f"observe returned shape {values.shape} for {name}, but its first axis must "
                    f"be the {len(states)} members."
                )
            found.append((name, values, given))
        return found


def digest_of(simulator: Simulator, interval: float) -> str:
    """A digest of the code and its settings, less the records that it keeps as it runs."""

    def trial(seed: int, change: float = 0.0) -> Any:
        controls = {name: x + change * (abs(x) or 1) for name, x in simulator.controls.items()}
        try:
            states = simulator.spread(2, np.random.default_rng(seed))
            states = simulator.step(states, controls, interval, seed)
            return states, simulator.outputs(states)
        except Exception:  # The run that meets it can name its scenario and time.
            return None

    if fingerprint(trial(0)) != fingerprint(trial(0)):
        warnings.warn(
            f"Two calls of {simulator.name} with the same states and seed gave different results, "
            "so its runs cannot be repeated or resumed. Draw all noise from `rng`, and keep all "
            "that changes in `states`.",
            stacklevel=2,
        )
    code = type(simulator), simulator.advance, simulator.observe
    settings = simulator.start, simulator.controls, interval
    # Under slightly other controls, so that a record of the latest ones is seen to change.
    return fingerprint(code, settings, exercise=lambda: trial(1, 1e-9))


def _whole_state(states: States) -> dict[str, States]:
    return {"state": states}


def _finite(returned: Any, source: str) -> NDArray[np.floating]:
    """A copy, since the code may write to the same array again at its next call."""
    if returned is None:
        raise InputError(f"{source} returned None. It must return an array, even one it changed.")
    if hasattr(returned, "detach"):
        returned = returned.detach().cpu().numpy()
    try:
        values = np.array(np.asarray(returned))
    except ValueError as error:
        raise InputError(f"{source} returned parts of different shapes, not one array.") from error
    if values.dtype.kind not in "fiub":
        kind = values.dtype.name if values.ndim else type(returned).__name__
        raise InputError(f"{source} returned {kind}, not an array of real numbers.")
    if np.ma.is_masked(returned):
        raise InputError(f"{source} returned masked values. Leave those cells out, or fill them.")
    if not np.isfinite(values).all():
        failed = ~np.isfinite(np.atleast_1d(values))
        raise DivergenceError(
            f"{source} returned NaN or infinity for member {np.argwhere(failed)[0][0]}."
        )
    return values if values.dtype.kind == "f" else values.astype(float)
