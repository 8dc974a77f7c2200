"""What all response models share: scenarios in, labelled responses out."""

from collections.abc import Sequence
from typing import Any, NotRequired, Self, TypedDict

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from statclosure.analysis.bases import project
from statclosure.checks import as_count, as_positive, as_times, require_memory
from statclosure.closures.closure import Closure
from statclosure.closures.response import limits, selection
from statclosure.closures.response.equations import ReducedEquations
from statclosure.closures.response.labelling import Response, labelled
from statclosure.closures.response.rollout import Sampler, Trace
from statclosure.data.response.equilibrium import Equilibrium
from statclosure.data.response.equilibrium_sample import EquilibriumSample
from statclosure.data.response.response_module import ResponseModule
from statclosure.data.response.scenarios import Input, Scenarios, as_scenarios, scenarios_of
from statclosure.devices import Device, for_float64, parts, sent, uncompiled
from statclosure.errors import InputError
from statclosure.solvers.divergence import divergence
from statclosure.systems import QuadraticSystem, Schedule
from statclosure.systems.descriptions import from_description
from statclosure.systems.quadratic import require_quadratic_data
from statclosure.systems.system import SystemDescription

# A response of this many standard deviations has blown up, even if it is still finite.
_RUNAWAY = 1e6


class Setting(TypedDict):
    """What a response model takes from its data, as plain values."""

    system: SystemDescription
    equilibrium: dict[str, Any]  # as `Equilibrium.describe` does
    solver: dict[str, float]  # the step and the spin-up
    training_range: limits.Ranges
    harmonics: NotRequired[list[int]]  # mean modes that respond, but that no scenario drives
    important: NotRequired[list[int]]  # the variables that matter, if not all do


