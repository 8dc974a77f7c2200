"""The manifold closure as a LightningModule."""

from functools import cache
from typing import Any, Self

import torch
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike
from torch import Tensor

from statclosure.analysis.climate import Climate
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
    Manifold,
    Score,
    errors_against,
    run_like,
    score,
)
from statclosure.closures.manifold.search import Candidate, Search
from statclosure.closures.manifold.sizes import accurate_step, affordable_searches, mode_counts
from statclosure.data.trajectories.trajectory_data import TrajectoryData
from statclosure.devices import uncompiled
from statclosure.errors import DivergenceError, InputError
from statclosure.report.verdict import Verdict, verdict
from statclosure.solvers.fixed_step import METHODS
from statclosure.solvers.integration import integrate
from statclosure.systems.quadratic import require_quadratic_data
from statclosure.systems.system import SystemDescription


class ManifoldClosure(FreeRunningClosure):
    """The unresolved eigenmodes as a function of the resolved ones. Make one with `from_data`.

    Each training window gives a candidate. The one whose statistics are nearest to those of the
    validation runs is kept. One window, a given `resolved` and `refinements=0` are the paper's
    method.

    Args:
        system: the equations as plain values, which `from_data` supplies.
        resolved: the number of resolved modes, or wavenumbers.
        step: that of the closure's solver.
        longest: the largest τ, the time over which an unresolved mode follows the resolved ones.
        parameterization: how it follows them: "lia", "qsa", "standard_qsa", "invariant", or
            "galerkin" for not at all.
        about: linearise about each window's "mean", or the "steady" state nearest to it.
        order: that of the invariant manifold.
        cost: what τ minimises for each mode: the "defect", its mean square error, or the error of
            its "energy".
        minimum: "global", or "correlation" for the low minimum that correlates best with the truth.
        refinements: the rounds in which the best candidates are tried with other τ.
        method: the solver: "rk4", and in Fourier modes also "etdrk4", "ifrk4" or
            "semi_implicit_euler".
    """

    family = "manifold"
    advice_if_poor = (
        "No accurate closure was found. Try more modes (model.resolved), more or longer windows "
        "(data.windows, data.window), model.parameterization=qsa, or experiment=manifold_memory."
    )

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
        elif method not in ("rk4", "euler"):
            raise InputError(f"{method} needs a system in Fourier modes, not {self.system.name}.")
        elif self.resolved >= size:
            raise InputError(f"resolved must be below the system's {size} modes, not {resolved}.")
        self._open: set[str] = set()  # the options that a fit chooses
        for name, count in (("centre", size), ("horizons", self._unresolved())):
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
        """An unfitted closure of the data's system.

        Args:
            data: the trajectories that it will be fitted to.
            resolved: by default the fit chooses. It starts from about half the modes, or from the
                unstable wavenumbers, and takes more until the validation runs are matched.
            step: by default the fit chooses: that of the data, halved as the closure needs.
            longest: the largest τ; by default a window's length.
            **options: the other arguments of the class.

        Returns:
            The model, for `statclosure.fit(model, data)`.
        """
        require_quadratic_data(data, cls.__name__)
        if not isinstance(data, TrajectoryData):
            raise InputError("A manifold closure is fitted on trajectories: use TrajectoryData.")
        first = mode_counts(data)[0] if resolved is None else resolved
        times = step or data.solver["step"], longest or data.window
        model = cls(data.system.describe(), first, *times, **options)
        model._open = {name for name, x in (("resolved", resolved), ("step", step)) if not x}
        return model

    @uncompiled
    def forward(
        self, start: Float[Tensor, "member site"], time: ArrayLike | Tensor, *, seed: int = 0
    ) -> Float[Tensor, "member time site"]:
        """Solve the closure from your own states, in tensors with gradients.

        Args:
            start: full states, of shape (member, variable). Only their resolved part is used.
            time: increasing output times, of which the first is that of `start`.
            seed: the source of the system's noise.

        Returns:
            Full states, of shape (member, time, variable), on the model's device.
        """
        system = self.reduced()
        try:
            runs = integrate(system, system.reduce(start), time, seed=seed, **self.solver)
        except DivergenceError as error:
            raise DivergenceError(f"The closure blew up. {error}") from error
        return in_pieces(system.lift, runs)

    def reduced(self) -> ReducedSystem | ReducedWaves:
        """The closed equations, with `reduce` and `lift` to and from their own state."""
        return self._compiled_alike(reduced_system(*self.manifold()).to(self.centre))

    def lift(self, reduced: Tensor) -> Float[Tensor, "*batch site"]:
        return in_pieces(self.reduced().lift, reduced)

    def manifold(self) -> Manifold:
        self.require_fitted()
        equations = self._equations(self.centre.cpu(), self.resolved)
        return self._manifold(equations, self.horizons.cpu().double())

    def climate(self, truth: xr.Dataset) -> Climate:
        """Dense eigenmodes break a ring's symmetry, which pooling its sites would hide."""
        return Climate(
            truth["state"].values,
            homogeneous=self.system.is_homogeneous(),
            by_site=not has_fourier_modes(self.system),
        )

    def on_train_epoch_start(self) -> None:
        self._windows: list[Tensor] = []

    def take(self, window: Float[Tensor, "time site"], index: int) -> None:
        self._windows.append(window.cpu().double())

    def conclude(self) -> None:
        truth, refusals = self.data.validation, []
        counts = mode_counts(self.data) if "resolved" in self._open else [self.resolved]
        climate = self.climate(truth)

        @cache
        def of_window(count: int, index: int) -> list[Candidate]:
            try:
                return [self._candidate(self._windows[index], count)]
            except InputError as error:  # The order of the modes differs between windows.
                refusals.append(error)
                return []

        def candidates(count: int, most: int | None = None) -> list[Candidate]:
            return [x for n in range(len(self._windows))[:most] for x in of_window(count, n)]

        def measure(candidate: Candidate, members: int) -> Score:
            manifold = self._manifold(*candidate)
            solver = self.solver | {"step": self._step_for(manifold, truth)}
            run = run_like(manifold, truth, members=members, **solver)
            return score(errors_against(run, truth, climate))

        rounds = self.hparams["refinements"] if self.kind in TUNED else 0
        search, searches = (
            Search(measure, rounds, self.shows_progress),
            affordable_searches(self.system),
        )
        if found := search.fewest_modes(counts, candidates, searches):
            best = found[1]
            if "resolved" in self._open and self.hparams["about"] == "mean" and searches > 2:
                best = search.polished(found, candidates(best.equations.resolved))
        else:
            if not (tried := next(filter(None, map(candidates, counts[::-1])), [])):
                raise refusals[0]
            if "resolved" not in self._open:
                raise DivergenceError(
                    f"All {len(tried)} candidate closures blew up. "
                    "Resolve more modes, or take a smaller step."
                )
            best = tried[0]  # No option is at fault, so the verdict says that none was found.
        self._adopt(best.equations.resolved, self._step_for(self._manifold(*best), truth))
        self._candidates, self._windows = candidates(self.resolved), []
        self.centre.copy_(best.equations.centre)
        self.horizons.copy_(best.horizons)
        self.keep_starts(truth["state"].values)

    def validated(self, data: TrajectoryData) -> tuple[float, Verdict]:
        truth, climate = data.validation, self.climate(data.validation)
        run = run_like(self.manifold(), truth, members=MEMBERS, **self.solver)
        errors = errors_against(run, truth, climate)
        return score(errors).distance, verdict(errors, self.advice_if_poor, climate.std_noise())

    def _candidate(self, window: Tensor, resolved: int) -> Candidate:
        centre, options = window.mean(dim=0), self.hparams
        is_steady = options["about"] == "steady" or self.kind == "invariant"
        if is_steady and not has_fourier_modes(self.system):
            centre = steady_state(self.system, centre)
        equations = self._equations(centre, resolved)
        if self.kind in TUNED:
            chosen = {name: options[name] for name in ("longest", "cost", "minimum")}
            return Candidate(
                equations, optimal_horizons(TUNED[self.kind], equations, window, **chosen)
            )
        horizon = torch.inf if self.kind == "standard_qsa" else 0.0
        return Candidate(equations, torch.full([equations.unresolved], horizon).double())

    def _step_for(self, manifold: Manifold, truth: xr.Dataset) -> float:
        if "step" not in self._open:
            return self.step
        true = torch.from_numpy(truth["state"].values).flatten(0, 1)
        closure = reduced_system(*manifold)
        return accurate_step(closure, true, self.data.solver["step"], self.solver["method"])

    def _adopt(self, resolved: int, step: float) -> None:
        self.resolved, self.step, self.solver["step"] = resolved, step, step
        self.hparams.update(resolved=resolved, step=step)
        if len(self.horizons) != (unresolved := self._unresolved()):
            self.horizons = self.horizons.new_full([unresolved], torch.nan)

    def _unresolved(self) -> int:
        if has_fourier_modes(self.system):
            return FourierEquations(self.system, self.resolved).unresolved
        return self.system.size - self.resolved

    # A fit in other processes hands back only its weights, so its choices travel with them.
    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        super()._save_to_state_dict(state, prefix, *others)
        state[prefix + "chosen"] = torch.tensor([self.resolved, self.step], dtype=torch.float64)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        if (chosen := state.pop(prefix + "chosen", None)) is not None:
            self._adopt(int(chosen[0]), float(chosen[1]))
        super()._load_from_state_dict(state, prefix, *others)

    def _equations(self, centre: Tensor, resolved: int) -> Equations:
        if has_fourier_modes(self.system):
            return FourierEquations(self.system, resolved)
        return ModalEquations(self.system, centre, resolved, may_overtake=True)

    def _manifold(self, equations: Equations, horizons: Tensor) -> Manifold:
        if self.kind == "invariant" and isinstance(equations, ModalEquations):
            return equations, InvariantManifold(equations, self.hparams["order"]).polynomial
        return equations, TUNED.get(self.kind, QuasiStationary).forms(equations, horizons)
