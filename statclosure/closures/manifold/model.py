"""The manifold closure as a LightningModule."""

from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from statclosure.analysis.eigenmodes import eigenmodes, jacobian, steady_state
from statclosure.checks import as_count, as_positive, output_times, require_choice, require_memory
from statclosure.closures.closure import Closure
from statclosure.closures.manifold.horizons import optimal_horizons
from statclosure.closures.manifold.invariant import InvariantManifold
from statclosure.closures.manifold.modal import ModalEquations
from statclosure.closures.manifold.parameterizations import LeadingInteraction, QuasiStationary
from statclosure.closures.manifold.reduced import Manifold, ReducedSystem
from statclosure.closures.manifold.screening import distance, run_like
from statclosure.data.trajectories import as_run
from statclosure.data.trajectory_data import TrajectoryData
from statclosure.errors import DivergenceError, InputError
from statclosure.solvers.integration import as_generator, integrate
from statclosure.systems import QuadraticSystem

TUNED = {"lia": LeadingInteraction, "qsa": QuasiStationary}
_STORED_STARTS, _SCREENED_MEMBERS = 64, 4


class ManifoldClosure(Closure):
    """The unresolved eigenmodes as a function of the resolved ones. Make one with `from_data`.

    Each training window gives a candidate. The one whose statistics are nearest to those of the
    validation runs is kept; with one window, this is the paper's method.

    Args:
        resolved: the number of resolved modes; by default about half.
        step: of the closure's RK4; by default that of the data.
        parameterization: "lia", "qsa", "standard_qsa", "invariant" or "galerkin".
        about: linearise about each window's "mean", or the "steady" state nearest to it.
        order: that of the invariant manifold.
        longest, cost, minimum: the largest τ, by default a window's length; "defect" or "energy";
            and "global" or "correlation".
    """

    family = "manifold"
    is_closed_form = True
    training_threads = 1

    centre: Tensor
    horizons: Tensor
    starts: Tensor
    system: QuadraticSystem

    def __init__(
        self,
        system: dict[str, Any],
        resolved: int,
        step: float,
        longest: float,
        *,
        parameterization: str = "lia",
        about: str = "mean",
        order: int = 2,
        cost: str = "defect",
        minimum: str = "global",
    ) -> None:
        super().__init__()
        choices = {
            "parameterization": (
                parameterization,
                (*TUNED, "standard_qsa", "invariant", "galerkin"),
            ),
            "about": (about, ("mean", "steady")),
            "cost": (cost, ("defect", "energy")),
            "minimum": (minimum, ("global", "correlation")),
        }
        for name, (value, allowed) in choices.items():
            require_choice(value, allowed, name)
        self.kind, self.resolved = parameterization, as_count(resolved, "resolved")
        self.step, self.longest = as_positive(step, "step"), as_positive(longest, "longest")
        numbers = {name: getattr(self, name) for name in ("resolved", "step", "longest")}
        numbers["order"] = as_count(order, "order", minimum=2)
        self.save_hyperparameters(
            {"system": system} | numbers | {k: v for k, (v, _) in choices.items()}, logger=False
        )
        # Not a submodule: it stays in float64 on the CPU, and out of the weights.
        self.__dict__["system"] = QuadraticSystem.from_description(system)
        size, self.automatic_optimization = self.system.size, False
        if self.resolved >= size:
            raise InputError(f"resolved must be below the system's {size} modes, not {resolved}.")
        shapes = {
            "centre": [size],
            "horizons": [size - self.resolved],
            "starts": [_STORED_STARTS, size],
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.full(shape, torch.nan, dtype=torch.float64))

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
        if not isinstance(data, TrajectoryData):
            raise InputError("A manifold closure is fitted on trajectories: use TrajectoryData.")
        if resolved is None:
            mean = torch.tensor(data.validation["state"].mean(["member", "time"]).values)
            resolved = (data.system.size + 1) // 2
            resolved -= eigenmodes(jacobian(data.system, mean)).splits_a_pair(resolved)
        step, longest = step or data.solver["step"], longest or data.window
        return cls(data.system.describe(), resolved, step, longest, **options)

    def forward(
        self, start: Float[Tensor, "member site"], time: Any, *, seed: int = 0
    ) -> Float[Tensor, "member time site"]:
        """Solve the closure from the resolved part of `start`, on the model's device."""
        system = ReducedSystem([self.manifold()]).to(self.centre)
        try:
            runs = integrate(system, system.reduce(start)[0], time, self.step, seed=seed)
        except DivergenceError as error:
            raise DivergenceError(f"The closure blew up. {error}") from error
        return system.lift_runs(runs[None])[0]

    @torch.no_grad()
    def simulate(
        self, duration: float, interval: float, members: int = 1, seed: int = 0
    ) -> xr.Dataset:
        """Runs from states of the true attractor, in all the system's variables."""
        time, members = output_times(duration, interval), as_count(members, "members")
        require_memory(
            24 * members * len(time) * self.system.size,
            f"{members:,} members at {len(time):,} times",
        )
        generator = as_generator(seed)
        starts = self.starts.cpu()[torch.randperm(_STORED_STARTS, generator=generator)]
        starts = starts[torch.arange(members) % _STORED_STARTS]
        # Members beyond the stored states must differ too; chaos does the rest.
        starts = starts + 1e-3 * self.starts.cpu().std(dim=0) * torch.randn(
            starts.shape, generator=generator
        )
        return as_run(self(starts, time, seed=seed), time, self.system)

    def manifold(self) -> Manifold:
        if self.centre.isnan().any():
            raise InputError("This closure is not fitted yet: call statclosure.fit.")
        return self._manifold(
            ModalEquations(self.system, self.centre.cpu(), self.resolved),
            self.horizons.cpu().double(),
        )

    def configure_optimizers(self) -> None:
        return None

    def on_train_epoch_start(self) -> None:
        self._candidates: list[tuple[ModalEquations, Tensor]] = []
        self._refusals: list[InputError] = []

    def training_step(self, window: Float[Tensor, "time site"]) -> None:
        window, options = window.cpu().double(), self.hparams
        try:
            centre = window.mean(dim=0)
            if options["about"] == "steady" or self.kind == "invariant":
                centre = steady_state(self.system, centre)
            equations = ModalEquations(self.system, centre, self.resolved)
            horizons = torch.full_like(
                self.horizons.cpu(), torch.inf if self.kind == "standard_qsa" else 0.0
            )
            if self.kind in TUNED:
                chosen = {name: options[name] for name in ("longest", "cost", "minimum")}
                horizons = optimal_horizons(TUNED[self.kind], equations, window, **chosen)
            self._candidates.append((equations, horizons))
        except InputError as error:  # The order of the modes differs between windows.
            self._refusals.append(error)
        if self.trainer.is_last_batch:
            self._choose(self.trainer.datamodule.validation)  # type: ignore[attr-defined]

    def _choose(self, truth: xr.Dataset) -> None:
        if not self._candidates:
            raise self._refusals[0]
        manifolds = [self._manifold(*candidate) for candidate in self._candidates]
        # Each closure has its own projection of the noise, so noisy ones cannot share a run.
        groups = [[each] for each in manifolds] if self.system.stochastic else [manifolds]
        runs = (
            run
            for group in groups
            for run in run_like(group, truth, step=self.step, members=_SCREENED_MEMBERS)
        )
        distances = [distance(run, truth) for run in runs]
        if np.isinf(min(distances)):
            raise DivergenceError(
                f"All {len(distances)} candidate closures blew up. "
                "Resolve more modes, or take a smaller step."
            )
        equations, horizons = self._candidates[int(np.argmin(distances))]
        states = torch.tensor(truth["state"].values).flatten(0, 1)
        self.centre.copy_(equations.centre)
        self.horizons.copy_(horizons)
        self.starts.copy_(states[torch.linspace(0, len(states) - 1, _STORED_STARTS).long()])
        self.log("validation_loss", min(distances), batch_size=1)

    def _manifold(self, equations: ModalEquations, horizons: Tensor) -> Manifold:
        if self.kind == "invariant":
            return equations, InvariantManifold(equations, self.hparams["order"]).polynomial()
        return equations, TUNED.get(self.kind, QuasiStationary).forms(equations, horizons)