class ResponseModel(Closure):
    """A model of how a system's statistics respond. Make one with `from_data`.

    Args:
        setting: the system, its equilibrium, how to simulate it, and the training range.
        modes: the modes whose fluctuations are resolved; by default the most energetic.
        mean_modes: the resolved modes of the mean; by default those that the data drive, and on a
            ring the harmonics that these excite.
        step: the model's own time step; by default the interval of the data.
    """

    system: QuadraticSystem
    # The time, after the start, for which the model needs Monte Carlo.
    history_time = 0.0
    predicts_harmonics = False

    def __init__(
        self, setting: Setting, modes: Sequence[int], mean_modes: Sequence[int], step: float
    ) -> None:
        super().__init__()
        self.setting, self.step = setting, as_positive(step, "step")
        self.modes, self.mean_modes = _as_modes(modes, "modes"), _as_modes(mean_modes, "mean_modes")
        self.equilibrium = Equilibrium.from_description(setting["equilibrium"])
        # The others are carried on a guessed variance, and are neither fitted nor predicted.
        self.known_modes = [mode for mode in self.modes if mode in self.equilibrium.known_modes]
        self.driven_modes = [x for x in self.mean_modes if x not in setting.get("harmonics", ())]
        self.important = setting.get("important", [])
        # Not a submodule: it stays in float64 on the CPU, and out of the weights.
        self.__dict__["system"] = from_description(setting["system"])
        self.equations = ReducedEquations(
            self.system, self.equilibrium, self.mean_modes, self.modes, self.step
        )

    @classmethod
    def from_data(
        cls,
        data: ResponseModule,
        *,
        modes: Sequence[int] | None = None,
        mean_modes: Sequence[int] | None = None,
        step: float | None = None,
        **options: Any,
    ) -> Self:
        """Make an untrained model for the system and the equilibrium of some data.

        Args:
            data: a `ResponseData` or `ResponseFiles`.
            modes: the wavenumbers or EOFs whose variances are predicted; by default the most
                energetic.
            mean_modes: those in which the mean may change; by default those that the data force.
            step: the model's time step; by default the interval of the data.
            **options: the other arguments of the class.

        Returns:
            The model, for `statclosure.fit(model, data)`.
        """
        require_quadratic_data(data, cls.__name__)
        training, equilibrium = data.split("training"), data.equilibrium
        setting: Setting = {
            "system": data.system.describe(),
            "equilibrium": equilibrium.describe(),
            "solver": data.solver,
            "training_range": limits.training_ranges(
                training, by_site=not equilibrium.basis.is_fourier
            ),
        }
        if data.important:
            setting["important"] = data.important
        if mean_modes is None:
            mean_modes = selection.usual_mean_modes(data)
            if cls.predicts_harmonics and (harmonics := selection.harmonics(data, mean_modes)):
                setting["harmonics"], mean_modes = harmonics, [*mean_modes, *harmonics]
        model = cls(
            setting,
            selection.usual_modes(data) if modes is None else modes,
            mean_modes,
            float(f"{np.median(np.diff(training['time'])):.6g}") if step is None else step,
            **options,
        )
        model.check_data(data)
        return model

    def check_data(self, data: ResponseModule) -> None:
        self.require_resolved(scenarios_of(data.statistics, data.system)[0])

    def draw_sample(self, members: int, seed: int) -> EquilibriumSample:
        """States of the full system at equilibrium, for Monte Carlo."""
        solver = self.setting["solver"]
        return EquilibriumSample.draw(self.system, self.equilibrium, members, **solver, seed=seed)

    @uncompiled
    def forward(
        self,
        time: ArrayLike,
        forcing: Input | None = None,
        damping: Input | None = None,
        mean_scale: Input = 1.0,
        variance_scale: Input = 1.0,
        *,
        members: int | None = None,
        seed: int = 0,
    ) -> Response:
        """`predict` in tensors, with gradients.

        Args:
            time: increasing output times.
            forcing: as for `predict`, or a tensor.
            damping: as for `predict`, or a tensor.
            mean_scale: the initial mean over the equilibrium's.
            variance_scale: the initial variance over the equilibrium's.
            members: if given, the size of an ensemble of fluctuations.
            seed: the source of its noise.

        Returns:
            A named tuple of `mean`, `variance`, `energy` and `fluctuation`, shaped as in `predict`.
        """
        time = as_times(time)
        scenarios = as_scenarios(self.system, time, forcing, damping, mean_scale, variance_scale)
        self.require_resolved(scenarios)
        self._size(scenarios, time, members)
        response = self._respond(scenarios, time, members, seed)
        if scenarios.labels is None:
            return Response(*(part[0] for part in response if part is not None))
        return response

    def predict(
        self,
        time: ArrayLike,
        forcing: Input | None = None,
        damping: Input | None = None,
        mean_scale: Input = 1.0,
        variance_scale: Input = 1.0,
        *,
        members: int | None = None,
        seed: int = 0,
        device: Device = None,
    ) -> xr.Dataset:
        """Predict the mean, the variance of each mode and the energy at the given times.

        The system leaves its equilibrium at t=0, or at the first time of a forcing or damping that
        varies in time.

        Args:
            time: increasing output times. They do not affect the model's step.
            forcing: the total, by default that of the equilibrium: a number, an array, or a
                DataArray over any of ("scenario", "time", "site"), linear between its times.
            damping: the total, in the same forms.
            mean_scale: the initial mean over the equilibrium's: a number, or one for each scenario.
            variance_scale: the initial variance over the equilibrium's, in the same forms.
            members: if given, the size of an ensemble of fluctuations to return too.
            seed: the source of that ensemble's noise, which all scenarios share.
            device: where to compute; by default where the model is.

        Returns:
            `mean` over ([scenario,] time, site), `variance` over ([scenario,] time, mode) and
            `energy`, each with its standard error, such as `mean_error`. With `members`, also
            `fluctuation` over ([scenario,] member, time, site).

        Example:
            >>> response = statclosure.load("l96_homogeneous").predict([0, 5], forcing=8.5)
            >>> [round(x, 1) for x in response["mean"].sel(site=0).values.tolist()]
            [2.3, 2.4]
        """
        time = as_times(time)
        scenarios = as_scenarios(self.system, time, forcing, damping, mean_scale, variance_scale)
        return self.on(device).respond_to(scenarios, time, members, seed)

    def trace(
        self,
        scenarios: Scenarios,
        drive: Tensor,
        sample: Sampler,
        members: int | None = None,
        seed: int = 0,
    ) -> Trace:
        """The response in reduced variables: all that a kind of model must supply."""
        raise NotImplementedError

    def respond_to(
        self,
        scenarios: Scenarios,
        time: NDArray[np.float64],
        members: int | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """`predict`, for scenarios that are already read."""
        with torch.inference_mode():
            self.require_resolved(scenarios)
            limits.warn_outside(self.setting["training_range"], scenarios)
            size = self._size(scenarios, time, members)
            # Scenarios share their noise, so the parts give what the whole would.
            pieces = [
                self._respond(scenarios[part], time, members, seed).on_host()
                for part in parts(len(scenarios), size, self.device)
            ]
            values = {name: np.concatenate([x[name] for x in pieces]) for name in pieces[0]}
            values |= self.errors(scenarios, time)
        return labelled(values, scenarios, time, self.system, self.equilibrium, self.modes)

    def errors(self, scenarios: Scenarios, time: NDArray[np.float64]) -> dict[str, np.ndarray]:
        """The standard error of each quantity, if the model knows them."""
        return {}

    def _size(self, scenarios: Scenarios, time: NDArray[np.float64], members: int | None) -> float:
        """The bytes that a scenario needs. A request that the host cannot hold is refused."""
        members = 0 if members is None else as_count(members, "members")
        steps = (time[-1] - scenarios.start) / self.step
        per_time = (self.system.size + 4 * len(self.modes)) * (3 + members)
        per_step = len(self.equations.drive_rate) + scenarios.forcing.values.shape[-1]
        size = 8 * len(time) * per_time + 100 * steps * per_step
        request = f"A prediction of {len(scenarios):,} scenario(s) at {len(time):,} times"
        require_memory(
            len(scenarios) * size, request + (f" with {members:,} members" if members else "")
        )
        return size

    def _respond(
        self, scenarios: Scenarios, time: NDArray[np.float64], members: int | None, seed: int
    ) -> Response:
        equations = self.equations
        members = None if members is None else as_count(members, "members")
        if members and (not self.modes or self.modes != self.known_modes):
            raise InputError(
                "This model has no ensemble: its data lacked the variances of its modes."
            )
        sample = Sampler(scenarios.start, time, self.step)
        drive = self.drive(scenarios, sample.steps)
        mean_energy, variance, fluctuation = self.trace(scenarios, drive, sample, members, seed)
        failed = ~(torch.cat([mean_energy, variance], dim=-1).abs().amax(dim=-1) < _RUNAWAY)
        if failed.any():
            advice = "The closure is unstable this far from what it was trained on."
            raise divergence(failed, time, advice=advice, noun="scenario")
        if fluctuation is not None:
            fluctuation = fluctuation.transpose(1, 2) @ equations.fluctuation_patterns
        return self.in_own_units(mean_energy, variance)._replace(fluctuation=fluctuation)

    def in_own_units(self, mean_energy: Tensor, variance: Tensor) -> Response:
        equations = self.equations
        return Response(
            equations.equilibrium_mean + mean_energy[..., :-1] @ equations.mean_patterns,
            equations.equilibrium_variance * (1 + variance),
            self.equilibrium.energy + mean_energy[..., -1] * equations.energy_unit,
        )

    def require_resolved(self, scenarios: Scenarios) -> None:
        equations, (forcing, damping) = self.equations, self._changes(scenarios)
        scale = sent(scenarios.mean_scale, self.device)
        shift = (scale[:, None, None] - 1) * equations.equilibrium_mean
        kind = "wavenumbers" if self.equilibrium.basis.is_fourier else "EOFs"
        resolved = f"Its mean_modes are the {kind} {self.mean_modes}."
        if self.driven_modes != self.mean_modes:
            resolved = f"It was trained with changes in the {kind} {self.driven_modes} alone."
        if equations.is_uniform:
            resolved = (
                "It is homogeneous; waves need data.design.wavenumbers, as in l96_inhomogeneous."
            )
        driven, dampings = self.driven_patterns, equations.damping_patterns
        limits.require_resolved(forcing.values, driven, "forcing", resolved)
        limits.require_resolved(shift, equations.mean_patterns, "The scaled mean", resolved)
        resolved = resolved if self.equilibrium.basis.is_fourier else "It must change uniformly."
        dampings = driven if self.equilibrium.basis.is_fourier else dampings
        limits.require_resolved(damping.values, dampings, "damping", resolved)

    @property
    def driven_patterns(self) -> Float[Tensor, "pattern site"]:
        """The mean patterns along which the forcing may change."""
        if self.driven_modes == self.mean_modes:
            return self.equations.mean_patterns
        mode_of = self.equilibrium.basis.select(self.mean_modes).mode_of
        return self.equations.mean_patterns[np.flatnonzero(np.isin(mode_of, self.driven_modes))]

    def _changes(self, scenarios: Scenarios) -> list[Schedule]:
        """The forcing and the damping, less the system's own."""
        changes, device = [], for_float64(self.device)
        for given, own in zip(
            (scenarios.forcing, scenarios.damping), self.system.drivers(), strict=True
        ):
            own = own[:1] if (own == own[0]).all() else own
            changes.append(Schedule(given.time, given.values.to(device) - own.to(device)))
        return changes

    def drive(self, scenarios: Scenarios, steps: int) -> Float[Tensor, "batch step drive"]:
        edges = scenarios.start + self.step * torch.arange(steps + 1, dtype=torch.float64)
        forcing, damping = self._changes(scenarios)
        # There are fewer modes to average than sites.
        by_mode = self.equations.projected(forcing.values, damping.values)
        schedules = map(Schedule, (forcing.time, damping.time), by_mode)
        return self.equations.to_drive(*(each.averages(edges) for each in schedules))

    def _reduce_members(self, fluctuation: Tensor) -> Tensor:
        return project(fluctuation.to(self.dtype), self.equations.fluctuation_patterns)


def _as_modes(modes: Any, name: str) -> list[int]:
    return sorted({as_count(mode, name, minimum=0) for mode in np.ravel(modes).tolist()})
