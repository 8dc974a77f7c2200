"""A `Simulator` and a `System` behind one interface: start, rest at equilibrium, and run."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float

from statclosure.checks import as_positive, require_choice
from statclosure.errors import InputError, StatclosureError
from statclosure.solvers.backends import backend_of
from statclosure.solvers.fixed_step import stream
from statclosure.solvers.integration import generator_for, integrate
from statclosure.solvers.time_scales import estimate_time_scales
from statclosure.systems.fingerprint import fingerprint
from statclosure.systems.schedule import Schedule
from statclosure.systems.simulator import Simulator, digest_of
from statclosure.systems.system import System

States = Float[np.ndarray, "member variable"]
Histories = Float[np.ndarray, "scenario time control"]
Stretch = dict[str, Float[np.ndarray, "scenario member time cell"]]
Seed = tuple[int, ...]

_MOST_OUTPUTS = 24  # A system of more variables has one output, "state".
_VALUES_AT_ONCE, _MOST_AT_ONCE = 2**16, 32


class Workshop(ABC):
    controls: dict[str, float]  # those that are varied, at equilibrium
    interval: float
    is_thread_safe = False

    @abstractmethod
    def identity(self) -> str:
        """A digest of the code and its settings."""

    @abstractmethod
    def start(self, members: int, seed: Seed) -> States: ...

    @abstractmethod
    def rest(self, states: States, seed: Seed) -> States:
        """One interval later, under the controls of the equilibrium."""

    @abstractmethod
    def observe(self, states: States) -> dict[str, np.ndarray]:
        """Each output, over (member, ...)."""

    @abstractmethod
    def templates(self, states: States) -> dict[str, xr.DataArray]:
        """Each output of one member, with its dimensions."""

    @abstractmethod
    def run(self, states: States, histories: Histories, seed: Seed) -> Iterator[Stretch]:
        """The outputs, a few times at once. The scenarios share out the states in turn."""

    def scenarios_at_once(self, members: int) -> int:
        return 1

    def finer(self) -> "Workshop | None":
        """The same with a shorter step, if the step is ours to choose."""
        return None

    def behaviour(self, states: States, controls: np.ndarray) -> str:
        """A digest of one step, which shows a change of the code that `identity` cannot see."""
        return ""


def workshop_for(source: Any, ranges: Any, interval: Any, step: Any) -> Workshop:
    if not isinstance(source, Simulator | System):
        raise InputError(f"Runs are made by a Simulator or a System, not {type(source).__name__}.")
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError("ranges must give each control's ends, as {'tilt': (-0.3, 0.3)} does.")
    if not source.controls:
        raise InputError(f"{source.name} has no controls to vary.")
    for name in ranges:
        require_choice(name, source.controls, "control")
    if isinstance(source, System):
        return _SystemWorkshop(source, list(ranges), as_positive(interval, "interval"), step)
    if step is not None:
        raise InputError("step is for a System. A Simulator takes its own steps.")
    return _SimulatorWorkshop(source, list(ranges), as_positive(interval, "interval"))


@contextmanager
def saying(where: str) -> Iterator[None]:
    """Put a place in front of any failure of the user's code."""
    try:
        yield
    except StatclosureError as error:
        raise type(error)(f"{where} {error}") from error.__cause__
    except Exception as error:
        raise InputError(f"{where} the simulator raised {error!r}.") from error


class _SimulatorWorkshop(Workshop):
    """`advance` is always called for one interval, with each control's mean over it."""

    def __init__(self, simulator: Simulator, names: list[str], interval: float) -> None:
        self.simulator, self.interval = simulator, interval
        self.controls = {name: simulator.controls[name] for name in names}
        self._shapes: dict[str, tuple[int, ...]] = {}

    def identity(self) -> str:
        return digest_of(self.simulator, self.interval)

    def start(self, members: int, seed: Seed) -> States:
        return self.simulator.spread(members, np.random.default_rng(seed))

    def rest(self, states: States, seed: Seed) -> States:
        return self.simulator.step(states, {}, self.interval, seed)

    def observe(self, states: States) -> dict[str, np.ndarray]:
        outputs = self.simulator.outputs(states)
        found = {name: x.shape[1:] for name, x in outputs.items()}
        if self._shapes and found != self._shapes:
            raise InputError(
                f"observe returned the shapes {found} for a member, but first {self._shapes}."
            )
        return outputs

    def templates(self, states: States) -> dict[str, xr.DataArray]:
        templates = self.simulator.templates(states)
        self._shapes = {name: x.shape for name, x in templates.items()}
        return templates

    def run(self, states: States, histories: Histories, seed: Seed) -> Iterator[Stretch]:
        means = (histories[0, :-1] + histories[0, 1:]) / 2
        for index in range(len(means) + 1):
            with saying(f"at time {index * self.interval:.6g},"):
                if index:
                    states = self._step(states, means[index - 1], (*seed, index))
                outputs = self.observe(states)
            yield {name: x.reshape(1, len(x), 1, -1) for name, x in outputs.items()}

    def behaviour(self, states: States, controls: np.ndarray) -> str:
        following = self._step(states, controls, (0,))
        return fingerprint(following, self.simulator.outputs(following))

    def _step(self, states: States, controls: np.ndarray, seed: Seed) -> States:
        named = dict(zip(self.controls, controls.tolist(), strict=True))
        return self.simulator.step(states, named, self.interval, seed)


