"""The emulator's answer to a question, as tensors and as labelled Datasets."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from statclosure.checks import as_numbers, require_choice, require_memory
from statclosure.closures.response.emulator.distribution import Climate
from statclosure.closures.response.emulator.questions import as_question
from statclosure.closures.response.emulator.setting import Setting
from statclosure.closures.response.emulator.surrogate import Path, Surrogate
from statclosure.closures.response.emulator.variability import settings_of
from statclosure.closures.response.limits import warn_if_outside
from statclosure.closures.response.rollout import Sampler
from statclosure.data.runs.summaries import described
from statclosure.errors import InputError

_DIMS = ("scenario", "time")


class Answer:
    """Without `shaped` it is faster, and gives no quantiles, chances or runs."""

    def __init__(
        self, surrogate: Surrogate, setting: Setting, time: Any, controls: Any, shaped: bool = False
    ) -> None:
        if not len(surrogate.blend):
            raise InputError("This emulator is not fitted yet. Call statclosure.fit(model, runs).")
        question = as_question(time, controls, setting.controls, setting.clock)
        self.surrogate, self.setting, self.question = surrogate, setting, question
        self._require_room(6, "A prediction")
        like, clock = surrogate.scale, setting.clock
        self.inputs = [x.to(like) for x in setting.inputs(question.now, question.drive)]
        self.step_seasons = like.new_tensor(clock.seasons(question.steps))
        self.seasons = torch.from_numpy(clock.seasons(question.time)).to(like.device)
        self.sampler = Sampler(question.steps[0], question.time, clock.step)
        self.steps = surrogate(*self.inputs, self.step_seasons, shaped)
        self.path = Path(*map(self.sampled, self.steps))

    def sampled(self, values: Tensor) -> Tensor:
        """From the model's steps to the times that were asked for."""
        stencil = self.sampler.stencil.clip(max=values.shape[1] - 1)
        if stencil.shape[1] == 1:
            return values if len(stencil) == values.shape[1] else values[:, stencil[:, 0]]
        return (values[:, stencil] * values.new_tensor(self.sampler.weights)[..., None]).sum(dim=2)

    def moments(self, channels: Tensor | None = None) -> dict[str, tuple[Tensor, Tensor]]:
        """Each output's mean and variance, over (scenario, time, cell)."""
        parts = (self.path.channels if channels is None else channels).split(
            self.surrogate.widths, -1
        )
        named = zip(self.setting.outputs, self.surrogate.moments, parts, strict=True)
        return {name: moments(part, self.seasons) for name, moments, part in named}

    def tensors(self) -> dict[str, Tensor]:
        tensors = {}
        for name, pair in self.moments().items():
            for statistic, cells in zip(("mean", "variance"), pair, strict=True):
                field = self.setting.outputs[name].grid.filled(cells).to(self.surrogate.scale)
                tensors[f"{name}_{statistic}"] = field[0] if self.question.labels is None else field
        return tensors

    def statistics(self, quantiles: Any = (), above: Mapping[str, Any] | None = None) -> xr.Dataset:
        self._warn_if_outside()
        levels, thresholds = _as_levels(quantiles), self._thresholds(above)
        self._require_room(6 + 4 * len(levels), "A prediction")
        squared = self.path.squared_errors.clamp_min(0).split(self.surrogate.widths, dim=-1)
        variables, shape = dict[str, xr.DataArray](), self.path.channels.shape[:2]
        for index, (name, (mean, variance)) in enumerate(self.moments().items()):
            moments, distribution = (
                self.surrogate.moments[index],
                self.surrogate.distributions[index],
            )
            errors = moments.errors(squared[index], self.path.activity.clamp_min(0), self.seasons)
            parts = {"mean": mean, "variance": variance}
            parts |= dict(zip(("mean_error", "variance_error"), errors, strict=True))
            if len(levels):
                scores = torch.special.ndtri(mean.new_tensor(levels))
                found = distribution.quantiles(self._climate(mean, variance), scores)
                parts["quantile"] = found.mT.unflatten(0, shape)
            if name in thresholds:
                scores = distribution.scores(
                    self._climate(mean, variance), thresholds[name].to(mean)
                )
                parts["above"] = torch.special.ndtr(-scores[..., 0]).unflatten(0, shape)
            variables |= {f"{name}_{k}": self.labelled(name, k, x) for k, x in parts.items()}
        result = self.dataset(variables)
        return result.assign_coords(quantile=levels) if len(levels) else result

    def runs(self, members: int, seed: int) -> xr.Dataset:
        self._warn_if_outside()
        self._require_room(8 * members, f"{members:,} members")
        variability, steps = self.surrogate.variability, self.question.steps
        # A time between two steps takes the nearer one's departure, so that it keeps its spread.
        nearest = np.rint((self.question.time - steps[0]) / self.setting.clock.step).astype(int)
        seasons, paths = self.setting.clock.seasons(steps), list[Tensor]()
        for response in self.surrogate.shaping(self.steps.components).cpu().numpy():
            random = np.random.default_rng([seed, len(paths)])
            paths.append(variability(settings_of(seasons, response), members, random)[:, nearest])
        moments = torch.stack(paths).mT  # (scenario, time, member)
        libraries = variability.scores.split(
            [len(x.grid.area) for x in self.setting.outputs.values()], -1
        )
        variables = {}
        for (name, pair), distribution, library in zip(
            self.moments().items(), self.surrogate.distributions, libraries, strict=True
        ):
            values = distribution.quantiles(self._climate(*pair), library[moments].flatten(0, 1).mT)
            values = values.unflatten(0, moments.shape[:2]).permute(0, 3, 1, 2)
            grid, notes = self.setting.outputs[name]
            variables[name] = grid.field(values, ("scenario", "member", "time")).assign_attrs(notes)
        return self.dataset(variables)

    def labelled(self, name: str, statistic: str, cells: Tensor) -> xr.DataArray:
        grid, notes = self.setting.outputs[name]
        field = grid.field(cells, (*_DIMS, "quantile") if statistic == "quantile" else _DIMS)
        return field.assign_attrs(described(name, notes, statistic))

    def _warn_if_outside(self) -> None:
        setting, columns = self.setting, self.question.now.detach().unbind(-1)
        for name, values, ends in zip(setting.controls, columns, setting.ranges, strict=True):
            warn_if_outside(name, values, ends)

    def dataset(self, variables: dict[str, Any]) -> xr.Dataset:
        """The variables beside the controls, with a scenario axis only if the question had one."""
        question, unit = self.question, self.setting.clock.unit
        columns = question.now.detach().numpy().transpose(2, 0, 1)
        for name, values in zip(self.setting.controls, columns, strict=True):
            if not np.array_equal(question.steps, question.time):
                values = np.stack([np.interp(question.time, question.steps, x) for x in values])
            variables[name] = _DIMS, values.copy(), {"long_name": f"the control {name}"}
        notes = {"units": unit} if unit and question.given_time.dtype.kind in "fiu" else {}
        title = {"title": f"Emulated response of {self.setting.subject}"}
        result = xr.Dataset(variables, {"time": ("time", question.given_time.copy(), notes)}, title)
        if question.labels is None:
            return result.isel(scenario=0)
        return result.assign_coords(scenario=question.labels.copy())

    def _climate(self, mean: Tensor, variance: Tensor) -> Climate:
        terms = self.surrogate.summary(self.path.components)
        return Climate(*(each.flatten(0, 1) for each in (mean, variance, terms)))

    def _thresholds(self, above: Any) -> dict[str, Tensor]:
        """Each of shape (cell, 1)."""
        if not isinstance(above, Mapping | None):
            example = next(iter(self.setting.outputs))
            raise InputError(f"above gives a threshold by output, as {{'{example}': 2.0}} does.")
        thresholds = {}
        for name, given in (above or {}).items():
            require_choice(name, self.setting.outputs, "output")
            grid = self.setting.outputs[name].grid
            if isinstance(given, xr.DataArray) and given.ndim:
                given = grid.aligned(given.rename(name).expand_dims("time"))[0]
            if np.shape(given) not in ((), grid.is_valid.shape):
                raise InputError(
                    f"The threshold of {name} must be one number, or one for each of its cells."
                )
            cells = np.broadcast_to(given, grid.is_valid.shape)[grid.is_valid.numpy()]
            thresholds[name] = torch.tensor(as_numbers(cells, f"The threshold of {name}")).reshape(
                -1, 1
            )
        return thresholds

    def _require_room(self, copies: int, what: str) -> None:
        cells = sum(each.grid.is_valid.numel() for each in self.setting.outputs.values())
        count, times = len(self.question.now), len(self.question.time)
        request = f"{what} for {count:,} scenario(s) at {times:,} times"
        steps = 32 * len(self.question.steps) * sum(self.surrogate.widths)
        require_memory(count * (8 * copies * times * cells + steps), request)


def _as_levels(quantiles: Sequence[float]) -> np.ndarray:
    levels = np.atleast_1d(as_numbers(quantiles, "quantiles"))
    if levels.ndim > 1 or ((levels <= 0) | (levels >= 1)).any():
        raise InputError(
            f"quantiles must lie between 0 and 1, as [0.05, 0.95] do, not {quantiles}."
        )
    return levels
