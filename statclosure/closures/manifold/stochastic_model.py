"""The manifold of a steady state, with or without multiplicative noise, as a LightningModule."""

import warnings
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from statclosure.analysis.steady import steady_state
from statclosure.checks import as_count, as_positive, require_choice
from statclosure.closures.free_running import FreeRunningClosure
from statclosure.closures.manifold import following
from statclosure.closures.manifold.backward_forward import OnTheFly
from statclosure.closures.manifold.continued import slow_manifold
from statclosure.closures.manifold.horizons import optimal_horizons
from statclosure.closures.manifold.invariant import InvariantManifold
from statclosure.closures.manifold.modal import (
    FieldEquations,
    ModalEquations,
    Polynomial,
    as_polynomial,
)
from statclosure.closures.manifold.parameterizations import TUNED
from statclosure.closures.manifold.reduced import ReducedSystem, in_pieces
from statclosure.closures.manifold.stochastic import with_memory
from statclosure.data.trajectories.onset_data import OnsetData
from statclosure.devices import uncompiled
from statclosure.errors import ExtrapolationWarning, InputError
from statclosure.report.verdict import Verdict
from statclosure.solvers.integration import integrate
from statclosure.systems.forced import ForcedSystem
from statclosure.systems.multiplicative import CALCULI, MultiplicativeNoise
from statclosure.systems.quadratic import require_quadratic_data
from statclosure.systems.system import SystemDescription

_KINDS = ("slow", "invariant", "galerkin", "on_the_fly", *TUNED)
_REMEMBERED = 7  # the eigenmodes that get a memory when all modes are parameterized at once
_HIGHEST_ORDER = 24


