import numpy as np
import pytest
import torch

from statclosure import InputError, integrate
from statclosure.analysis.scores import angle, correlation, defect
from statclosure.closures.manifold.costs import Sums
from statclosure.closures.manifold.horizons import optimal_horizons
from statclosure.closures.manifold.modal import ModalEquations
from statclosure.closures.manifold.parameterizations import LeadingInteraction, QuasiStationary
from statclosure.systems import RayleighBenard

# Two training windows that give the figures of the paper's Sections 5.2 and 5.3.
PERIODIC = (
    14.1,
    12.94,
    (1.6191, -0.0706, -0.8259, 0.9642, -0.4046, -1.6497, -6.7873, -5.5474, 4.2054),
)
CHAOTIC = (
    14.22,
    17.25,
    (1.8011, -0.8989, -0.9717, 0.5343, -0.0969, -2.6619, -7.7379, -5.5684, 4.1293),
)


def window(rayleigh, length, start, resolved=5):
    system = RayleighBenard(rayleigh)
    record = integrate(system, start, np.arange(0, length, 0.005), 0.005)
    return ModalEquations(system, record.mean(dim=0), resolved), record


def test_the_doubled_period():
    system = RayleighBenard(14.1)
    start = integrate(system, [0.01, 0, 0.01, 0, 0, 0, 0, 0, 0.01], [0, 2000], 0.005)[-1]
    time = np.arange(0, 20, 0.005)
    distance = (integrate(system, start, time, 0.005) - start).norm(dim=-1).numpy()
    assert time[200 + distance[200:].argmin()] == pytest.approx(17.2415, abs=0.02)


@pytest.mark.parametrize(
    ("case", "resolved", "defects", "tolerance", "horizons"),
    [
        (
            PERIODIC,
            5,
            {6: 0.094, 7: 0.225, 8: 0.107, 9: 0.107},
            0.01,
            {6: 1.78, 7: 0.38, 8: 0.48, 9: 0.48},
        ),
        (CHAOTIC, 3, {4: 0.097, 6: 0.343, 7: 0.225, 8: 0.063}, 0.01, {4: 11.3}),
        (CHAOTIC, 5, {6: 0.131, 7: 0.213, 8: 0.099}, 0.01, {}),
        (CHAOTIC, 6, {7: 0.046, 8: 0.017}, 0.005, {}),
    ],
)
def test_the_papers_defects_are_reproduced(case, resolved, defects, tolerance, horizons):
    equations, record = window(*case, resolved)
    found = optimal_horizons(LeadingInteraction, equations, record, longest=14)
    costs = Sums.of(equations.to_modes(record), equations).defect(
        LeadingInteraction.forms(equations, found)
    )
    assert {n: costs[n - resolved - 1].item() for n in defects} == pytest.approx(
        defects, abs=tolerance
    )
    assert {n: found[n - resolved - 1].item() for n in horizons} == pytest.approx(
        horizons, abs=0.04
    )


@pytest.mark.parametrize("cost", ["defect", "energy"])
@pytest.mark.parametrize("family", [LeadingInteraction, QuasiStationary])
def test_planted_horizons_are_recovered(family, cost):
    equations, record = window(*PERIODIC)
    low, planted = (
        equations.to_modes(record)[::10, :5],
        torch.tensor([0.15, 0.1, 0.2, 0.2]).double(),
    )
    slaved = equations.to_states(torch.cat([low, family(equations, planted)(low).detach()], dim=-1))
    found = optimal_horizons(family, equations, slaved, longest=0.25, cost=cost)
    torch.testing.assert_close(found, planted, rtol=1e-4, atol=0)


def test_sums_add_up_and_give_the_defect_of_the_record():
    equations, record = window(*CHAOTIC)
    modal, manifold = equations.to_modes(record), LeadingInteraction(equations, 0.5)
    costs = (Sums.of(modal[:999], equations) + Sums.of(modal[999:], equations)).defect(
        manifold.forms(equations, manifold.horizons)
    )
    direct = [defect(manifold(modal[:, :5])[:, n], modal[:, 5 + n]) for n in range(4)]
    torch.testing.assert_close(costs, torch.stack(direct))


def test_choosing_by_correlation_never_lowers_it_and_sometimes_raises_it():
    gains, (rayleigh, length, first) = [], PERIODIC
    for start in integrate(RayleighBenard(rayleigh), first, np.arange(0, 17, 3.0), 0.005):
        equations, record = window(rayleigh, length, start)
        modal, scores = equations.to_modes(record), []
        for minimum in ("global", "correlation"):
            found = optimal_horizons(
                LeadingInteraction, equations, record[::10], longest=14, minimum=minimum
            )
            scores.append(
                correlation(LeadingInteraction(equations, found)(modal[:, :5]), modal[:, 5:])
                .mean()
                .item()
            )
        gains.append(scores[1] - scores[0])
    assert min(gains) > -1e-3
    assert max(gains) > 1e-3


def test_the_angle_by_hand_and_a_short_record():
    assert angle(torch.tensor([1j, 0]), torch.tensor([1j, 1])).item() == pytest.approx(np.pi / 4)
    equations, record = window(*PERIODIC)
    with pytest.raises(InputError, match="20 times is too short for 5 resolved modes: 21 or more"):
        optimal_horizons(LeadingInteraction, equations, record[:20], longest=1)
