"""Continuing a true history with the paper's closures (its Pseudo-code 1)."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.closures.response.equations import ReducedEquations
from statclosure.closures.response.fluctuations import ByMode, Ensemble, Fluctuations, Members
from statclosure.closures.response.history_flux import ResidualLSTM, slide
from statclosure.closures.response.rollout import Trace, midpoint_step
from statclosure.graphs import Compiler, by_step

Drives = Float[Tensor, "batch step drive"]


class Windows(NamedTuple):
    """What the networks read, over (batch, past, value). Kicked members each have a `flux`."""

    statistics: Tensor
    mean_flux: Tensor
    flux: Tensor


class KickedEnsemble(Ensemble):
    """The direct model (3.7): each member has a flux of its own, and there is no damping or noise.

    If `guide` holds the true variances, they stand in for the ensemble's, as in Appendix A.
    """

    guide: ByMode | None = None

    def draw(self, *, with_source: bool = False) -> None:
        pass

    def advance(self, point: Tensor, growth: ByMode, source: Tensor | None = None) -> None:
        assert source is not None
        kicks = self.step * source.view_as(self.members)
        self.set_members(self.members @ self.propagator(point, growth) + kicks)

    def set_members(self, members: Members) -> None:
        super().set_members(members)
        if self.guide is not None:
            self._set(self._by_direction(self.guide) * self.identity)


def true_fluxes(
    equations: ReducedEquations, step: float, past: Trace, drive: Drives
) -> tuple[Tensor, Tensor, Tensor]:
    """For each step of `past`: its midpoint, and what the explicit terms leave unexplained.

    The fluxes of the mean and of the variances are measured from their equilibrium values.
    """
    mean_energy, variance = ((x[:, 1:] + x[:, :-1]) / 2 for x in past[:2])
    point = torch.cat([mean_energy, drive], dim=-1)
    push = drive @ equations.drive_rate + variance @ equations.variance_feedback()
    explained = equations.mean_energy_rate(point.flatten(0, 1), push.flatten(0, 1)).view_as(
        mean_energy
    )
    growth = equations.equilibrium_growth + point @ equations.variance_growth()
    variance_flux = past.variance.diff(dim=1) / step - growth * (1 + variance)
    mean_flux = (past.mean_energy.diff(dim=1) / step - explained)[..., :-1]
    return point, mean_flux, variance_flux + equations.equilibrium_growth


def continue_history(
    compiler: Compiler,
    mean_networks: Sequence[ResidualLSTM],
    fluctuation_network: ResidualLSTM,
    fluctuations: Fluctuations,
    past: Trace,
    drive: Drives,
    truth: Trace | None = None,
) -> Iterator[Trace]:
    """Yield each step after `past`. `drive` covers both. A `truth` guides kicked members."""
    windows, mean_energy = windows_of(fluctuations, past, drive), past.mean_energy[:, -1]
    step, networks = compiler(advance), (mean_networks, fluctuation_network)
    guides = [] if truth is None else [by_step(each, 1) for each in truth[:2] if each is not None]
    for index, now in enumerate(by_step(drive[:, past.mean_energy.shape[1] - 1 :], 1)):
        fluctuations.draw(with_source=True)
        true_mean_energy = None
        if guides and isinstance(fluctuations, KickedEnsemble):
            true_mean_energy, fluctuations.guide = (each[index] for each in guides)
        mean_energy, windows = step(
            *networks, fluctuations, mean_energy, windows, now, true_mean_energy
        )
        yield Trace(mean_energy, fluctuations.variance, fluctuations.members)
        mean_energy = mean_energy if true_mean_energy is None else true_mean_energy


def windows_of(fluctuations: Fluctuations, past: Trace, drive: Drives) -> Windows:
    equations, step, length = (
        fluctuations.equations,
        fluctuations.step,
        past.mean_energy.shape[1] - 1,
    )
    point, mean_flux, flux = true_fluxes(equations, step, past, drive[:, :length])
    statistics = torch.cat([past.mean_energy[:, 1:, :-1], past.variance[:, 1:]], dim=-1)
    natural = equations.equilibrium_growth.expand(len(drive), -1)
    if isinstance(fluctuations, KickedEnsemble):
        assert past.members is not None
        carried = fluctuations.propagator(point.flatten(0, 1), natural.repeat_interleave(length, 0))
        kicks = past.members[:, 1:] - past.members[:, :-1] @ carried.unflatten(0, (-1, length))
        flux = (kicks / step).transpose(1, 2).flatten(0, 1)
    else:
        # Through (3.10) a negative flux acts in proportion to R / R_eq. The history holds the
        # values that give the true flux that way, so that it reads like the model's own output.
        whole, ratio = (
            flux - natural[:, None],
            1 + (past.variance[:, 1:] + past.variance[:, :-1]) / 2,
        )
        flux = torch.where(whole < 0, whole / ratio, whole) + natural[:, None]
    return Windows(statistics, mean_flux, flux)


def advance(
    mean_networks: Sequence[ResidualLSTM],
    fluctuation_network: ResidualLSTM,
    fluctuations: Fluctuations,
    mean_energy: Tensor,
    windows: Windows,
    drive: Tensor,
    true_mean_energy: Tensor | None = None,
) -> tuple[Tensor, Windows]:
    """Take a step of the fluctuations, and return the new mean and energy, and the new windows."""
    equations, (statistics, mean_flux, flux) = fluctuations.equations, windows
    natural = equations.equilibrium_growth.expand(drive.shape[0], -1)
    copies = fluctuations.size if isinstance(fluctuations, KickedEnsemble) else 1
    widths = [network.read_out.out_features for network in mean_networks]
    parts = zip(mean_networks, mean_flux.split(widths, dim=-1), strict=True)
    mean_flux = slide(mean_flux, torch.cat([network(statistics, x) for network, x in parts], -1))
    flux = slide(flux, fluctuation_network(statistics.repeat_interleave(copies, 0), flux))
    push = drive @ equations.drive_rate + torch.nn.functional.pad(mean_flux[:, -1], (0, 1))
    growth, source = natural, flux[:, -1]
    if not isinstance(fluctuations, KickedEnsemble):
        # Equation 3.10: the negative part of the whole flux damps, and the positive is noise.
        whole = source - natural
        growth, source = natural + whole.clamp_max(0), whole.clamp_min(0)
    mean_energy = midpoint_step(fluctuations, mean_energy, drive, push, growth, source)
    seen = mean_energy if true_mean_energy is None else true_mean_energy
    statistics = slide(statistics, torch.cat([seen[:, :-1], fluctuations.variance], dim=-1))
    return mean_energy, Windows(statistics, mean_flux, flux)