class StochasticManifoldClosure(FreeRunningClosure):
    """A few modes of a steady state, which the others follow. Make one with `from_data`.

    Args:
        system: the equations as plain values, which `from_data` supplies.
        step: that of the closure's solver.
        resolved: the number of leading modes to resolve.
        parameterized: the number of eigenmodes that follow them; by default all at once.
        parameterization: "slow" for one real mode at any amplitude; "invariant" for the series of
            this `order`; "lia" or "qsa", tuned on runs; "on_the_fly"; or "galerkin".
        order: the degree of the manifold's polynomial; by default 14 for "slow", and otherwise 2.
        longest: the largest τ, and the time over which "on_the_fly" looks back.
        noise: δ in the noise δ (u - steady state) dW, for runs that state no other.
        calculus: how that noise is meant: "stratonovich" or "ito".
        strongest: the δ up to which the slow manifold must hold.
        sweep: the multiple of the system's control parameter up to which the report follows the
            steady amplitude; by default the system's own, if it has one.
    """

    family = "stochastic_manifold"
    advice_if_poor = following.ADVICE

    centre: Tensor
    horizons: Tensor
    fields: Tensor
    unit: Tensor

    def __init__(
        self,
        system: SystemDescription,
        step: float,
        *,
        resolved: int = 1,
        parameterized: int | None = None,
        parameterization: str = "slow",
        order: int | None = None,
        longest: float = 3.0,
        noise: float = 0.0,
        calculus: str = "stratonovich",
        strongest: float = 0.0,
        sweep: float | None = None,
    ) -> None:
        super().__init__(system)
        require_choice(parameterization, _KINDS, "parameterization")
        require_choice(calculus, CALCULI, "calculus")
        self.kind, self.resolved = parameterization, as_count(resolved, "resolved")
        self.order = as_count(order or (14 if self.kind == "slow" else 2), "order", minimum=2)
        self.parameterized = (
            None if parameterized is None else as_count(parameterized, "parameterized")
        )
        self.step, self.longest = as_positive(step, "step"), as_positive(longest, "longest")
        self.noise, self.calculus = noise and as_positive(noise, "noise"), calculus
        self.strongest = max(self.noise, strongest and as_positive(strongest, "strongest"))
        self.sweep = self.system.sweep if sweep is None else as_positive(sweep, "sweep")
        if self.order > _HIGHEST_ORDER:
            raise InputError(f"order must be at most {_HIGHEST_ORDER}, not {order}.")
        if self.kind == "slow" and (self.resolved > 1 or parameterized):
            raise InputError(
                "The slow manifold has one resolved mode, and all others at once. "
                "For another choice, use parameterization=invariant."
            )
        counts = ("resolved", "parameterized", "order")
        names = (*counts, "step", "longest", "noise", "calculus", "strongest", "sweep")
        options = {name: getattr(self, name) for name in names}
        self.save_hyperparameters(
            {"system": system, "parameterization": self.kind} | options, logger=False
        )
        size = self.system.size
        shapes = {
            "centre": [size],
            "horizons": [size if self.kind in TUNED else 0],
            "fields": [self.order - 1 if self.kind == "slow" else 0, size],
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        # High powers have coefficients that float32 cannot hold, so these are scaled to a unit.
        self.register_buffer("unit", torch.ones((), dtype=torch.float64))
        self._built: tuple[bytes, tuple[ModalEquations, Polynomial]] | None = None
        self._expanded: dict[bytes, ModalEquations] = {}

    @classmethod
    def from_data(cls, data: OnsetData, *, step: float | None = None, **options: Any) -> Self:
        """Make an unfitted closure about the data's steady state.

        Args:
            data: the steady state and its noisy runs.
            step: that of the closure's solver; by default one that resolves its fastest mode.
            **options: the other arguments of the class. `calculus` and `strongest` follow the data.

        Returns:
            The model, for `statclosure.fit(model, data)`.
        """
        require_quadratic_data(data, cls.__name__)
        if not isinstance(data, OnsetData):
            raise InputError("This closure is built about a steady state: use OnsetData.")
        options.setdefault("calculus", data.calculus)
        options.setdefault("strongest", data.noise)
        if step is None:
            fastest = float(
                data.modes(as_count(options.get("resolved", 1), "resolved")).values.abs().max()
            )
            step = data.interval / np.ceil(data.interval * 4 * fastest + 1e-9)
        return cls(data.system.describe(), step, **options)

    @uncompiled
    def forward(
        self,
        start: Float[Tensor, "member site"],
        time: ArrayLike | Tensor,
        *,
        seed: int = 0,
        **noise: Any,
    ) -> Float[Tensor, "member time site"]:
        """Solve the closure from your own states, in tensors.

        Args:
            start: full states, of shape (member, variable). Only their resolved part is used.
            time: increasing output times, of which the first is that of `start`.
            seed: the source of the noise.
            **noise: `noise` and `calculus`, in place of the model's own.

        Returns:
            Full states, of shape (member, time, variable).
        """
        manifold, system = self.reduced(**noise)
        state = pad(manifold.reduce(start), (0, system.size - manifold.size))
        runs = integrate(system, state, time, self.step, seed=seed)
        return in_pieces(manifold.lift, runs[..., : manifold.size])

    def reduced(
        self, noise: float | None = None, calculus: str | None = None
    ) -> tuple[ReducedSystem, ForcedSystem]:
        """The manifold, with `reduce` and `lift`; and its equations, whose state ends in any W."""
        noise, calculus = self.noise if noise is None else noise, calculus or self.calculus
        equations, polynomial = self.manifold()
        manifold: ReducedSystem
        system: ForcedSystem
        if self.kind == "on_the_fly":
            if self.device.type != "cpu":
                raise InputError(
                    "on_the_fly runs on the CPU only. lia gives the same in closed form."
                )
            system = manifold = OnTheFly(equations, self.longest)
            system = MultiplicativeNoise(system, noise, calculus=calculus) if noise else system
        elif noise:
            manifold, system = with_memory(equations, polynomial, self.step, noise, calculus)
        else:
            system = manifold = ReducedSystem(equations, polynomial)
        system.advice = (
            "It left the amplitudes at which its manifold holds, or its step is too long."
        )
        return manifold, self._compiled_alike(system.to(self.centre))

    def manifold(self) -> tuple[ModalEquations, Polynomial]:
        self.require_fitted()
        weights = torch.cat([x.flatten() for x in (self.centre, self.horizons, self.fields)])
        key = weights.cpu().numpy().tobytes()
        if self._built is None or self._built[0] != key:
            equations = self._equations()
            self._built = key, (equations, self._polynomial(equations))
        return self._built[1]

    def take(self, starts: Float[Tensor, "member site"], index: int) -> None:
        self.build(self.data, starts)

    def validated(self, data: OnsetData) -> tuple[float, Verdict]:
        truth = data.split("validation")
        states = torch.from_numpy(truth["state"].values).to(self.centre)
        noise: dict[str, Any] = {"noise": 0.0} | following.noise_of(truth)
        manifold, system = self.reduced(**noise)
        true = manifold.reduce(states)
        runs = following.follow(system, true[:, 0], truth, self.step)
        amplitudes = (x[..., 0].cpu().numpy() for x in (true, runs))
        return self._defect(states), following.amplitude_verdict(*amplitudes)

    def _defect(self, states: Float[Tensor, "member time site"]) -> float:
        """The share of the unresolved state that the manifold misses, without its memory."""
        manifold = self.reduced(0.0)[0]
        reduced, count = manifold.reduce(states), self.resolved
        resolved = manifold.patterns[0] + reduced[..., :count] @ manifold.patterns[1 : 1 + count]
        left, whole = (
            sum(self.system.length(run).square().sum() for run in (states - each).cpu())
            for each in (in_pieces(manifold.lift, reduced), resolved)
        )
        return float(left / whole)

    def build(self, data: OnsetData, starts: Tensor) -> None:
        """Only "lia" and "qsa" look at runs. The others follow from the equations alone."""
        self.centre.copy_(data.centre)
        equations = self._equations()
        if self.kind == "slow":
            unit, fields = slow_manifold(equations, self.order, self.strongest)
            self.unit.fill_(unit)
            self.fields.copy_(fields)
            if (needed := float(equations.to_modes(data.start)[0].abs())) > unit:
                warnings.warn(
                    f"The slow manifold ends at the amplitude {unit:.4g}, but the flow settles at "
                    f"{needed:.4g}. So far from onset, one mode is not enough.",
                    ExtrapolationWarning,
                    stacklevel=2,
                )
        elif self.kind in TUNED:
            record = torch.from_numpy(data.split("training")["state"].values).flatten(0, 1)
            found = optimal_horizons(TUNED[self.kind], equations, record, longest=self.longest)
            self.horizons[: len(found)] = found
        self.keep_starts(starts.cpu().numpy())
        self.manifold()

    def _equations(self) -> ModalEquations:
        if (key := self.centre.cpu().numpy().tobytes()) not in self._expanded:
            self._expanded = {key: self._in_eigenmodes()}  # They take a moment to find.
        return self._expanded[key]

    def _in_eigenmodes(self) -> ModalEquations:
        centre, size = self.centre.cpu().double(), self.system.size
        if self.centre.dtype != torch.float64:
            centre = steady_state(self.system, centre)
        needs_modes = self.kind in (*TUNED, "on_the_fly")
        if self.parameterized or needs_modes or size <= self.resolved + _REMEMBERED:
            return ModalEquations(self.system, centre, self.resolved, self.parameterized)
        return FieldEquations(self.system, centre, self.resolved, _REMEMBERED)

    def _polynomial(self, equations: ModalEquations) -> Polynomial:
        if self.kind in TUNED:
            horizons = self.horizons.cpu().double()[: equations.unresolved]
            return as_polynomial(TUNED[self.kind].forms(equations, horizons))
        if self.kind == "invariant":
            return InvariantManifold(equations, self.order).polynomial
        none = [equations.rates.new_zeros(self.resolved**n, equations.unresolved) for n in range(3)]
        if self.kind != "slow":
            return none
        fields = (
            self.fields.cpu().double()
            / float(self.unit) ** torch.arange(2, self.order + 1).double()[:, None]
        )
        return [*none[:2], *equations.project(fields)[:, None, 1:]]
