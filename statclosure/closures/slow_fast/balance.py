"""The balance equation of any quadratic system with slow variables y and pairs (x, z) of waves."""

from collections.abc import Sequence
from functools import cache

import torch
from jaxtyping import Float
from torch import Tensor, nn

from statclosure.checks import suggest
from statclosure.errors import InputError
from statclosure.solvers.divergence import all_finite, divergence
from statclosure.systems.program import Program, Rows
from statclosure.systems.quadratic import QuadraticSystem

Slow = Float[Tensor, "*batch slow"]
Fast = Float[Tensor, "*batch wave"]

SINGULAR = "The balance solve became singular there: the flow is too strong to have a balance."
MOST_WAVES, MOST_SLOW = 8, 32


class BalanceManifold(nn.Module):
    """The fast variables that are in balance with a slow flow y: x = Φ(y) and z = G(y).

    G stops x from changing at x = 0, and Φ keeps z on G.

    Args:
        system: quadratic equations in which z enters the rates of x linearly.
        slow: the variables y, by name or index; by default those whose names begin with y.
        divergence: the variables x, likewise.
        height: the variables z, likewise, one for each x.
    """

    forms: Tensor
    heights: Tensor
    orientation: Tensor

    def __init__(
        self,
        system: QuadraticSystem,
        slow: Sequence[str | int] | None = None,
        divergence: Sequence[str | int] | None = None,
        height: Sequence[str | int] | None = None,
    ) -> None:
        super().__init__()
        self.slow, self.divergence, self.height = _groups(system, slow, divergence, height)
        # The rates of (y, z, x), as symmetric forms in (1, y, z, x).
        order = torch.tensor([*self.slow, *self.height, *self.divergence])
        places = torch.cat([order.new_zeros(1), 1 + order])
        forms = _as_forms(system)[order][:, places][:, :, places]
        self.register_buffer("forms", forms, persistent=False)
        self.register_buffer("heights", self._heights(), persistent=False)
        at_rest = self._solve_for(forms.new_zeros(len(self.slow)))[0].det()
        if not at_rest:
            raise InputError(f"{system.name} has no balance: the solve for x is singular at rest.")
        self.register_buffer("orientation", at_rest.sign(), persistent=False)

    def forward(self, slow: Slow) -> tuple[Fast, Fast]:
        """Find the balanced state. A flow too strong to have one raises a `DivergenceError`.

        Args:
            slow: y, of shape (..., slow). An error reads its leading axes as (member, time).

        Returns:
            Φ(y) and G(y), each of shape (..., wave).
        """
        waves, heights = self.unchecked(slow)
        if not all_finite(waves):
            failed = torch.atleast_1d(~waves.isfinite().all(dim=-1))
            raise divergence(failed, range(failed.shape[-1]), advice=SINGULAR)
        return waves, heights

    def unchecked(self, slow: Slow) -> tuple[Fast, Fast]:
        """Φ is not a number beyond the surface on which the solve is singular."""
        matrix, right, heights = self._solve_for(slow)
        waves = torch.linalg.solve_ex(matrix, right[..., None]).result[..., 0]
        regular = self.orientation.to(slow) * matrix.detach().det() > 0
        return waves.where(regular[..., None], torch.nan), heights

    def quasi_geostrophic(self, slow: Slow) -> tuple[Fast, Fast]:
        """The leading order: G is linear, friction is left out, and each wave has its own solve.

        Args:
            slow: y, of shape (..., slow).

        Returns:
            Φ(y) and G(y) to that order, each of shape (..., wave).
        """
        count, rest = len(self.slow), slow.new_zeros(len(self.slow))
        offset, slopes = self.heights[:, 0, 0].to(slow), 2 * self.heights[:, 0, 1:].to(slow)
        heights = offset + slow @ slopes.T
        state = torch.cat([slow, heights], dim=-1)
        friction = 2 * self.forms[:, 0, 1:].diagonal()[: state.shape[-1]].to(slow) * state
        rates = self._rates(state) - friction
        right = rates[..., :count] @ slopes.T - rates[..., count:]
        return right / self._solve_for(rest)[0].diagonal(), heights

    def slow_rate(self, slow: Slow, waves: Fast, heights: Fast) -> Slow:
        return self._rates(torch.cat([slow, heights, waves], dim=-1))[..., : len(self.slow)]

    def residual(self, states: Float[Tensor, "*batch site"]) -> Tensor:
        """Measure how far states are from balance.

        Args:
            states: full states, of shape (..., variable).

        Returns:
            The complex x - Φ(y) + i (z - G(y)), of shape (..., wave).
        """
        waves, heights = self(states[..., self.slow])
        return torch.complex(
            states[..., self.divergence] - waves, states[..., self.height] - heights
        )

    def add_to(self, program: Program, slow: Rows) -> tuple[Rows, Rows]:
        """Φ and G as rows of a program."""
        count, waves, one = len(self.slow), len(self.height), program.one
        forms, curved = self.forms[:-waves].cpu(), self.heights.cpu()
        terms = torch.cat([one, slow])
        heights = program.add_forms(curved, terms, terms)
        balanced = torch.cat([terms, heights])
        rates = program.add_forms(forms[:, :-waves, :-waves], balanced, balanced)
        gains = program.add_forms(2 * forms[:, -waves:, None, :-waves].flatten(0, 1), one, balanced)
        slopes = program.add_forms(2 * curved[:, 1:, None].flatten(0, 1), one, terms)
        # Each row of (S - JQ | q - Jp) is (-J, 1) times the columns of (Q, p) over (S, q).
        columns = torch.cat([gains.reshape(-1, waves), rates[:, None]], dim=1)
        own = torch.cat([columns[:count].expand(waves, -1, -1), columns[count:, None]], dim=1)
        factors = torch.cat([slopes.reshape(waves, count), one.expand(waves, 1)], dim=1)
        signs = torch.tensor([-1.0] * count + [1.0])
        augmented = program.add_products(factors[:, None], own.mT, signs, summed=True)
        return _add_solution(program, augmented, float(self.orientation)), heights

    def _rates(self, state: Tensor) -> Tensor:
        """Those of y and z, where the variables that `state` leaves out are zero."""
        terms, size = nn.functional.pad(state, (1, 0), value=1.0), 1 + state.shape[-1]
        forms = self.forms[: -len(self.height), :size, :size].to(state)
        return (_times(forms, terms) * terms[..., None, :]).sum(dim=-1)

    def _solve_for(self, slow: Slow) -> tuple[Tensor, Fast, Fast]:
        """S - JQ, Jp - q and G. With y' = p + Q x and z' = q + S x, J is the slope of G."""
        count, waves = len(self.slow), len(self.height)
        terms = nn.functional.pad(slow, (1, 0), value=1.0)
        halfway = _times(self.heights.to(slow), terms)
        heights, slopes = (halfway * terms[..., None, :]).sum(dim=-1), 2 * halfway[..., 1:]
        balanced = torch.cat([terms, heights], dim=-1)
        gains = 2 * _times(self.forms[:-waves, -waves:, :-waves].to(slow), balanced)
        both = torch.cat([gains, self._rates(balanced[..., 1:])[..., None]], dim=-1)
        augmented = both[..., count:, :] - slopes @ both[..., :count, :]
        return augmented[..., :-1], -augmented[..., -1], heights

    def _heights(self) -> Tensor:
        """G, as forms in (1, y)."""
        end, waves = 1 + len(self.slow), len(self.height)
        forms = self.forms[-waves:, :-waves, :-waves]
        pressure = 2 * forms[:, 0, end:]
        if forms[:, 1:, end:].any() or torch.linalg.matrix_rank(pressure) < waves:
            raise InputError(
                "A balance needs equations for the divergence that can be solved for the height: "
                "it must enter them linearly, with constant coefficients."
            )
        return -torch.tensordot(pressure.inverse(), forms[:, :end, :end], dims=1)


