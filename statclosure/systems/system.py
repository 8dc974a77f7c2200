"""The base of every system: any rate and noise, with named controls."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, TypedDict

import numpy as np
import scipy.sparse
import torch
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from statclosure.checks import as_count
from statclosure.errors import InputError
from statclosure.graphs import Compilable, Compiler
from statclosure.systems.fingerprint import fingerprint
from statclosure.systems.overrides import TIMED, overridden
from statclosure.systems.schedule import ControlValue, as_schedule, as_tensor, is_trained, keep
from statclosure.systems.user_function import Caller, Function, unknown_control

State = Float[Tensor, "*batch state"]


class TimeScales(NamedTuple):
    interval: float  # resolves the changes of the statistics
    step: float  # keeps the system's method accurate, with room for perturbed scenarios
    spin_up: float  # forgets a random start


class Control(NamedTuple):
    """The argument that a bifurcation diagram varies, and its usual range."""

    name: str
    start: float
    stop: float


class SystemDescription(TypedDict, total=False):
    """A steady system as plain values, which checkpoints and caches hold."""

    name: str | None
    size: int
    variables: list[str] | None
    noise: list[Any] | None
    forcing: list[float]
    damping: list[float]
    # Terms, as indices and weights. With a `length`, the real and imaginary part of each factor.
    linear: list[list[Any]]
    quadratic: list[list[Any]]
    length: float
    # Or a built-in system, by its name in a table.
    recipe: str
    arguments: list[float]
    # Or a digest of the user's code, from which nothing can be rebuilt.
    code: str
    controls: dict[str, list[float]]
    overrides: list[str]


class System(Compilable):
    """du = rate(u, c) dt + noise dW, for states u and named controls c.

    Args:
        rate: a torch function of states, (..., variable), and of a mapping from each control's
            name to its value now, which broadcasts against them. It returns (..., variable). A
            `torch.nn.Module` brings its parameters. A subclass may define a method instead.
        noise: the amplitude of white noise: a number, values by site, a (site, source) matrix, or
            a function like `rate`, which gives each variable its own noise in Itô's sense.
        controls: the value of each control: a number, values by site, a `Schedule`, a DataArray
            or a function of time.
        size: the number of variables, if `variables` does not give it.
        variables: their names.
        name: the system's name in files and reports.

    Example:
        >>> well = System(lambda u, c: u - u**3 + c["tilt"], size=1, controls={"tilt": 0.0})
        >>> well.driven(tilt=0.2).controls
        {'tilt': 0.2}
    """

    method = "rk4"
    cell_size = 1.0  # the weight of a site in the norm of a state
    time_scales: TimeScales | None = None
    control: Control | None = None
    sweep: float | None = None  # the multiple of its `control` up to which a report follows it
    physical_unit = (1.0, "")  # what one unit of the state is, on maps
    # No weakly damped mode is faster, in radians. A large system with a `mass` should state it.
    highest_frequency: float | None = None
    advice = "If the equations are bounded, take a smaller step."  # when a run diverges
    has_program = False  # for the compiled kernel
    has_quadratic_rate = False  # so that a central difference of any size is exact
    noise_is_forcing = False  # steady over a step, and no kick

    # Only declared: a quadratic system may use the name `rate` for something of its own.
    rate: Any
    noise: Any

    def __init__(
        self,
        rate: Function | None = None,
        *,
        noise: ArrayLike | Tensor | Function = 0.0,
        controls: Mapping[str, ControlValue] | None = None,
        size: int | None = None,
        variables: Sequence[str] | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__()
        self.name = name or type(self).__name__
        self.variables = None if variables is None else [str(each) for each in variables]
        if size is None and self.variables is None:
            raise InputError("Give the names of the `variables`, or their number as `size`.")
        self.size = size = as_count(len(self.variables or ()) if size is None else size, "size")
        if (
            self.variables is not None
            and not len(set(self.variables)) == len(self.variables) == size
        ):
            raise InputError(f"variables must be {size} different names, not {self.variables}.")
        if rate is not None or type(self) is System:
            if not callable(rate):
                raise InputError(f"rate must be a function of states and controls, not {rate!r}.")
            self.rate = rate
        controls = {} if controls is None else controls
        if not isinstance(controls, Mapping) or not all(isinstance(x, str) for x in controls):
            raise InputError(f"controls must map names to values, but is {controls!r}.")
        self._keep_schedules({key: as_schedule(x, size, key) for key, x in controls.items()})
        self._keep_noise(getattr(self, "noise", noise))  # A subclass may define it as a method.
        self._rate_caller = Caller("rate", self.name)
        self._noise_caller = Caller("noise", self.name, may_broadcast=True)
        self._compiler = Compiler()  # here already, so that `compile` leaves its fingerprint alone

    def _keep_schedules(self, schedules: dict[str, nn.Module]) -> None:
        # In a list, since a control may have any name, such as "noise" or "size".
        self._control_names, self._schedules = tuple(schedules), nn.ModuleList(schedules.values())

    def _keep_noise(self, noise: Any) -> None:
        if callable(noise):
            self.stochastic = True
            if not callable(getattr(type(self), "noise", None)):
                self.noise = noise
            return
        given, noise, size = noise, as_tensor(noise, "noise"), self.size
        if noise.ndim > 2 or noise.shape[:1] not in ((), (size,)):
            raise InputError(
                f"noise must be a number or have shape ({size},) or ({size}, sources), "
                f"but has shape {tuple(noise.shape)}."
            )
        full = noise if noise.ndim else noise.repeat(size)
        keep(self, "noise", given if is_trained(given) else full)
        self.stochastic = is_trained(given) or bool(noise.any())

    @property
    def overrides(self) -> list[str]:
        """The methods by which a user's subclass changes the equations that it inherits."""
        return overridden(self) + ["noise"] * callable(self.noise)

    def require_rate_of_controls(self) -> None:
        """Fixed steps, scenarios and closures all give the rate the values of its controls."""
        if timed := [name for name in overridden(self) if name in TIMED]:
            raise InputError(
                f"{self.name} overrides `{timed[0]}`, which only adaptive methods such as dopri5 "
                "can follow. Override `rate`, or a QuadraticSystem's `tendency`, and give what "
                "depends on time as a control."
            )

    @property
    def control_schedules(self) -> dict[str, nn.Module]:
        """For each control, a function from times to values of shape (..., time, site or 1)."""
        return dict(zip(self._control_names, self._schedules, strict=True))

    @property
    def controls(self) -> dict[str, float | NDArray[np.float64]]:
        """Each control's value at time 0: a number if it is the same everywhere, or an array."""
        arrays = {name: x.detach().cpu().numpy().copy() for name, x in self.controls_at().items()}
        return {name: float(x.flat[0]) if np.ptp(x) == 0 else x for name, x in arrays.items()}

    def controls_at(self, time: float | Tensor = 0.0) -> dict[str, Tensor]:
        """The controls at one time, each of shape (..., site or 1)."""
        moment = torch.as_tensor(time, dtype=torch.float64).reshape(1)
        return {name: each(moment)[..., 0, :] for name, each in self.control_schedules.items()}

    def driven(self, /, **controls: ControlValue) -> Self:
        """The same equations under other controls.

        Args:
            **controls: new values by name, in any form that the constructor takes. One that is
                left out keeps its value.

        Returns:
            A copy that shares this system's parameters.
        """
        schedules = self.control_schedules
        for name, value in controls.items():
            if name not in schedules:
                raise unknown_control(name, schedules, self.name)
            schedules[name] = as_schedule(value, self.size, name)
        other = copy.copy(self)
        other._modules = dict(self._modules)
        other._keep_schedules(schedules)
        return other

    @property
    def is_driven(self) -> bool:
        return not all(each.is_zero for each in self.control_schedules.values())

    @property
    def has_noise_function(self) -> bool:
        return self.stochastic and callable(self.noise)

    @property
    def noise_amplitude(self) -> Float[Tensor, "site *source"]:
        if callable(self.noise):
            raise InputError(f"The noise of {self.name} depends on the state, so it is no matrix.")
        return self.noise if self.noise.ndim else self.noise.expand(self.size)

    @property
    def noise_matrix(self) -> Float[Tensor, "site source"]:
        amplitude = self.noise_amplitude.double()
        return amplitude.diag() if amplitude.ndim == 1 else amplitude

    def without_noise(self) -> Self:
        other = copy.copy(self)
        other.stochastic = False
        if not callable(self.noise):
            other._parameters = {k: x for k, x in self._parameters.items() if k != "noise"}
            other._buffers = self._buffers | {"noise": torch.zeros_like(self.noise)}
        return other

    @property
    def usual_scales(self) -> TimeScales:
        """Those for a user who gives none and should not wait for a pilot run."""
        return self.time_scales or TimeScales(interval=0.05, step=0.01, spin_up=20.0)

    def varied(self, factor: float) -> tuple[float, Self] | None:
        """This multiple of its `control`, and the same system there, if it can make that."""
        return None

    def random_states(
        self, count: int, generator: torch.Generator, dtype: torch.dtype = torch.float64
    ) -> State:
        """Where a spin-up begins: random states within ±2, unless a subclass knows better.

        Args:
            count: the number of states.
            generator: the source of randomness.
            dtype: their float type.

        Returns:
            States of shape (count, variable).
        """
        # In a large ensemble, the tails of a normal would be too steep for a cubic's usual step.
        return torch.randn(count, self.size, dtype=dtype, generator=generator).fmod(2)

    def rate_under(self, state: State, controls: Mapping[str, Tensor]) -> State:
        """du/dt without the noise, for given values of the controls."""
        if self._rate_caller.needs_probe:
            if not callable(getattr(self, "rate", None)):
                raise InputError(f"{self.name} needs a rate: pass one, or define rate(self, u, c).")
            self._rate_caller.probe(self.rate, state, controls)
        return self._rate_caller(self.rate, state, controls)

    def noise_under(self, state: State, controls: Mapping[str, Tensor]) -> State:
        """The amplitude of a noise that is a function, for given values of the controls."""
        if self._noise_caller.needs_probe:
            self._noise_caller.probe(self.noise, state, controls)
        return self._noise_caller(self.noise, state, controls)

    @torch.no_grad()
    def _probe(self, state: State, controls: Mapping[str, Tensor]) -> None:
        """Let the user's functions show their faults and their float type, on one member."""
        first = {name: x[(0,) * (x.ndim - 1)] for name, x in controls.items()}
        self._parts(state[(0,) * (state.ndim - 1)], first)

    def _arrange(self, like: State) -> None:
        """Lay its coefficients out for a graph. This is a copy that lasts for one stretch."""

    def forward(self, time: float | Tensor, state: State) -> State:
        """du/dt without the noise, as torchdiffeq calls it.

        Args:
            time: one time, at which the controls are taken.
            state: states of shape (..., variable).

        Returns:
            Their rates, in the same shape.
        """
        return self.rate_under(state, {k: x.to(state) for k, x in self.controls_at(time).items()})

    def residual(self, state: State) -> State:
        """M du/dt. A system whose du/dt takes a solve has a `mass` M that keeps this sparse.

        Args:
            state: states of shape (..., variable).

        Returns:
            Their residuals at time 0, which vanish at a steady state.
        """
        return self(0.0, state)

    @property
    def mass(self) -> scipy.sparse.csc_array:
        """The sparse matrix M of the `residual`; by default the identity."""
        return scipy.sparse.eye_array(self.size, format="csc")

    def jacobian(self, state: Float[Tensor, " site"]) -> scipy.sparse.csc_array:
        """The derivative of the `residual`.

        Args:
            state: one state.

        Returns:
            A sparse (site, site) matrix.
        """
        slopes = torch.autograd.functional.jacobian(self.residual, state, vectorize=True)
        return scipy.sparse.csc_array(slopes.numpy())

    def length(self, state: State) -> Float[Tensor, " *batch"]:
        """The norm in which an eigenvector is a unit."""
        return torch.linalg.vector_norm(state, dim=-1)

    @property
    def grid(self) -> dict[str, np.ndarray]:
        """The axes of a state that is a flattened map."""
        return {}

    def is_homogeneous(self) -> bool:
        """Whether the equations stay the same when the sites are shifted round a ring."""
        if self.variables or self.size < 4:  # A few symmetric variables are no ring.
            return False
        return self.is_unchanged_by(torch.arange(self.size).roll(1))

    def is_unchanged_by(self, order: Tensor) -> bool:
        """Whether the equations stay the same when the variables are taken in this order."""
        pairs = (
            (self._parts(state[order], controls), self._parts(state, controls)[..., order])
            for state, controls in self._trials()
        )
        if not all(torch.allclose(*pair) for pair in pairs):
            return False
        if callable(self.noise):
            return True
        covariance = self.noise_matrix @ self.noise_matrix.T
        return torch.allclose(covariance, covariance[order][:, order])

    def _trials(self) -> list[tuple[State, dict[str, Tensor]]]:
        """Seeded states, under controls that move off their values: a zero would hide a term."""
        generator, controls = torch.Generator().manual_seed(0), self.controls_at()
        trials = []
        for state in self.random_states(3, generator):
            trials.append((state, controls))
            controls = {
                name: x + (1 + x.abs().max()) * float(torch.rand((), generator=generator)) / 10
                for name, x in controls.items()
            }
        return trials

    def _parts(self, state: State, controls: Mapping[str, Tensor]) -> Tensor:
        """The rate and, if it is a function, the noise."""
        noise = [self.noise_under(state, controls)] if self.has_noise_function else []
        return torch.stack([self.rate_under(state, controls), *noise])

    def steady_controls(self) -> dict[str, Tensor]:
        """The controls of a system that has an equilibrium. Any other is refused."""
        for name, schedule in self.control_schedules.items():
            if not schedule.is_steady:
                raise InputError(
                    f"The system's own {name} defines its equilibrium, so it must be one constant "
                    "value or profile. Changes in time belong to the scenarios."
                )
        return self.controls_at()

    @torch.no_grad()
    def describe(self) -> SystemDescription:
        """A steady system as plain values that tell it from any other. They cannot rebuild it."""
        self.require_rate_of_controls()
        controls = self.steady_controls()
        # Values show a change that the code does not, such as one in a library or a file.
        values = [self._parts(*trial) for trial in self._trials()]
        methods = [getattr(self, name, None) for name in ("rate", *self.overrides)]
        code = [type(each) for each in self.modules()], methods
        return {
            "name": self.name,
            "size": self.size,
            "variables": self.variables,
            "controls": {name: x.tolist() for name, x in controls.items()},
            "noise": None if callable(self.noise) else self.noise_amplitude.tolist(),
            "overrides": self.overrides,
            "code": fingerprint(code, values, list(self.parameters())),
        }

    def cache_key(self) -> list[Any]:
        """All that its simulations depend on: the equations, the method and where runs begin."""
        starts = self.random_states(2, torch.Generator().manual_seed(0))
        return [self.describe(), self.method, fingerprint(starts)]


def require_system(system: object) -> System:
    if not isinstance(system, System):
        raise InputError(
            f"system must be a QuadraticSystem or another System, not {type(system).__name__}."
        )
    return system
