"""Systems whose rate is a quadratic polynomial, which closures can expand term by term."""

import inspect
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import scipy.sparse
import torch
from jaxtyping import Float
from numpy.typing import ArrayLike
from torch import Tensor

from statclosure.errors import InputError
from statclosure.systems.forced import ForcedSystem
from statclosure.systems.overrides import OPERATORS, built_in_base
from statclosure.systems.program import Program
from statclosure.systems.schedule import ControlValue, is_trained, keep
from statclosure.systems.system import Control as Control
from statclosure.systems.system import State, System, SystemDescription
from statclosure.systems.system import TimeScales as TimeScales
from statclosure.systems.terms import Coefficients, Terms, as_terms, read_off, weights_of
from statclosure.systems.terms_by_row import TermsByRow


class QuadraticSystem(ForcedSystem):
    """du/dt = A u - d(t) u + B(u, u) + F(t) + noise dW/dt.

    Its controls are `forcing` and `damping`. Any array may be a `torch.nn.Parameter`, to train it.

    Args:
        linear: A, a dense or sparse matrix.
        quadratic: B, a function of two vectors, or a dense or sparse array B[i, j, k].
        forcing: F, as a number, values by site, a `Schedule`, a DataArray or a function of time.
        damping: d, in the same forms. It is the part of A that a scenario may change.
        noise: the amplitude of white noise: a number, values by site, or a (site, source) matrix.
        size: the number of variables, if `linear` does not give it.
        variables: their names.
        name: the system's name in files and reports.

    Example:
        >>> system = QuadraticSystem(linear=-np.eye(2), quadratic=lambda u, v: [u[1] * v[1], 0])
        >>> system(0.0, torch.tensor([1.0, 2.0])).tolist()
        [3.0, -2.0]
    """

    # A system of operators, which has no terms to store, is saved as its name and arguments.
    recipe: tuple[str, tuple[float, ...]] | None = None

    _by_row: dict[str, TermsByRow] | None = None

    linear_index: Tensor
    linear_weight: Tensor
    quadratic_index: Tensor
    quadratic_weight: Tensor

    def __init__(
        self,
        *,
        linear: Coefficients | None = None,
        quadratic: Coefficients | Callable[[Tensor, Tensor], ArrayLike | Tensor] | None = None,
        forcing: ControlValue = 0.0,
        damping: ControlValue = 0.0,
        noise: ArrayLike | Tensor = 0.0,
        size: int | None = None,
        variables: Sequence[str] | None = None,
        name: str | None = None,
    ) -> None:
        shape = np.shape(cast(ArrayLike, linear)) if size is None else (size,)
        if not shape:
            raise InputError("Give `linear` as an (N, N) matrix, or give `size`.")
        super().__init__(
            shape[0], forcing=forcing, damping=damping, noise=noise, variables=variables, name=name
        )
        rate = inspect.getattr_static(self, "rate", None)
        if inspect.isfunction(rate) and rate.__code__.co_argcount == 3 and not self.overrides:
            raise InputError(
                f"{self.name} defines `rate`, which a QuadraticSystem never calls. "
                "Override `tendency`, or derive from System."
            )
        for part, value, axes in (("linear", linear, 2), ("quadratic", quadratic, 3)):
            terms = as_terms(value, (self.size,) * axes, part)
            self.register_buffer(f"{part}_index", terms.indices)
            keep(self, f"{part}_weight", value if is_trained(value) else terms.weight)
        self._programs: dict[bytes, Program] = {}  # shared with its driven copies

    @property
    def linear_terms(self) -> Terms:
        return self._terms("linear")

    @property
    def quadratic_terms(self) -> Terms:
        return self._terms("quadratic")

    def _terms(self, part: str) -> Terms:
        if part not in self.overrides:
            return self._stored(part)
        name = f"The `{part}` of {self.name}"
        return read_off(getattr(self, part), self._stored(part), self.size, name)

    def _stored(self, part: str) -> Terms:
        return Terms(self._tensor(f"{part}_index"), weights_of(self._tensor(f"{part}_weight")))

    def _arrange(self, like: State) -> None:
        self._by_row = {
            part: TermsByRow.of(self._stored(part), self.size, like)
            for part in OPERATORS
            if getattr(type(self), part) is getattr(QuadraticSystem, part)
        }

    def _applied(self, part: str) -> Terms | TermsByRow:
        return self._by_row[part] if self._by_row and part in self._by_row else self._stored(part)

    def _tensor(self, name: str) -> Tensor:
        """Each rate needs these, and a module is slow to find a buffer as an attribute."""
        found = self._buffers.get(name)
        return getattr(self, name) if found is None else found

    @property
    def has_quadratic_rate(self) -> bool:  # type: ignore[override]
        return set(self.overrides) <= set(OPERATORS)

    @property
    def program(self) -> Program:
        terms = self.linear_terms, self.quadratic_terms
        key = b"".join(x.detach().cpu().numpy().tobytes() for each in terms for x in each)
        if (program := self._programs.get(key)) is None:  # The weights may have been trained.
            (program := Program(self.size)).add_rates(*terms)
            self._programs.clear()
            self._programs[key] = program
        return program

    def linear(self, state: State) -> State:
        """The linear term, without the damping.

        Args:
            state: u, of shape (..., variable).

        Returns:
            A u, in the same shape.
        """
        return self._applied("linear").apply(state)

    def quadratic(self, left: State, right: State) -> State:
        """The quadratic term, which is linear in each argument.

        Args:
            left: u, of shape (..., variable).
            right: v, which broadcasts against it.

        Returns:
            B(u, v).
        """
        return self._applied("quadratic").apply(left, right)

    def tendency(self, state: State, forcing: State, damping: State) -> State:
        """du/dt without the noise, for given values of the forcing and damping.

        Args:
            state: u, of shape (..., variable).
            forcing: F, which broadcasts against it.
            damping: d, likewise.

        Returns:
            The rates, in the shape of `state`.
        """
        rate, linear = self.quadratic(state, state) + forcing, self.linear
        if isinstance(damping, Tensor):
            rate = rate.addcmul(damping, state, value=-1)
        else:  # A user may give a plain number.
            rate = rate - damping * state
        is_stored = getattr(linear, "__func__", None) is QuadraticSystem.linear
        is_empty = is_stored and not self._tensor("linear_index").numel()
        return rate if is_empty else rate + linear(state)

    def jacobian(self, state: Float[Tensor, " site"]) -> scipy.sparse.csc_array:
        """The derivative of the `residual`, from the terms of A and B.

        Args:
            state: one state.

        Returns:
            A sparse (site, site) matrix.
        """
        if self.overrides or not self.has_program or type(self).residual is not System.residual:
            return super().jacobian(state)
        (rows, left, right), weight = self.quadratic_terms
        sites = torch.arange(self.size).expand(2, -1)
        places = [sites, self.linear_index, torch.stack([rows, left]), torch.stack([rows, right])]
        values = [
            -self.drivers()[1].expand(self.size),
            self.linear_terms.weight,
            weight * state[right],
            weight * state[left],
        ]
        entries = torch.cat(values).detach().numpy(), tuple(torch.cat(places, dim=1).numpy())
        return scipy.sparse.csc_array(entries, shape=(self.size,) * 2)

    def _trials(self) -> list[tuple[State, dict[str, Tensor]]]:
        if self.overrides:
            return super()._trials()
        # One such state shows all the terms of a polynomial, wherever the spin-up begins.
        generator = torch.Generator().manual_seed(0)
        state = torch.randn(self.size, dtype=torch.float64, generator=generator)
        return [(state, self.controls_at())]

    def describe(self) -> SystemDescription:
        """A steady system as plain values. `from_description` rebuilds it, or else refuses it."""
        controls = self.steady_controls()
        try:
            equations = self.equations_as_data()
        except InputError:
            return super().describe()
        equations["forcing"], equations["damping"] = (x.tolist() for x in controls.values())
        if "recipe" not in equations:
            equations["noise"] = self.noise_amplitude.tolist()
        return equations

    def equations_as_data(self) -> SystemDescription:
        """A and B. It refuses a system whose equations they would not give."""
        if self.recipe and self._follows(self.recipe[1]):
            return {"recipe": self.recipe[0], "arguments": list(self.recipe[1])}
        linear, quadratic = ([x.tolist() for x in each] for each in self._coefficients())
        return {
            "name": self.name,
            "size": self.size,
            "variables": self.variables,
            "linear": linear,
            "quadratic": quadratic,
        }

    def _coefficients(self) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        if self.recipe and not self.overrides:
            raise InputError(
                f"{self.name} has been changed since it was made, so a checkpoint cannot hold it. "
                "Make it anew with other arguments, or give its terms to a QuadraticSystem."
            )
        if self.recipe or not self.has_quadratic_rate:
            raise not_quadratic(self.name, "A closure", self.overrides)
        return self.linear_terms, self.quadratic_terms

    def _follows(self, arguments: tuple[float, ...]) -> bool:
        """Whether it still is the built-in system of these arguments: any attribute may change."""
        if self.overrides or self.stochastic:
            return False
        built_in = built_in_base(type(self))(*arguments)
        state, none = self._trials()[0][0], torch.zeros(1, dtype=torch.float64)
        ours, theirs = (each.tendency(state, none, none) for each in (self, built_in))
        rounding = 50 * torch.finfo(self.linear_weight.dtype).eps
        return bool((ours - theirs).norm() <= rounding * theirs.norm())


def require_quadratic(system: object, user: str) -> QuadraticSystem:
    """`system`, if it has the terms that `user` works on."""
    if not isinstance(system, QuadraticSystem):
        raise not_quadratic(getattr(system, "name", type(system).__name__), user)
    if system.overrides or system.recipe:
        system.equations_as_data()
    return system


def require_quadratic_data(data: object, user: str) -> None:
    """The same for the system of some data. Data that have none are for `user` to judge."""
    if (system := getattr(data, "system", None)) is not None:
        require_quadratic(system, user)


def not_quadratic(name: object, user: str, overrides: Sequence[str] = ()) -> InputError:
    own = " and ".join(f"`{each}`" for each in overrides)
    fault = f"overrides {own}, which a checkpoint cannot hold" if own else "is not one"
    return InputError(
        f"{user} needs a QuadraticSystem, and {name} {fault}. For any other equations, fit a "
        "ResponseEmulator to ResponseRuns.simulate(system, ...)."
    )
