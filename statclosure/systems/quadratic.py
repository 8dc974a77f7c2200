"""Systems whose rate is a quadratic polynomial, which closures can expand term by term."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from jaxtyping import Float
from torch import Tensor, nn

from statclosure.errors import InputError
from statclosure.systems.program import Program
from statclosure.systems.schedule import as_tensor
from statclosure.systems.system import Control as Control
from statclosure.systems.system import State, System
from statclosure.systems.system import TimeScales as TimeScales
from statclosure.systems.terms import Terms, as_terms


class QuadraticSystem(System):
    """du/dt = A u - d(t) u + B(u, u) + F(t) + noise dW/dt.

    Its controls are `forcing` and `damping`.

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

    # A system of operators, which has no terms to store, is saved as its name and arguments.
    recipe: tuple[str, tuple[Any, ...]] | None = None

    linear_index: Tensor
    linear_weight: Tensor
    quadratic_index: Tensor
    quadratic_weight: Tensor
    noise: Tensor
    forcing: nn.Module
    damping: nn.Module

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
        if size is None and not np.shape(linear):
            raise InputError("Give `linear` as an (N, N) matrix, or give `size`.")
        super().__init__(
            noise=as_tensor(noise, "noise"),
            controls={"forcing": forcing, "damping": damping},
            size=np.shape(linear)[0] if size is None else size,
            variables=variables,
            name=name,
        )
        for part, value, axes in (("linear", linear, 2), ("quadratic", quadratic, 3)):
            terms = as_terms(value, (self.size,) * axes, part)
            self.register_buffer(f"{part}_index", terms.indices)
            self.register_buffer(f"{part}_weight", terms.weight)
        self._programs: dict[bytes, Program] = {}  # shared with its driven copies

    def _keep_schedules(self, schedules: dict[str, nn.Module]) -> None:
        self.forcing, self.damping = schedules["forcing"], schedules["damping"]

    @property
    def control_schedules(self) -> dict[str, nn.Module]:
        return {"forcing": self.forcing, "damping": self.damping}

    @property
    def linear_terms(self) -> Terms:
        return Terms(self.linear_index, self.linear_weight)

    @property
    def quadratic_terms(self) -> Terms:
        return Terms(self.quadratic_index, self.quadratic_weight)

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

    def linear(self, state: State) -> State:
        return self.linear_terms.apply(state)

    def quadratic(self, left: State, right: State) -> State:
        return self.quadratic_terms.apply(left, right)

    def tendency(self, state: State, forcing: State, damping: State) -> State:
        """du/dt without the noise, for given values of the forcing and damping."""
        rate = self.quadratic(state, state) - damping * state + forcing
        return rate + self.linear(state) if len(self.linear_weight) else rate

    def rate_under(self, state: State, controls: Mapping[str, Tensor]) -> State:
        return self.tendency(state, controls["forcing"], controls["damping"])

    def jacobian(self, state: Float[Tensor, " site"]) -> scipy.sparse.csc_array:
        """That of the `residual`."""
        if type(self).tendency is not QuadraticSystem.tendency:
            return super().jacobian(state)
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

    def drivers(self, time: Any = 0.0) -> tuple[State, State]:
        """The forcing and the damping at one time."""
        controls = self.controls_at(time)
        return controls["forcing"], controls["damping"]

    def random_states(
        self, count: int, generator: torch.Generator, dtype: torch.dtype = torch.float64
    ) -> State:
        """Where a spin-up begins: standard normal states, unless a subclass knows better."""
        return torch.randn(count, self.size, dtype=dtype, generator=generator)

    def _trials(self) -> list[tuple[State, dict[str, Tensor]]]:
        # One such state shows all the terms of a polynomial, wherever the spin-up begins.
        generator = torch.Generator().manual_seed(0)
        state = torch.randn(self.size, dtype=torch.float64, generator=generator)
        return [(state, self.controls_at())]

    def describe(self) -> dict[str, Any]:
        """A steady system as plain values, from which `from_description` rebuilds it."""
        shared = {name: x.tolist() for name, x in self.steady_controls().items()}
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


def require_quadratic(system: object, user: str) -> QuadraticSystem:
    """`system`, if it has the terms that `user` works on."""
    if isinstance(system, QuadraticSystem):
        return system
    raise not_quadratic(system.name if isinstance(system, System) else type(system).__name__, user)


def require_quadratic_data(data: object, user: str) -> None:
    """The same for the system of some data. Data that have none are for `user` to judge."""
    if hasattr(data, "system"):
        require_quadratic(data.system, user)


def not_quadratic(name: str, user: str) -> InputError:
    return InputError(
        f"{user} needs a QuadraticSystem, and {name} is not one. For any other equations, fit a "
        "ResponseEmulator to ResponseRuns.simulate(system, ...)."
    )