def _times(forms: Tensor, terms: Tensor) -> Tensor:
    return (terms @ forms.flatten(0, 1).T).unflatten(-1, forms.shape[:2])


def _add_solution(program: Program, augmented: Tensor, orientation: float) -> Rows:
    """The x for which augmented @ (x, 1) = 0, by Cramer's rule, which needs no pivoting."""
    size = len(augmented)

    @cache
    def minor(columns: tuple[int, ...]) -> Rows:
        row = augmented[size - len(columns), list(columns)]
        if len(columns) == 1:
            return row
        rest = torch.cat([minor(columns[:n] + columns[n + 1 :]) for n in range(len(columns))])
        signs = (-1.0) ** torch.arange(len(columns))
        return program.add_products(row[None], rest[None], signs, summed=True)

    every = tuple(range(size + 1))
    minors = torch.cat([minor(every[:n] + every[n + 1 :]) for n in every])
    inverse = program.invert(program.add_products(minors[-1:], program.one, orientation))
    signs = orientation * (-1.0) ** (size - torch.arange(size))
    return program.add_products(minors[:-1], inverse, signs)


def _as_forms(system: QuadraticSystem) -> Tensor:
    forms = torch.zeros(system.size, 1 + system.size, 1 + system.size, dtype=torch.float64)
    unit = torch.eye(system.size, dtype=torch.float64)
    forms[:, 0, 0] = system(0.0, 0 * unit[0])
    forms[:, 0, 1:] = (system.linear(unit) - system.drivers()[1] * unit).T
    forms[:, 1:, 1:] = system.quadratic(unit[:, None], unit).permute(2, 0, 1)
    return (forms + forms.mT) / 2


def _groups(system: QuadraticSystem, *given: Sequence[str | int] | None) -> list[list[int]]:
    names, groups = system.variables or [], []
    for letter, chosen in zip("yxz", given, strict=True):
        chosen = [x for x in names if x.startswith(letter)] if chosen is None else chosen
        chosen = [chosen] if isinstance(chosen, str | int) else chosen
        for each in chosen:
            if each not in names and each not in range(system.size):
                advice = suggest(str(each), names) if names else "Give its index."
                raise InputError(f"{system.name} has no variable {each!r}. {advice}")
        groups.append([names.index(x) if isinstance(x, str) else int(x) for x in chosen])
    slow, waves, heights = groups
    if sorted([*slow, *waves, *heights]) != list(range(system.size)) or not slow or not waves:
        raise InputError(
            f"Name each variable of {system.name} once, as slow, divergence or height. "
            "By default those are the names that begin with y, x and z."
        )
    if len(waves) != len(heights):
        raise InputError(f"{len(waves)} divergences need as many heights, not {len(heights)}.")
    if len(waves) > MOST_WAVES or len(slow) > MOST_SLOW:
        raise InputError(
            f"A balance takes up to {MOST_WAVES} waves and {MOST_SLOW} slow variables."
        )
    return groups
