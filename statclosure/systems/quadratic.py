"""The form that every system takes."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
import torch
from jaxtyping import Float
from torch import Tensor, nn

from statclosure.checks import as_count
from statclosure.errors import InputError
from statclosure.systems.program import Program
from statclosure.systems.schedule import Schedule, as_schedule, as_tensor
from statclosure.systems.terms import Terms, as_terms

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


class QuadraticSystem(nn.Module):
    """du/dt = A u - d(t) u + B(u, u) + F(t) + noise dW/dt.

    Args:
        linear: A, a dense or sparse matrix.
        quadratic: B, a function of two vectors, or a dense or sparse array B[i, j, k].
        forcing: F, as a number, values by site, a `Schedule`, a DataArray or a function of time.
        damping: d, in the same forms. It is the part of A that a scenario may change.
        noise: the amplitude of white noise: a number, values by site, or a (site, source) matrix.
        size: the number of variables, if `linear` does not give it.
        variables: their names.
        name: the system's name in files and reports.
    """

    method = "rk4"
    cell_size = 1.0  # the weight of a site in the norm of a state
    time_scales: TimeScales | None = None
    control: Control | None = None
    physical_unit = (1.0, "")  # what one unit of the state is, on maps
    # No weakly damped mode is faster, in radians. A large system with a `mass` should state it.
    highest_frequency: float | None = None
    advice = "If the equations are bounded, take a smaller step."  # when a run diverges
    # A system of operators, which has no terms to store, is saved as its name and arguments.
    recipe: tuple[str, tuple[Any, ...]] | None = None

    linear_index: Tensor
    linear_weight: Tensor
    quadratic_index: Tensor
    quadratic_weight: Tensor
    noise: Tensor

    def __init__(
        self,
        *,
        linear: Any = None,
        quadratic: Any = None,
        forcing: Any = 0.0,
        damping: Any = 0.0,
        noise: Any = 0.0,
        size: int | None = None,
        variables: Sequence[str] | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__()
        if size is None and not np.shape(linear):
            raise InputError("Give `linear` as an (N, N) matrix, or give `size`.")
        self.size = size = as_count(np.shape(linear)[0] if size is None else size, "size")
        self.name = name or type(self).__name__
        self.variables = None if variables is None else [str(each) for each in variables]
        if self.variables is not None and len(set(self.variables)) != size:
            raise InputError(f"variables must be {size} different names, not {self.variables}.")
        for part, value, axes in (("linear", linear, 2), ("quadratic", quadratic, 3)):
            terms = as_terms(value, (size,) * axes, part)
            self.register_buffer(f"{part}_index", terms.indices)
            self.register_buffer(f"{part}_weight", terms.weight)
        self.forcing = as_schedule(forcing, size, "forcing")
        self.damping = as_schedule(damping, size, "damping")
        noise = as_tensor(noise, "noise")
        if noise.ndim > 2 or noise.shape[:1] not in ((), (size,)):
            raise InputError(
                f"noise must be a number or have shape ({size},) or ({size}, sources), "
                f"but has shape {tuple(noise.shape)}."
            )
        self.register_buffer("noise", noise if noise.ndim else noise.repeat(size))
        self.stochastic = bool(noise.any())
        self._programs: dict[bytes, Program] = {}  # shared with its driven copies

    @property
    def linear_terms(self) -> Terms:
        return Terms(self.linear_index, self.linear_weight)

    @property
    def quadratic_terms(self) -> Terms:
        return Terms(self.quadratic_index, self.quadratic_weight)

    @property
    def noise_matrix(self) -> Float[Tensor, "site source"]:
        return self.noise.diag() if self.noise.ndim == 1 else self.noise

    @property
    def is_driven(self) -> bool:
        return not (self.forcing.is_zero and self.damping.is_zero)

    @property
    def usual_scales(self) -> TimeScales:
        """Those for a user who gives none and should not wait for a pilot run."""
        return self.time_scales or TimeScales(interval=0.05, step=0.01, spin_up=20.0)

    @property
    def program(self) -> Program:
        """The equations for the compiled kernel. Whoever overrides `tendency` may override this."""
        terms = self.linear_terms, self.quadratic_terms
        key = b"".join(x.detach().cpu().numpy().tobytes() for each in terms for x in each)
        if (program := self._programs.get(key)) is None:  # The weights may have been trained.
            (program := Program(self.size)).add_rates(*terms)
            self._programs.clear()
            self._programs[key] = program
        return program

    @property
    def has_program(self) -> bool:
        kind = type(self)
        return (
            kind.tendency is QuadraticSystem.tendency or kind.program is not QuadraticSystem.program
        )

    def varied(self, value: float) -> "QuadraticSystem | None":
        """The same system at another value of its `control`, if it can make that."""
        return None

    def random_states(
        self, count: int, generator: torch.Generator, dtype: torch.dtype = torch.float64
    ) -> State:
        """Where a spin-up begins."""
        return torch.randn(count, self.size, dtype=dtype, generator=generator)

    def linear(self, state: State) -> State:
        return self.linear_terms.apply(state)

    def quadratic(self, left: State, right: State) -> State:
        return self.quadratic_terms.apply(left, right)

    def tendency(self, state: State, forcing: State, damping: State) -> State:
        """du/dt without the noise, for given values of the forcing and damping."""
        rate = self.quadratic(state, state) - damping * state + forcing
        return rate + self.linear(state) if len(self.linear_weight) else rate

    def forward(self, time: Any, state: State) -> State:
        """du/dt without the noise at one time, as torchdiffeq calls it."""
        forcing, damping = self.drivers(time)
        return self.tendency(state, forcing.to(state), damping.to(state))

    def residual(self, state: State) -> State:
        """M du/dt. A system whose du/dt takes a solve has a `mass` M that keeps this sparse."""
        return self(0.0, state)

    @property
    def mass(self) -> scipy.sparse.csc_array:
        return scipy.sparse.eye_array(self.size, format="csc")

    def jacobian(self, state: Float[Tensor, " site"]) -> scipy.sparse.csc_array:
        """That of the `residual`."""
        if type(self).tendency is not QuadraticSystem.tendency:
            slopes = torch.autograd.functional.jacobian(self.residual, state, vectorize=True)
            return scipy.sparse.csc_array(slopes.numpy())
        (rows, left, right), weight = self.quadratic_terms
        sites = torch.arange(self.size).expand(2, -1)
        places = [sites, self.linear_index, torch.stack([rows, left]), torch.stack([rows, right])]
        values = [
            -self.drivers()[1].expand(self.size),
            self.linear_weight,
            weight * state[right],
            weight * state[left],
        ]
        entries = torch.cat(values).detach().numpy(), tuple(torch.cat(places, dim=1).numpy())
        return scipy.sparse.csc_array(entries, shape=(self.size,) * 2)

    def length(self, state: State) -> Float[Tensor, " *batch"]:
        """The norm in which an eigenvector is a unit."""
        return torch.linalg.vector_norm(state, dim=-1)

    @property
    def grid(self) -> dict[str, np.ndarray]:
        """The axes of a state that is a flattened map."""
        return {}

    def drivers(self, time: Any = 0.0) -> tuple[State, State]:
        """The forcing and the damping at one time."""
        moment = torch.as_tensor(time, dtype=torch.float64).reshape(1)
        return self.forcing(moment)[..., 0, :], self.damping(moment)[..., 0, :]

    def driven(self, *, forcing: Any, damping: Any) -> Self:
        """The same equations under another forcing and damping."""
        other = copy.copy(self)
        other._modules = {
            **self._modules,
            "forcing": as_schedule(forcing, self.size, "forcing"),
            "damping": as_schedule(damping, self.size, "damping"),
        }
        return other

    def without_noise(self) -> Self:
        other = copy.copy(self)
        other._buffers, other.stochastic = self._buffers | {"noise": 0 * self.noise}, False
        return other

    def is_homogeneous(self) -> bool:
        """Whether the equations stay the same when the sites are shifted round a ring."""
        if self.variables or self.size < 4:  # A few symmetric variables are no ring.
            return False
        generator = torch.Generator().manual_seed(0)
        state = torch.randn(self.size, dtype=torch.float64, generator=generator)
        covariance = self.noise_matrix @ self.noise_matrix.T
        return torch.allclose(self(0.0, state.roll(1)), self(0.0, state).roll(1)) and (
            torch.allclose(covariance, covariance.roll((1, 1), (0, 1)))
        )

    def describe(self) -> dict[str, Any]:
        """A steady system as plain values, from which `from_description` rebuilds it."""
        for name, schedule in (("forcing", self.forcing), ("damping", self.damping)):
            if not isinstance(schedule, Schedule) or schedule.values.shape[:-1] != (1,):
                raise InputError(
                    f"The system's own {name} defines its equilibrium, so it must be one constant "
                    "value or profile. Changes in time belong to the scenarios."
                )
        forcing, damping = self.drivers()
        shared = {"forcing": forcing.tolist(), "damping": damping.tolist()}
        if self.recipe:
            return {"recipe": self.recipe[0], "arguments": list(self.recipe[1])} | shared
        return {
            "name": self.name,
            "size": self.size,
            "variables": self.variables,
            "linear": [part.tolist() for part in self.linear_terms],
            "quadratic": [part.tolist() for part in self.quadratic_terms],
            **shared,
            "noise": self.noise.tolist(),
        }
