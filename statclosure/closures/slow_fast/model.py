"""The slow-fast closure, BE-SLO, as a LightningModule."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from statclosure.analysis.climate import Climate
from statclosure.analysis.resonances import resonances
from statclosure.analysis.scores import defect
from statclosure.checks import as_count, as_positive, require_choice
from statclosure.closures.free_running import FreeRunningClosure
from statclosure.closures.slow_fast import regression, tuning
from statclosure.closures.slow_fast.balance import BalanceManifold
from statclosure.closures.slow_fast.oscillators import DrivenBalance, Oscillators
from statclosure.closures.slow_fast.target import Target, as_tolerances
from statclosure.data.trajectories.long_runs import as_run
from statclosure.data.trajectories.trajectory_data import TrajectoryData
from statclosure.devices import uncompiled
from statclosure.errors import InputError
from statclosure.report.verdict import Verdict, verdict
from statclosure.solvers.integration import integrate
from statclosure.systems.quadratic import require_quadratic_data
from statclosure.systems.system import SystemDescription

Names = Sequence[str | int] | None

_RESONANCE_MEMBERS = 4
# Below this defect, the residual is no wave but the balance's own small error.
_BALANCED = 0.01


class SlowFastClosure(FreeRunningClosure):
    """The balance equation, driven by stochastic oscillators. Make one with `from_data`.

    Args:
        system: the equations as plain values, which `from_data` supplies.
        step: that of the closure's solver; by default half the data's interval.
        memory: the longest lag of the autocorrelation to match; by default 320 intervals.
        slow: the slow variables y, by name or index; by default those whose names begin with y.
        divergence: the waves' variables x, likewise.
        height: their partners z, likewise.
        method: "statistics" tunes the oscillators to the slow flow; "regression" is the paper's.
        generations: the length of that search.
        bursts: whether one more oscillator, a slow one, scales all the waves.
        modulated: whether the waves' growth and frequency follow the slow flow.
        lobe: a slow variable that switches sign. The mean time between switches is then matched
            too.
        threshold: how far past zero it must go for a switch to count.
        tolerances: the error that counts as one in the search, for any of "std", "memory",
            "density", "sojourn" and "roughness".
        day: the time units in a day, for the report.
        seed: the source of the search and of its runs' noise.
    """

    family = "slow_fast"
    training_threads = None  # Each takes a candidate.
    advice_if_poor = (
        "Try model.method=statistics with more model.generations, longer runs (data.duration), "
        "or a smaller model.step."
    )

    coupling: Tensor
    saturation: Tensor
    noise: Tensor
    amplitude: Tensor
    spread: Tensor

    def __init__(
        self,
        system: SystemDescription,
        step: float,
        memory: float,
        *,
        slow: Names = None,
        divergence: Names = None,
        height: Names = None,
        method: str = "statistics",
        generations: int = 100,
        bursts: bool = True,
        modulated: bool = True,
        lobe: str | int | None = None,
        threshold: float = 0.2,
        tolerances: Mapping[str, float] | None = None,
        day: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(system)
        require_choice(method, ("statistics", "regression"), "method")
        self.balance = balance = BalanceManifold(self.system, slow, divergence, height)
        self.names = [(self.system.variables or range(self.system.size))[n] for n in balance.slow]
        if lobe is not None and lobe not in self.names:
            raise InputError(f"lobe must be one of the slow variables {self.names}, not {lobe!r}.")
        self.lobe = None if lobe is None else self.names.index(lobe)
        self.step, self.memory = as_positive(step, "step"), as_positive(memory, "memory")
        self.threshold = as_positive(threshold, "threshold")
        self.day = None if day is None else as_positive(day, "day")
        options = {
            "generations": as_count(generations, "generations", minimum=0),
            "seed": as_count(seed, "seed", minimum=0),
            "tolerances": as_tolerances(tolerances),
            "bursts": bool(bursts),
            "modulated": bool(modulated),
        }
        options |= {name: getattr(self, name) for name in ("step", "memory", "threshold", "day")}
        options |= {name: getattr(balance, name) for name in ("slow", "divergence", "height")}
        self.save_hyperparameters(
            {"system": system, "method": method, "lobe": lobe} | options, logger=False
        )
        # Complex numbers are kept as pairs, which a change of float type leaves whole.
        count = len(balance.height) + 1
        shapes = {
            "coupling": (count, count, 1 + len(self.names)),
            "saturation": (count,),
            "noise": (count, count),
            "amplitude": (count - 1,),
            "spread": (count - 1,),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(*shape, 2, dtype=torch.float64))

    @classmethod
    def from_data(
        cls,
        data: TrajectoryData,
        *,
        step: float | None = None,
        memory: float | None = None,
        **options: Any,
    ) -> Self:
        """Make an unfitted closure of the data's system.

        Args:
            data: the trajectories that it will be fitted to.
            step: that of the closure's solver; by default half the data's interval.
            memory: the longest lag of the autocorrelation to match; by default 320 intervals, and
                at most an eighth of a run.
            **options: the other arguments of the class.

        Returns:
            The model, for `statclosure.fit(model, data)`.
        """
        require_quadratic_data(data, cls.__name__)
        if not isinstance(data, TrajectoryData):
            raise InputError("A slow-fast closure is fitted on trajectories: use TrajectoryData.")
        memory = min(320 * data.interval, data.duration / 8) if memory is None else memory
        if data.duration < 8 * as_positive(memory, "memory"):
            raise InputError(f"A memory of {memory:g} needs runs of {8 * memory:g} or more.")
        step = data.interval / 2 if step is None else step
        return cls(data.system.describe(), step, memory, **options)

    @property
    def oscillators(self) -> Oscillators:
        parts = map(torch.view_as_complex, (self.coupling, self.saturation, self.noise))
        return Oscillators(*parts, self.amplitude)  # type: ignore[call-arg]

    @uncompiled
    def forward(
        self,
        start: Float[Tensor, "member site"],
        time: ArrayLike | Tensor,
        *,
        seed: int = 0,
        waves: bool = True,
    ) -> Float[Tensor, "member time slow"]:
        """Solve for the slow flow from your own states, in tensors.

        Args:
            start: full states, of shape (member, variable).
            time: increasing output times, of which the first is that of `start`.
            seed: the source of the oscillators' noise.
            waves: False leaves the oscillators out, and solves the balance equation alone.

        Returns:
            The slow variables, of shape (member, time, slow).
        """
        self.require_fitted()
        oscillators = self.oscillators if waves else self.oscillators.silent()
        return self._solve(oscillators, self._reduce(start.to(self.spread)), time, seed)

    def as_run(self, states: Tensor, time: np.ndarray) -> xr.Dataset:
        return as_run(states, time, self.system, self.names)

    def on_train_epoch_start(self) -> None:
        data = self.data
        self._truth = truth = torch.from_numpy(data.validation["state"].values)
        self._interval, self._sampling = data.interval, data.sampling
        some = truth[:_RESONANCE_MEMBERS]
        residual = torch.view_as_real(self.balance.residual(some))
        self.spread.copy_(2**0.5 * residual.std(dim=(0, 1)))
        self._family, self._sums = None, torch.zeros(())
        waves = some[..., self.balance.divergence]
        if defect(waves - residual[..., 0], waves) < _BALANCED:
            return
        lines = [resonances(x.numpy(), data.interval).dominant() for x in residual.unbind(-2)]
        if not any(each.imag for each in lines):
            raise InputError(
                "The residual of the balance does not oscillate, so oscillators cannot model it. "
                "Try a shorter data.interval, or another family."
            )
        slow = truth[..., self.balance.slow]
        self._target = self._target_of(data)
        index = self.hparams["modulated"] * _along_the_mean(slow.flatten(0, 1))
        amplitude = self.spread[:, 0].cpu().double()
        family = tuning.Family(amplitude, 0 * amplitude, 0.0, index, self.hparams["bursts"])
        self._family = tuning.first_guess(family, lines, self._distance)

    def take(self, window: Float[Tensor, "time site"], index: int) -> None:
        if self._family:
            residual = self._normalised(window).to("cpu", torch.complex128)
            frequency = self._family.frequency
            self._sums = self._sums + regression.products(residual, frequency, self._sampling)

    def conclude(self) -> None:
        if self._family:
            self._fit(self._family)
        self.keep_starts(self._truth.numpy())
        del self._truth

    def validated(self, data: TrajectoryData) -> tuple[float, Verdict]:
        runs = self.prediction_for(data.validation)["state"].values
        slow = data.validation["state"].values[..., self.balance.slow]
        climate = Climate(slow, lags=round(self.memory / data.interval))
        said = verdict(climate.errors(runs), self.advice_if_poor, climate.std_noise())
        return self._target_of(data).distance(runs), said

    def _target_of(self, data: TrajectoryData) -> Target:
        slow = torch.from_numpy(data.validation["state"].values)[..., self.balance.slow].numpy()
        lags = round(self.memory / data.interval)
        return Target(slow, lags, self.lobe, self.threshold, self.hparams["tolerances"])

    def _fit(self, family: tuning.Family) -> None:
        network = regression.regressed(self._sums, family.frequency, self._sampling)
        if self.hparams["method"] == "regression":
            fitted = self._rescaled(network)
        else:
            options = {name: self.hparams[name] for name in ("generations", "seed")}
            family = replace(family, network=network)
            _, fitted = tuning.search(
                family, self._distance, progress=self.shows_progress, **options
            )
        for name, value in fitted._asdict().items():
            getattr(self, name).copy_(torch.view_as_real(value) if value.is_complex() else value)

    def _rescaled(self, network: regression.Network) -> Oscillators:
        """With the residual's own standard deviation. As regressed, they blow the balance up."""
        count, amplitude = len(self.names), self.spread[:, 0].cpu().double()
        coupling = pad(network.coupling[..., None], (0, count))
        free = Oscillators.of_waves(coupling, *network[1:], amplitude)
        time = self._interval * np.arange(self._truth.shape[1] // 4)
        system, start = DrivenBalance(self.balance, free.silent()), self._reduce(self._truth[:, 0])
        real = integrate(system, start, time, self.step)[..., count : count + len(amplitude)]
        return free._replace(amplitude=free.amplitude / (2**0.5 * real.std(dim=(0, 1)))[:, None])

    def _distance(self, oscillators: Oscillators, seed: int, share: float) -> float:
        time = self._interval * np.arange(round(share * self._truth.shape[1]))
        start = self._reduce(self._truth[:, 0]).float()
        return self._target.distance(self._solve(oscillators, start, time, seed).cpu().numpy())

    def _solve(
        self, oscillators: Oscillators, start: Tensor, time: ArrayLike | Tensor, seed: int
    ) -> Tensor:
        system = self._compiled_alike(DrivenBalance(self.balance, oscillators))
        return integrate(system, start, time, self.step, seed=seed)[..., : len(self.names)]

    def _normalised(self, states: Tensor) -> Tensor:
        residual = torch.view_as_real(self.balance.residual(states))
        return torch.view_as_complex(residual / self.spread.to(residual).clamp_min(1e-30))

    def _reduce(self, states: Tensor) -> Tensor:
        """The oscillators start from the true residual, and ζ between a burst and a lull."""
        fast = self._normalised(states)
        real, imaginary = pad(fast.real, (0, 1)), pad(fast.imag, (0, 1), value=1.0)
        return torch.cat([states[..., self.balance.slow], real, imaginary], dim=-1)


def _along_the_mean(slow: Float[Tensor, "sample slow"]) -> Float[Tensor, " 1+slow"]:
    """The standardised anomaly along the mean flow, which shares every symmetry of the climate."""
    mean = slow.mean(dim=0)
    return torch.cat([-(mean @ mean)[None], mean]) / (slow @ mean).std()
