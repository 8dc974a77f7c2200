"""The manifold closure as a LightningModule."""

from collections.abc import Callable
from typing import Any, Self

import torch
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike
from torch import Tensor

from statclosure.analysis.climate import Climate
from statclosure.analysis.eigenmodes import modes_at
from statclosure.analysis.steady import steady_state
from statclosure.checks import as_count, as_positive, require_choice
from statclosure.closures.free_running import FreeRunningClosure
from statclosure.closures.manifold.fourier import FourierEquations, ReducedWaves, has_fourier_modes
from statclosure.closures.manifold.horizons import optimal_horizons
from statclosure.closures.manifold.invariant import InvariantManifold
from statclosure.closures.manifold.modal import ModalEquations
from statclosure.closures.manifold.parameterizations import (
    TUNED,
    Equations,
    QuasiStationary,
)
from statclosure.closures.manifold.reduced import ReducedSystem, in_pieces, reduced_system
from statclosure.closures.manifold.screening import (
    MEMBERS,
    Candidate,
    Manifold,
    choose,
    distance,
    run_like,
)
from statclosure.data.trajectories.trajectory_data import TrajectoryData
from statclosure.devices import uncompiled
from statclosure.errors import DivergenceError, InputError
from statclosure.solvers.fixed_step import METHODS
from statclosure.solvers.integration import integrate
from statclosure.systems.quadratic import require_quadratic_data
from statclosure.systems.system import SystemDescription