class _SystemWorkshop(Workshop):
    """A control that differs among the variables keeps its shape. Its value is its largest."""

    is_thread_safe = True

    def __init__(self, system: System, names: list[str], interval: float, step: Any) -> None:
        self.system, self.interval, self.may_refine = system, interval, step is None
        profiles = {name: system.steady_controls()[name].detach().cpu() for name in names}
        self.controls = {k: float(x[x.abs().argmax()]) for k, x in profiles.items()}
        self.shapes = [
            torch.ones(1) if (x == x[0]).all() else x / self.controls[k]
            for k, x in profiles.items()
        ]
        longest = estimate_time_scales(system).step if step is None else as_positive(step, "step")
        self.step = interval / np.ceil(interval / longest - 1e-6)

    def identity(self) -> str:
        return fingerprint(self.system.cache_key(), self.interval, self.step)

    def start(self, members: int, seed: Seed) -> States:
        # Single precision is faster, but would lose a small change on a large value.
        dtype = torch.float32 if self.system.has_program else torch.float64
        return self.system.random_states(members, generator_for(*seed), dtype).numpy()

    @torch.no_grad()
    def rest(self, states: States, seed: Seed) -> States:
        start, span = torch.from_numpy(states), [0.0, self.interval]
        return integrate(self.system, start, span, self.step, seed=generator_for(*seed))[
            :, 1
        ].numpy()

    def observe(self, states: np.ndarray) -> dict[str, np.ndarray]:
        if not self.system.variables or self.system.size > _MOST_OUTPUTS:
            return {"state": states}
        return {name: states[..., [index]] for index, name in enumerate(self.system.variables)}

    def templates(self, states: States) -> dict[str, xr.DataArray]:
        if list(outputs := self.observe(states)) != ["state"]:
            return {name: xr.DataArray(x[0, 0]) for name, x in outputs.items()}
        if grid := self.system.grid:
            return {
                "state": xr.DataArray(states[0].reshape([*map(len, grid.values())]), grid, [*grid])
            }
        names = {"variable": self.system.variables} if self.system.variables else {}
        return {"state": xr.DataArray(states[0], names, ["variable"])}

    @torch.no_grad()
    def run(self, states: States, histories: Histories, seed: Seed) -> Iterator[Stretch]:
        count, time = (
            len(histories),
            self.interval * np.arange(histories.shape[1], dtype=np.float64),
        )
        start = torch.from_numpy(states.copy()).unflatten(0, (count, -1))
        values = torch.from_numpy(histories)[:, None]
        if count == 1:  # The compiled kernel drives all members alike.
            start, values = start[0], values[0, 0]
        pairs = zip(self.controls, values.split(1, dim=-1), self.shapes, strict=True)
        driven = self.system.driven(**{name: Schedule(time, x * shape) for name, x, shape in pairs})
        for part in stream(driven, start, time, step=self.step, generator=generator_for(*seed)):
            yield self.observe(part.reshape(count, -1, *part.shape[-2:]).numpy())

    def scenarios_at_once(self, members: int) -> int:
        """On torch's path, a small ensemble would spend its time on calls."""
        fitting = _VALUES_AT_ONCE // (members * self.system.size)
        return 1 if self._is_compiled else int(np.clip(fitting, 1, _MOST_AT_ONCE))

    @cached_property
    def _is_compiled(self) -> bool:
        return backend_of(self.system).name == "compiled"

    def finer(self) -> Workshop | None:
        if not self.may_refine:
            return None
        other = _SystemWorkshop(self.system, list(self.controls), self.interval, self.step / 2)
        other.may_refine = True
        return other
