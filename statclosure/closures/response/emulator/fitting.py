"""All of a fit but the gradient steps: the linear part, the choice of networks, the error bars."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from statclosure.analysis.scores import is_surely_less
from statclosure.closures.response.emulator.design import Design
from statclosure.closures.response.emulator.error_bars import activity
from statclosure.closures.response.emulator.memory import usual_rates
from statclosure.closures.response.emulator.memory_fit import Solution
from statclosure.closures.response.emulator.rows import Rows
from statclosure.closures.response.emulator.spread_fit import fit_spread
from statclosure.closures.response.emulator.surrogate import FOLDS, Surrogate
from statclosure.closures.response.emulator.targets import OutputFit
from statclosure.closures.response.loss import relative_entropy
from statclosure.data.runs.ensembles import Scenario
from statclosure.data.runs.response_runs import ResponseRuns

_BATCH = 8


class Fit:
    """Begins with the linear memory alone. After the networks' training, `finish` ends it."""

    finished_at: int | None = None  # the update

    def __init__(
        self,
        surrogate: Surrogate,
        runs: ResponseRuns,
        units: np.ndarray,
        inputs: Callable[[Scenario], tuple[Tensor, Tensor]],
        may_bend: bool,
    ) -> None:
        self.surrogate, self.rows = surrogate, (rows := Rows(runs))
        like, memory = surrogate.residual.mask, surrogate.memory
        self.now, self.drive = (
            rows.padded(torch.cat(each).cpu().numpy()).to(like)
            for each in zip(*map(inputs, rows.scenarios), strict=True)
        )
        rates = usual_rates(max(rows.lengths))
        for each in memory, surrogate.linear_response:
            each.keep(like.dtype, rates=np.c_[rates.real, rates.imag])
        features = rows.flat(memory.features(self.now, self.drive))
        self.design = Design(rows, features, memory.slow, units)
        self.outputs = [OutputFit(rows, name) for name in runs.outputs]
        linear = [each.solve_linearly(self.design, may_bend) for each in self.outputs]
        self.linear_weights, self.linear_fit = map(np.hstack, zip(*linear, strict=True))
        self.closed_form = self._solved(0 * self.linear_fit)
        self.is_taught = np.concatenate([each.is_taught() for each in self.outputs])
        scale = np.sqrt(_average(self.values**2, self.weights)) + 1e-12
        surrogate.keep(like.dtype, scale=scale, blend=np.empty(0))
        self.truth, self.counts = (rows.padded(x).to(like) for x in (self.values, self.weights))
        self.is_mean = torch.cat([torch.arange(x) < x // 2 for x in surrogate.widths]).to(
            like.device
        )
        self.attention = like.new_tensor(self.is_taught * self._signal_shares())
        fold = torch.arange(len(rows.scenarios)) % FOLDS
        self.is_left_out = fold == torch.arange(len(like))[:, None] % FOLDS  # (network, scenario)

    def _gather_targets(self) -> None:
        self.targets = [target for each in self.outputs for target in each.targets]
        self.values = np.hstack([each.values for each in self.targets])
        self.weights = np.hstack(
            [np.broadcast_to(x.weights[:, None], x.values.shape) for x in self.targets]
        )

    def _signal_shares(self) -> np.ndarray:
        """A channel that is all sampling noise would only teach the networks that noise."""
        noise = np.hstack([each.noise() for each in self.outputs])
        total = (self.weights * self.values**2).sum(axis=0)
        return (1 - (noise * (self.weights > 0)).sum(axis=0) / (total + 1e-300)).clip(0)

    def training_batch(self, generator: torch.Generator) -> Tensor:
        """For each network, some scenarios of its own."""
        size = min(_BATCH, int((~self.is_left_out).sum(dim=1).min()))
        return torch.multinomial((~self.is_left_out).float(), size, generator=generator)

    def validation_batch(self) -> Tensor:
        count = min(_BATCH, int(self.is_left_out.sum(dim=1).min()))
        return torch.stack([each.nonzero()[:count, 0] for each in self.is_left_out])

    def losses(self, batch: Tensor) -> Tensor:
        """The information loss of whole rollouts, for each network and channel, for one member."""
        residual, counts = self.surrogate.residual, self.counts[batch]
        outputs = residual(self.now[batch], self.drive[batch]) + residual.offset[:, None]
        misses = outputs * self.surrogate.scale - self.truth[batch]
        entropy = torch.where(self.is_mean, *relative_entropy(misses, misses))
        return (counts * entropy).sum(dim=(1, 2)) / counts.sum(dim=(1, 2)).clamp_min(1)

    def loss_of(self, predicted: np.ndarray) -> float:
        misses = torch.from_numpy(self.values - predicted)
        entropy = torch.where(self.is_mean.cpu(), *relative_entropy(misses, misses))
        return float(_average(entropy.numpy(), self.weights).sum())

    @torch.no_grad()
    def finish(self, *, with_networks: bool) -> None:
        surrogate, rows, dtype = self.surrogate, self.rows, self.now.dtype
        blend = np.zeros((len(self.is_left_out), len(self.is_taught)))
        chosen, explained = self.closed_form, np.zeros_like(self.values)
        if with_networks:
            shares, explained = self._blended()
            both = self._solved(explained)
            misfits = [
                self._misfits(x) for x in (both.left_out + explained, self.closed_form.left_out)
            ]
            helps = np.array([is_surely_less(*x) for x in zip(*misfits, strict=True)])
            blend, explained = (
                shares[:, None] * (helps := helps & self.is_taught),
                explained * helps,
            )
            chosen = self._solved(explained)
        surrogate.keep(dtype, blend=blend)
        surrogate.memory.keep(dtype, **self.design.unpacked(chosen.weights))
        surrogate.linear_response.keep(dtype, **self.design.unpacked(self.linear_weights[:, None]))
        self._keep_curvature(chosen.weights[-1])
        for output, moments in zip(self.outputs, surrogate.moments, strict=True):
            output.keep_in(moments, self._slow_activity())
        nonlinear, spread = np.zeros((2, *self.values.shape))
        if blend.any():
            nonlinear, spread = map(rows.flat, surrogate.nonlinear(self.now, self.drive))
        self.left_out = chosen.left_out + explained
        surrogate.keep(dtype, loss=np.array(self.loss_of(self.left_out)))
        self._learn_error_bars(chosen, nonlinear, spread)
        self._learn_baselines()
        slow = self.design.features[..., : self.design.slow].reshape(len(rows), -1)
        fit_spread(surrogate, self.outputs, chosen.fitted + nonlinear, self.left_out, slow)

    def _keep_curvature(self, weights: np.ndarray) -> None:
        designs, widths = [each.design for each in self.outputs], self.surrogate.widths
        none = np.zeros_like(self.design.features[0, :, : self.design.slow])
        index = np.stack([none if x.index is None else x.index for x in designs], axis=-1)
        values = np.pad(np.stack([x.index_values() for x in designs], axis=-1), [(0, 1), (0, 0)])
        ends = np.stack([values.min(axis=0), values.max(axis=0)])
        index, ends = (each.repeat(widths, axis=-1) for each in (index, ends))
        self.surrogate.curvature.keep(self.now.dtype, index=index, ends=ends, weights=weights)

    def _solved(self, explained: np.ndarray) -> Solution:
        pairs = zip(self.outputs, self._by_output(explained), strict=True)
        solutions = [x for each, part in pairs for x in each.solve(part)]
        self._gather_targets()
        return _joined(solutions)

    def _blended(self) -> tuple[np.ndarray, np.ndarray]:
        """The networks' shares, and each row as those predict it that did not see its scenario.

        All kinds of network take part that are not surely worse than another.
        """
        residual, kinds = self.surrogate.residual, len(self.is_left_out) // FOLDS
        outputs = self.truth.new_zeros(kinds, *self.truth.shape)
        for fold in range(FOLDS):
            networks = torch.arange(fold, kinds * FOLDS, FOLDS)
            for batch in self.is_left_out[fold].nonzero()[:, 0].split(4 * _BATCH):
                inputs = (each[batch].expand(kinds, -1, -1, -1) for each in (self.now, self.drive))
                outputs[:, batch] = residual(*inputs, networks) + residual.offset[networks, None]
        predictions = [self.rows.flat(each * self.surrogate.scale) for each in outputs]
        misfits = np.array([self._misfits(each) for each in predictions])
        least = misfits.sum(axis=-1).min(axis=0) + 1e-300
        scores = np.einsum("kcs,c->ks", misfits, self.attention.cpu().numpy() / least)
        is_kept = [not any(is_surely_less(other, each) for other in scores) for each in scores]
        shares = np.array(is_kept) / sum(is_kept)
        offsets = (residual.offset[:, 0] * self.surrogate.scale).cpu().numpy()
        offset = np.tensordot(shares, offsets.reshape(kinds, FOLDS, -1), 1).mean(axis=0)
        return shares.repeat(FOLDS) / FOLDS, np.tensordot(shares, predictions, 1) - offset

    def _misfits(self, predicted: np.ndarray) -> np.ndarray:
        """Weighted squared errors, by channel and scenario."""
        squares = self.weights * (predicted - self.values) ** 2
        return np.add.reduceat(squares, np.flatnonzero(self.rows.step == 0)).T

    def _slow_activity(self) -> np.ndarray:
        slow = torch.from_numpy(self.design.features[..., : self.design.slow])
        return activity(slow).mean(dim=-1).numpy()

    def _learn_error_bars(
        self, chosen: Solution, nonlinear: np.ndarray, spread: np.ndarray
    ) -> None:
        design, fitted = self.design, chosen.fitted + nonlinear
        pairs = zip(self.outputs, self._by_output(fitted), strict=True)
        noise = np.hstack([output.noise_by_row(part) for output, part in pairs])
        misses = np.where(self.weights > 0, self.left_out - self.values, np.nan)
        weights = design.unpacked(self.linear_weights)["weights"]
        linear = (np.einsum("rjf,jfc->rjc", design.features, weights) ** 2).mean(axis=0)
        # What the networks add to the linear response is shared out evenly among the controls.
        bend = ((fitted - self.linear_fit) ** 2).mean(axis=0) / len(linear) + 0 * linear
        slow = torch.from_numpy(design.features[..., : design.slow])
        explained = noise + spread + chosen.left_out_variance
        self.surrogate.error_bars.learn(self.rows, slow, (linear, bend), misses, explained)

    def _by_output(self, channels: np.ndarray) -> list[np.ndarray]:
        return np.split(channels, np.cumsum(self.surrogate.widths)[:-1], axis=1)

    def _learn_baselines(self) -> None:
        columns = np.hstack([self.rows.seasons, self.design.features[..., 0]])
        regression, scaling = [], []
        for output, target in ((x, target) for x in self.outputs for target in x.targets):
            root = np.sqrt(target.weights)[:, None]
            regression.append(np.linalg.lstsq(root * columns, root * target.values)[0])
            overall = target.changes @ output.area
            scaling.append(np.linalg.lstsq(root * overall[:, None], root * target.values)[0][0])
        self.surrogate.keep(
            self.now.dtype, regression=np.hstack(regression), scaling=np.hstack(scaling)
        )


def _joined(solutions: list[Solution]) -> Solution:
    return Solution._make(np.concatenate(each, axis=-1) for each in zip(*solutions, strict=True))


def _average(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (weights * values).sum(axis=0) / weights.sum(axis=0)
