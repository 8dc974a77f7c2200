"""The rollout of exact moments and a plain LSTM as one operation, with its adjoint written out.

A step is some fifty tiny operations, so torch spends far longer recording them than doing them.
This is the same arithmetic in numpy, with the batch along memory. `ResponseClosure` keeps the torch
rollout as the reference, and for other devices and other gradients.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from statclosure.closures.response.fluctuations import Covariances, Fluctuations, Variances
from statclosure.closures.response.flux import LSTMFlux
from statclosure.closures.response.fused_growth import CovarianceGrowth, VarianceGrowth
from statclosure.closures.response.rollout import Trace

# Every step's covariance is kept, and torch multiplies larger matrices faster.
_MOST_KEPT, _MOST_DIRECTIONS = 2**24, 16


class _Physics(NamedTuple):
    """For each step, all that does not depend on the state; and the constant coefficients."""

    told: ndarray  # (step, input, batch): what the network sees of the drive
    driven: ndarray  # (step, mean_energy, batch)
    linear: ndarray  # (step, mean_energy, mean_energy, batch)
    stretched: ndarray  # (step, moment, batch)
    quadratic: ndarray  # (mean_energy * mean_energy, mean_energy), symmetric in the last two
    stretching: ndarray  # (moment, mean_energy)
    feedback: ndarray  # (mean_energy, moment)
    shown: ndarray  # (input, moment): what the network sees of the moments
    step: float
    growth: VarianceGrowth | CovarianceGrowth


def applies(flux: object, fluctuations: Fluctuations, drive: Tensor) -> bool:
    is_plain = drive.is_cpu and drive.dtype.itemsize >= 4 and not drive.requires_grad
    size = len(fluctuations.equations.rotation)
    is_small = size <= _MOST_DIRECTIONS and size**2 * drive[..., 0].numel() <= _MOST_KEPT
    kinds = (Variances, Covariances) if is_small else Variances
    return is_plain and isinstance(flux, LSTMFlux) and isinstance(fluctuations, kinds)


def roll_out(
    flux: LSTMFlux, moments: Any, mean_energy: Tensor, drive: Tensor, told: Tensor, unit: float
) -> Iterator[Trace]:
    equations, size = moments.equations, mean_energy.shape[1]
    growth = (VarianceGrowth if isinstance(moments, Variances) else CovarianceGrowth)(moments)
    coupling = equations.coupling.unflatten(0, (-1, size))
    stretching, by_drive, by_flux = growth.exponent.tensor_split([size, len(coupling)])
    by_step = (
        told,
        drive @ equations.drive_rate,
        torch.einsum("btd,dji->btij", drive, coupling[size:]),
        drive @ by_drive,
    )
    quadratic = (coupling[:size] + coupling[:size].transpose(0, 1)).permute(2, 0, 1) / 2
    shown = torch.cat([growth.to_variance, growth.to_stress / unit], dim=1)
    constants = quadratic.flatten(0, 1), stretching.T, growth.feedback.T, shown.T
    arrays = (
        x.contiguous().numpy() for x in (*(each.movedim(0, -1) for each in by_step), *constants)
    )
    physics = _Physics(*arrays, moments.step, growth)  # type: ignore[call-arg,arg-type]
    seen = torch.cat([mean_energy, growth.start @ shown, 0 * told[:, 0]], dim=1)
    hidden, cell, bias, *_ = flux.start(seen)
    gates = torch.cat([flux.cell.weight_ih, flux.cell.weight_hh, bias[:, None]], dim=1)
    # A sigmoid is (1 + tanh(x / 2)) / 2, so one tanh serves for all four gates.
    gates = gates * gates.new_tensor([0.5, 0.5, 1, 0.5]).repeat_interleave(hidden.shape[1])[:, None]
    read_out = unit * torch.block_diag(equations.flux_mask.diag(), by_flux.T) @ flux.read_out.weight
    state = torch.cat([mean_energy, growth.start], dim=1)
    states = _Rollout.apply(physics, state.T, hidden.T, cell.T, gates, read_out, flux.rotation().T)
    return map(
        Trace, states.mT[..., :size].unbind(), (states.mT[..., size:] @ growth.to_variance).unbind()
    )


class _Rollout(torch.autograd.Function):
    @staticmethod
    @np.errstate(all="ignore")  # A run that blows up is reported from its result.
    def forward(context: Any, physics: _Physics, *tensors: Tensor) -> Tensor:
        state, hidden, cell, *weights = (x.detach().contiguous().numpy() for x in tensors)
        (gates, read_out, rotation), size, step = weights, len(physics.feedback), physics.step
        states, kept, one = [state], [], np.ones_like(state[:1])
        mean_energy, moments = state[:size], state[size:]
        stress = physics.feedback @ moments
        for told, driven, linear, stretched in zip(*physics[:4], strict=True):
            seen = np.concatenate([mean_energy, physics.shown @ moments, told, hidden, one])
            squashed = np.tanh(gates @ seen).reshape(4, *cell.shape)
            admit, keep, _, emit = opened = 0.5 + 0.5 * squashed
            earlier, turned = cell, rotation @ cell
            cell = keep * turned + admit * squashed[2]
            hidden = emit * (bounded := np.tanh(cell))
            fluxes = read_out @ hidden
            push, first = driven + fluxes[:size], _operator(physics, mean_energy)
            half = mean_energy + step / 2 * (push + stress + _times(linear + first, mean_energy))
            exponent = fluxes[size:] + stretched + physics.stretching @ half
            moments, growth = physics.growth.advance(moments, exponent)
            push += (stress + (stress := physics.feedback @ moments)) / 2
            second = _operator(physics, half)
            mean_energy = mean_energy + step * (push + _times(linear + second, half))
            states.append(np.concatenate([mean_energy, moments]))
            if any(context.needs_input_grad):
                cells = squashed, opened, earlier, turned, bounded, hidden
                kept.append((seen, cells, linear + 2 * first, linear + 2 * second, growth))
        context.kept = physics, weights, kept
        return torch.from_numpy(np.stack(states))

    @staticmethod
    @torch.autograd.function.once_differentiable
    @np.errstate(all="ignore")
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        """Each name `d_x` is the gradient with respect to x."""
        physics, (gates, read_out, rotation), kept = context.kept
        given = gradient.contiguous().numpy()
        size, step = len(physics.feedback), physics.step
        d_state, d_hidden, d_cell = given[-1], 0 * kept[0][1][-1], 0 * kept[0][1][-1]
        d_gates, d_read_out, d_rotation = 0 * gates, 0 * read_out, 0 * rotation
        for index in reversed(range(len(kept))):
            seen, cells, first_slope, second_slope, growth = kept[index]
            squashed, (admit, keep, _, emit), earlier, turned, bounded, hidden = cells
            d_late = step * d_state[:size]
            d_grown = d_state[size:] + physics.feedback.T @ (d_late / 2)
            d_moments, d_exponent = physics.growth.pull(d_grown, growth)
            d_half = _pulled(second_slope, d_late) + physics.stretching.T @ d_exponent
            d_early = step / 2 * d_half
            d_mean_energy = d_state[:size] + d_half + _pulled(first_slope, d_early)
            d_moments += physics.feedback.T @ (d_early + d_late / 2)
            d_fluxes = np.concatenate([d_late + d_early, d_exponent])
            d_read_out += d_fluxes @ hidden.T
            d_hidden = d_hidden + read_out.T @ d_fluxes
            d_cell = d_cell + d_hidden * emit * (1 - bounded * bounded)
            d_sums = 0.5 - 0.5 * squashed * squashed
            d_sums[:3] *= d_cell
            for each, factor in zip(
                d_sums, (squashed[2], turned, 2 * admit, d_hidden * bounded), strict=True
            ):
                each *= factor
            d_sums = d_sums.reshape(len(gates), -1)
            d_gates += d_sums @ seen.T
            d_seen, d_turned = gates.T @ d_sums, d_cell * keep
            d_rotation += d_turned @ earlier.T
            d_cell, d_hidden = rotation.T @ d_turned, d_seen[-1 - len(hidden) : -1]
            d_moments += physics.shown.T @ d_seen[size : size + len(physics.shown)]
            d_state = np.concatenate([d_mean_energy + d_seen[:size], d_moments]) + given[index]
        found = d_state, d_hidden, d_cell, d_gates, d_read_out, d_rotation
        return None, *map(torch.from_numpy, found)


def _operator(physics: _Physics, mean_energy: ndarray) -> ndarray:
    """The matrix that takes `mean_energy` to its quadratic rate: half of that rate's Jacobian."""
    return (physics.quadratic @ mean_energy).reshape(-1, *mean_energy.shape)


def _times(matrices: ndarray, vectors: ndarray) -> ndarray:
    return np.einsum("ijb,jb->ib", matrices, vectors)


def _pulled(matrices: ndarray, vectors: ndarray) -> ndarray:
    return np.einsum("ijb,ib->jb", matrices, vectors)