class ManifoldClosure(FreeRunningClosure):
    """The unresolved eigenmodes as a function of the resolved ones. Make one with `from_data`.

    Each training window gives a candidate. The one whose statistics are nearest to those of the
    validation runs is kept. One window and `refinements=0` are the paper's method.

    Args:
        resolved: the number of resolved modes, by default about half; or of resolved wavenumbers,
            by default the unstable ones.
        step, method: of the closure's solver. The step is by default that of the data.
        refinements: the rounds in which the best candidates are tried with other τ.
        parameterization: "lia", "qsa", "standard_qsa", "invariant" or "galerkin".
        about: linearise about each window's "mean", or the "steady" state nearest to it.
        order: that of the invariant manifold.
        longest, cost, minimum: the largest τ, by default a window's length; "defect" or "energy";
            and "global" or "correlation".
    """

    family = "manifold"

    centre: Tensor
    horizons: Tensor

    def __init__(
        self,
        system: SystemDescription,
        resolved: int,
        step: float,
        longest: float,
        *,
        parameterization: str = "lia",
        about: str = "mean",
        order: int = 2,
        cost: str = "defect",
        minimum: str = "global",
        refinements: int = 5,
        method: str = "rk4",
    ) -> None:
        super().__init__(system)
        choices = {
            "parameterization": (
                parameterization,
                (*TUNED, "standard_qsa", "invariant", "galerkin"),
            ),
            "about": (about, ("mean", "steady")),
            "cost": (cost, ("defect", "energy")),
            "minimum": (minimum, ("global", "correlation")),
            "method": (method, METHODS),
        }
        for name, (value, allowed) in choices.items():
            require_choice(value, allowed, name)
        self.kind, self.resolved = parameterization, as_count(resolved, "resolved")
        self.step, self.longest = as_positive(step, "step"), as_positive(longest, "longest")
        numbers = {name: getattr(self, name) for name in ("resolved", "step", "longest")}
        numbers["order"] = as_count(order, "order", minimum=2)
        numbers["refinements"] = as_count(refinements, "refinements", minimum=0)
        self.solver: dict[str, Any] = {"step": self.step, "method": method}
        self.save_hyperparameters(
            {"system": system} | numbers | {k: v for k, (v, _) in choices.items()}, logger=False
        )
        size = self.system.size
        if has_fourier_modes(self.system):
            if parameterization == "invariant":
                raise InputError(
                    "In Fourier modes, use lia: at long τ it is the invariant manifold."
                )
            unresolved = FourierEquations(self.system, resolved).unresolved
        elif method not in ("rk4", "euler"):
            raise InputError(f"{method} needs a system in Fourier modes, not {self.system.name}.")
        elif (unresolved := size - self.resolved) < 1:
            raise InputError(f"resolved must be below the system's {size} modes, not {resolved}.")
        for name, count in (("centre", size), ("horizons", unresolved)):
            self.register_buffer(name, torch.full([count], torch.nan, dtype=torch.float64))

    @classmethod
    def from_data(
        cls,
        data: TrajectoryData,
        *,
        resolved: int | None = None,
        step: float | None = None,
        longest: float | None = None,
        **options: Any,
    ) -> Self:
        require_quadratic_data(data, cls.__name__)
        if not isinstance(data, TrajectoryData):
            raise InputError("A manifold closure is fitted on trajectories: use TrajectoryData.")
        if resolved is None and has_fourier_modes(data.system):
            resolved = max([1, *(data.system.rates > 0).nonzero()[:, 0].tolist()])
        elif resolved is None:
            mean = torch.tensor(data.validation["state"].mean(["member", "time"]).values)
            resolved = (data.system.size + 1) // 2
            resolved -= modes_at(data.system, mean).splits_a_pair(resolved)
        step, longest = step or data.solver["step"], longest or data.window
        return cls(data.system.describe(), resolved, step, longest, **options)

    @uncompiled
    def forward(
        self, start: Float[Tensor, "member site"], time: ArrayLike | Tensor, *, seed: int = 0
    ) -> Float[Tensor, "member time site"]:
        """Solve the closure from the resolved part of `start`, on the model's device."""
        system = self.reduced()
        try:
            runs = integrate(system, system.reduce(start), time, seed=seed, **self.solver)
        except DivergenceError as error:
            raise DivergenceError(f"The closure blew up. {error}") from error
        return in_pieces(system.lift, runs)

    def reduced(self) -> ReducedSystem | ReducedWaves:
        """The closed equations, with `reduce` and `lift` to and from their own state."""
        return reduced_system(*self.manifold()).to(self.centre)

    def lift(self, reduced: Tensor) -> Float[Tensor, "*batch site"]:
        return in_pieces(self.reduced().lift, reduced)

    def manifold(self) -> Manifold:
        self.require_fitted()
        return self._manifold(self._equations(self.centre.cpu()), self.horizons.cpu().double())

    def on_train_epoch_start(self) -> None:
        self._candidates: list[Candidate] = []
        self._refusals: list[InputError] = []

    def take(self, window: Float[Tensor, "time site"], index: int) -> None:
        try:
            self._candidates.append(self._candidate(window.cpu().double()))
        except InputError as error:  # The order of the modes differs between windows.
            self._refusals.append(error)

    def _candidate(self, window: Tensor) -> Candidate:
        centre, options = window.mean(dim=0), self.hparams
        is_steady = options["about"] == "steady" or self.kind == "invariant"
        if is_steady and not has_fourier_modes(self.system):
            centre = steady_state(self.system, centre)
        equations = self._equations(centre)
        if self.kind in TUNED:
            chosen = {name: options[name] for name in ("longest", "cost", "minimum")}
            return Candidate(
                equations, optimal_horizons(TUNED[self.kind], equations, window, **chosen)
            )
        horizon = torch.inf if self.kind == "standard_qsa" else 0.0
        return Candidate(equations, torch.full_like(self.horizons.cpu(), horizon))

    def conclude(self) -> None:
        if not self._candidates:
            raise self._refusals[0]
        distance_of = self._distance_from(truth := self.data.validation)
        equations, horizons = choose(
            self._candidates,
            lambda candidate, members: distance_of(self._manifold(*candidate), members),
            rounds=self.hparams["refinements"] if self.kind in TUNED else 0,
            progress=self.shows_progress,
        )
        self.centre.copy_(equations.centre)
        self.horizons.copy_(horizons)
        self.keep_starts(truth["state"].values)

    def validation_loss(self, data: TrajectoryData) -> float:
        return self._distance_from(data.validation)(self.manifold(), MEMBERS)

    def _distance_from(self, truth: xr.Dataset) -> Callable[[Manifold, int], float]:
        climate = Climate(truth["state"].values, homogeneous=self.system.is_homogeneous())
        return lambda manifold, members: distance(
            run_like(manifold, truth, members=members, **self.solver), truth, climate
        )

    def _equations(self, centre: Tensor) -> Equations:
        if has_fourier_modes(self.system):
            return FourierEquations(self.system, self.resolved)
        return ModalEquations(self.system, centre, self.resolved)

    def _manifold(self, equations: Equations, horizons: Tensor) -> Manifold:
        if self.kind == "invariant" and isinstance(equations, ModalEquations):
            return equations, InvariantManifold(equations, self.hparams["order"]).polynomial
        return equations, TUNED.get(self.kind, QuasiStationary).forms(equations, horizons)
