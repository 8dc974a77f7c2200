"""Tuning the time τ_n of each unresolved mode."""

from collections.abc import Callable

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from statclosure.analysis.scores import correlation
from statclosure.checks import as_positive, require_choice
from statclosure.closures.manifold.costs import Costs, Sums
from statclosure.closures.manifold.parameterizations import Equations, Horizons, Parametric
from statclosure.errors import InputError

_SCAN_POINTS, _HALVINGS = 241, 30
# A local minimum competes by correlation only while its cost is at most this many times the least.
_RIVAL = 2.0


def optimal_horizons(
    family: type[Parametric],
    equations: Equations,
    record: Float[Tensor, "time site"],
    *,
    longest: float,
    cost: str = "defect",
    minimum: str = "global",
) -> Float[Tensor, " unresolved"]:
    """Scan τ from 0 to `longest`, because the costs have local minima, and then descend.

    Args:
        cost: "defect" for Q_n, or "energy" for J_n.
        minimum: "global", or "correlation" to choose among the lowest minima as in Remark 8.
    """
    require_choice(cost, ("defect", "energy"), "cost")
    require_choice(minimum, ("global", "correlation"), "minimum")
    count, modal = equations.resolved, equations.to_modes(record)
    shared = (count + 1) * (count + 2) // 2
    if len(record) < (needed := min(shared, equations.terms(modal[:1, :count]).shape[-1])):
        raise InputError(
            f"A record of {len(record)} times is too short for {count} resolved modes: "
            f"{needed} or more are needed."
        )
    sums = Sums.of(modal, equations)

    def costs(horizons: Horizons) -> Costs:
        measure = sums.defect if cost == "defect" else sums.energy_cost
        return measure(family.forms(equations, horizons)).nan_to_num(torch.inf, torch.inf)

    # Fast modes have their minima near zero, so the scan is densest there.
    grid = as_positive(longest, "longest") * torch.linspace(0, 1, _SCAN_POINTS).double().square()
    grid = grid[:, None].expand(-1, len(sums.energy))
    scanned = costs(grid)
    places = scanned.argmin(dim=0)
    if minimum == "correlation":
        terms, forms = equations.terms(modal[:, :count]), family.forms(equations, grid)
        values = torch.einsum("tnk,gnk->gtn", terms, forms.flatten(-2))
        places = _best_correlated(places, scanned, values, modal[:, count:], equations)
    spacing = grid[(places + 1).clamp_max(len(grid) - 1), 0] - grid[(places - 1).clamp_min(0), 0]
    return _descend(costs, grid[places, 0], spacing / 2, longest)


def _best_correlated(
    places: Tensor,
    scanned: Float[Tensor, "grid unresolved"],
    values: Complex[Tensor, "grid time unresolved"],
    truth: Complex[Tensor, "time unresolved"],
    equations: Equations,
) -> Tensor:
    """Mode by mode, the local minimum that gives the whole manifold its highest mean c(t)."""
    padded = torch.nn.functional.pad(scanned, (0, 0, 1, 1), value=torch.inf)
    is_rival = (
        (scanned <= padded[:-2])
        & (scanned <= padded[2:])
        & (scanned <= _RIVAL * scanned.amin(0).abs())
    )
    turning, modes = equations.rates[equations.resolved :].imag, torch.arange(len(places))
    for mode in modes[turning >= 0].tolist():
        rivals = torch.cat([places[mode, None], is_rival[:, mode].nonzero()[:, 0]])
        trials = places.repeat(len(rivals), 1)
        trials[:, mode : mode + (2 if turning[mode] else 1)] = rivals[:, None]  # with its conjugate
        places = trials[correlation(values[trials, :, modes].mT, truth).mean(dim=-1).argmax()]
    return places


def _descend(
    costs: Callable[[Horizons], Costs], start: Tensor, step: Tensor, longest: float
) -> Tensor:
    """Algorithm 1 for all modes at once: step downhill, and halve the step on overshooting."""

    def downhill(horizons: Tensor) -> Tensor:
        horizons = horizons.detach().requires_grad_()
        with torch.enable_grad():
            return -torch.autograd.grad(costs(horizons).sum(), horizons)[0].nan_to_num().sign()

    horizons, direction = start, downhill(start)
    for _ in range(_HALVINGS):
        trial = (horizons + direction * step).clamp(0, longest)
        overshot = downhill(trial) != direction
        horizons, step = (
            torch.where(overshot, horizons, trial),
            torch.where(overshot, step / 2, step),
        )
    return horizons
