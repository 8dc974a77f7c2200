"""The exported step of the emulator: the mean and variance of each output."""

import torch
from torch import Tensor

from statclosure.closures.one_step import Named, OneStep, built_in_step
from statclosure.closures.response.emulator.model import ResponseEmulator
from statclosure.closures.response.emulator.surrogate import Surrogate
from statclosure.data.runs.summaries import described
from statclosure.data.series.encoder import seasonal_waves
from statclosure.errors import InputError

_STATISTICS = ("mean", "variance")


@built_in_step.register
def emulator_step(model: ResponseEmulator) -> OneStep:
    """Controls belong to the same time as the outputs: the step's end, or the mean over it."""
    surrogate, setting, clock = model.surrogate, model.setting, model.setting.clock
    if not len(surrogate.blend):
        raise InputError("This emulator is not fitted yet. Call statclosure.fit(model, runs).")
    rest, units = torch.tensor(list(setting.controls.values())), torch.tensor(setting.units)
    fading, intake = surrogate.memory.transition()
    chosen = surrogate.blend.any(dim=1).nonzero()[:, 0]
    year, harmonics = clock.period / clock.step or 1.0, len(surrogate.memory.offsets) // 2

    def advance(state: Named, controls: Named, _: Tensor) -> tuple[Named, Named]:
        drive = now = (torch.cat(list(controls.values()), dim=1) - rest) / units
        # Whole steps are counted, since fractions of a year would gather rounding errors.
        following = {"step_of_year": (state["step_of_year"] + 1) % year}
        # A mean over a step has the time of that step's start.
        seasons = seasonal_waves(
            (state if clock.averaged else following)["step_of_year"] / year, harmonics
        )
        if not clock.averaged:  # A control is linear from its last value, if it has had one.
            drive = now + state["has_begun"] * (state["features"][..., 0] - now) / 2
            following["has_begun"] = torch.ones_like(state["has_begun"])
        features = state["features"] @ fading + torch.stack([now, drive], dim=-1) @ intake
        following["features"] = features
        channels = surrogate.variants(features[:, None], seasons)[:, 0, 0]
        if len(chosen):
            nonlinear, following["modes"] = _networks(surrogate, chosen, state["modes"], now, drive)
            channels = channels + nonlinear
        outputs, parts = {}, channels.split(surrogate.widths, dim=-1)
        for name, moments, part in zip(setting.outputs, surrogate.moments, parts, strict=True):
            for statistic, cells in zip(_STATISTICS, moments(part, seasons[:, 0]), strict=True):
                outputs[f"{name}_{statistic}"] = setting.outputs[name].grid.filled(cells)
        return following, outputs

    start = {"features": torch.zeros(len(rest), len(fading)), "step_of_year": torch.zeros(1)}
    if len(chosen):
        start["modes"] = torch.zeros_like(surrogate.residual.mask[chosen, 0])
    if not clock.averaged:
        start["has_begun"] = torch.zeros(1)
    notes = {
        f"{name}_{statistic}": described(name, own, statistic) | grid.axes
        for name, (grid, own) in setting.outputs.items()
        for statistic in _STATISTICS
    }
    return OneStep(advance, start, clock.step, setting.controls, notes=notes)


def _networks(
    surrogate: Surrogate, chosen: Tensor, modes: Tensor, now: Tensor, drive: Tensor
) -> tuple[Tensor, Tensor]:
    """What the chosen networks add to the channels, and their next modes."""
    now, drive = (each[:, None].expand(len(chosen), -1, -1, -1) for each in (now, drive))
    outputs, modes = surrogate.residual.run(now, drive, chosen, modes.transpose(0, 1))
    shares = surrogate.blend[chosen, None] * surrogate.scale
    return (shares * outputs[:, :, 0]).sum(dim=0), modes.transpose(0, 1)
