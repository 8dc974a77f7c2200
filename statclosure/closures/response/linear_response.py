"""Linear response by the fluctuation-dissipation theorem, with a Gaussian equilibrium."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.closures.response.base import ResponseModel
from statclosure.closures.response.rollout import Sampler, Trace
from statclosure.data.response.scenarios import Scenarios
from statclosure.solvers.integration import as_generator, integrate

# Correlations are kept for this share of the spin-up time, and averaged over runs this many
# times as long.
_MEMORY, _RUN_LENGTH = 1 / 4, 8
_MEMBERS, _MEMBERS_AT_ONCE = 4096, 128


class LinearResponse(ResponseModel):
    """The response of A to a change w(u) of the equations is ∫ <A(t) B(s)> ds, with
    B = -div(w p) / p. Taking the equilibrium density p as Gaussian makes B explicit, so lagged
    correlations of unperturbed runs give every response."""

    def trace(
        self,
        scenarios: Scenarios,
        drive: Tensor,
        sample: Sampler,
        members: int | None = None,
        seed: int = 0,
    ) -> Trace:
        kernel = self._correlations(seed).to(drive)
        scales = torch.stack([scenarios.mean_scale, scenarios.variance_scale], dim=-1).to(drive) - 1
        length = sample.steps + len(kernel)
        during = self.step * (kernel[1:, :, :-2] + kernel[:-1, :, :-2]) / 2
        spectra = (
            torch.fft.rfft(during, length, dim=0),
            torch.fft.rfft(drive[..., :-1], length, dim=1),
        )
        response = torch.fft.irfft(torch.einsum("fac,bfc->bfa", *spectra), length, dim=1).roll(1, 1)
        response[:, : len(kernel)] += torch.einsum("tac,bc->bta", kernel[..., -2:], scales)
        steps = response[:, : sample.steps + 1].unbind(1)
        return sample(
            Trace(*x.tensor_split([self.equations.mean_energy_size], dim=-1)) for x in steps
        )

    def _correlations(self, seed: int) -> Float[Tensor, "lag statistic change"]:
        """<A(lag) B(0)>, for each part of the drive and then for the two scales of the start."""
        sample, generator = self.draw_sample(_MEMBERS, seed), as_generator(seed + 1)
        lags = max(2, round(_MEMORY * sample.spin_up / self.step))
        time = self.step * np.arange(_RUN_LENGTH * lags)
        snapshots = integrate(
            self.system, sample.states, time[:: lags // 4 or 1], sample.step, seed=generator
        )
        precision = torch.atleast_2d(snapshots.flatten(0, 1).double().T.cov()).pinverse().float()
        spectrum, length = torch.zeros(()), len(time) + lags
        for start in sample.states.split(_MEMBERS_AT_ONCE):
            states = integrate(self.system, start, time, sample.step, seed=generator)
            statistics, conjugates = self._statistics(states), self._conjugates(states, precision)
            first, second = (
                torch.fft.rfft(x - x.mean(dim=(0, 1)), length, dim=1)
                for x in (statistics, conjugates)
            )
            spectrum = spectrum + first.permute(1, 2, 0) @ second.conj().transpose(0, 1)
        pairs = _MEMBERS * (len(time) - torch.arange(lags + 1))
        return torch.fft.irfft(spectrum, length, dim=0)[: lags + 1] / pairs[:, None, None]

    def _statistics(self, states: Tensor) -> Tensor:
        """For each state, the quantities whose averages are the reduced response."""
        energy = states.square().sum(dim=-1) / 2
        deviation = states - self.equations.equilibrium_mean
        waves = self._reduce_members(deviation).square() @ self.equations.averaging
        return torch.cat([self.equations.to_mean_energy(deviation, energy), waves], dim=-1)

    def _conjugates(self, states: Tensor, precision: Tensor) -> Tensor:
        """B for each change, up to a constant."""
        equations = self.equations
        deviation = states - equations.equilibrium_mean
        score = deviation @ precision
        parts = [
            -(states * score) @ equations.damping_patterns.T,
            score @ equations.mean_patterns.T,
            score @ equations.equilibrium_mean[:, None],
            (deviation * score).sum(dim=-1, keepdim=True) / 2,
        ]
        return torch.cat(parts, dim=-1)
