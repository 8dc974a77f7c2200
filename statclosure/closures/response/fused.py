"""The homogeneous closure's rollout as one operation, with its adjoint written out.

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

from statclosure.closures.response.fluctuations import Variances
from statclosure.closures.response.flux import LSTMFlux
from statclosure.closures.response.rollout import Trace


class _Physics(NamedTuple):
    """For each step, all that does not depend on the state; and the constant coefficients."""

    dampings: ndarray  # (step, damping, batch)
    driven: ndarray  # (step, mean_energy, batch)
    linear: ndarray  # (step, mean_energy, mean_energy, batch)
    stretched: ndarray  # (step, mode, batch)
    quadratic: ndarray  # (mean_energy, mean_energy, mean_energy, 1), symmetric
    stretching: ndarray  # (mode, mean_energy)
    feedback: ndarray  # (mean_energy, mode)
    step: float
    memory: float


def roll_out(
    flux: LSTMFlux, variances: Variances, mean_energy: Tensor, drive: Tensor, unit: float
) -> Iterator[Trace]:
    equations, step, size = variances.equations, variances.step, mean_energy.shape[1]
    coupling, dampings = (
        equations.coupling.unflatten(0, (-1, size)),
        drive[..., : equations.damping_size],
    )
    by_step = (
        dampings,
        drive @ equations.drive_rate,
        torch.einsum("btd,dji->btij", drive, coupling[size:]),
        step * drive @ variances.growth[size:],
    )
    quadratic = (coupling[:size] + coupling[:size].transpose(0, 1)).permute(0, 2, 1)[..., None] / 2
    constants = quadratic, step * variances.growth[:size].T, variances.weights.T
    arrays = (
        x.contiguous().numpy() for x in (*(each.movedim(0, -1) for each in by_step), *constants)
    )
    physics = _Physics(*arrays, step, variances.memory)  # type: ignore[call-arg,arg-type]
    state = torch.cat([mean_energy, variances.variance], dim=1)
    hidden, cell, bias, _ = flux.start(torch.cat([state, 0 * dampings[:, 0]], dim=1))
    gates = torch.cat([flux.cell.weight_ih, flux.cell.weight_hh, bias[:, None]], dim=1)
    # A sigmoid is (1 + tanh(x / 2)) / 2, so one tanh serves for all four gates.
    gates = gates * gates.new_tensor([0.5, 0.5, 1, 0.5]).repeat_interleave(hidden.shape[1])[:, None]
    units = torch.cat([unit * equations.flux_mask, torch.full_like(state[0, size:], unit * step)])
    states = _Rollout.apply(
        physics, state.T, hidden.T, cell.T, gates, units[:, None] * flux.read_out.weight
    )
    means_energies, variance = (
        each.unbind() for each in states.mT.split([size, state.shape[1] - size], dim=2)
    )
    return map(Trace, means_energies, variance)


class _Rollout(torch.autograd.Function):
    @staticmethod
    @np.errstate(all="ignore")  # A run that blows up is reported from its result.
    def forward(context: Any, physics: _Physics, *tensors: Tensor) -> Tensor:
        state, hidden, cell, gates, read_out = (x.detach().contiguous().numpy() for x in tensors)
        size, step, memory = len(physics.feedback), physics.step, physics.memory
        states, kept, one = [state], [], np.ones_like(state[:1])
        for damping, driven, linear, stretched in zip(*physics[:4], strict=True):
            seen = np.concatenate([state, damping, hidden, one])
            squashed = np.tanh(gates @ seen).reshape(4, *cell.shape)
            admit, keep, _, emit = 0.5 + 0.5 * squashed
            earlier, cell = cell, keep * cell + admit * squashed[2]
            hidden = emit * (bounded := np.tanh(cell))
            fluxes, mean_energy, variance = read_out @ hidden, state[:size], state[size:]
            push = driven + fluxes[:size] + physics.feedback @ variance
            half = mean_energy + step / 2 * (
                push + _times(_operator(physics, linear, mean_energy), mean_energy)
            )
            gain = np.expm1(fluxes[size:] + stretched + physics.stretching @ half)
            relaxed = memory * variance
            grown = memory * (relaxed + gain + relaxed * gain)
            push += physics.feedback @ (grown - variance) / 2
            mean_energy = mean_energy + step * (
                push + _times(_operator(physics, linear, half), half)
            )
            states.append(state := np.concatenate([mean_energy, grown]))
            if any(context.needs_input_grad):
                kept.append((seen, squashed, earlier, bounded, hidden, half, gain))
        context.kept = physics, gates, read_out, kept
        return torch.from_numpy(np.stack(states))

    @staticmethod
    @torch.autograd.function.once_differentiable
    @np.errstate(all="ignore")
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        """Each name `d_x` is the gradient with respect to x."""
        (physics, gates, read_out, kept), given = context.kept, gradient.numpy()
        size, step, memory = len(physics.feedback), physics.step, physics.memory
        d_state, d_hidden, d_cell = given[-1], 0 * kept[0][2], 0 * kept[0][2]
        d_gates, d_read_out, width = 0 * gates, 0 * read_out, len(d_state)
        for index in reversed(range(len(kept))):
            seen, squashed, earlier, bounded, hidden, half, gain = kept[index]
            linear, mean_energy, variance = physics.linear[index], seen[:size], seen[size:width]
            d_late = step * d_state[:size]
            shared = physics.feedback.T @ d_late / 2
            d_grown = memory * (1 + gain) * (d_state[size:] + shared)
            d_growth = d_grown * (1 + memory * variance)
            d_half = _pulled(_operator(physics, linear, 2 * half), d_late)
            d_half += physics.stretching.T @ d_growth
            d_early = step / 2 * d_half
            d_mean_energy = (
                d_state[:size]
                + d_half
                + _pulled(_operator(physics, linear, 2 * mean_energy), d_early)
            )
            d_variance = memory * d_grown + shared + physics.feedback.T @ d_early
            d_fluxes = np.concatenate([d_late + d_early, d_growth])
            d_read_out += d_fluxes @ hidden.T
            d_hidden = d_hidden + read_out.T @ d_fluxes
            admit, keep, _, emit = 0.5 + 0.5 * squashed
            d_cell = d_cell + d_hidden * emit * (1 - bounded * bounded)
            d_squashed = [
                d_cell * squashed[2],
                d_cell * earlier,
                2 * d_cell * admit,
                d_hidden * bounded,
            ]
            d_sums = (np.stack(d_squashed) * (0.5 - 0.5 * squashed * squashed)).reshape(
                len(gates), -1
            )
            d_gates += d_sums @ seen.T
            d_seen, d_cell = gates.T @ d_sums, d_cell * keep
            d_state = np.concatenate([d_mean_energy, d_variance]) + d_seen[:width] + given[index]
            d_hidden = d_seen[-1 - len(hidden) : -1]
        return None, *map(torch.from_numpy, (d_state, d_hidden, d_cell, d_gates, d_read_out))


def _operator(physics: _Physics, linear: ndarray, mean_energy: ndarray) -> ndarray:
    """The matrix that takes `mean_energy` to its rate. At twice that, it is the Jacobian."""
    return linear + np.add.reduce(physics.quadratic * mean_energy[:, None, None])


def _times(matrices: ndarray, vectors: ndarray) -> ndarray:
    return np.add.reduce(matrices * vectors, axis=1)


def _pulled(matrices: ndarray, vectors: ndarray) -> ndarray:
    return np.add.reduce(matrices * vectors[:, None])
