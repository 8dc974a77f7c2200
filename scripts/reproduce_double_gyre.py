"""Check the double gyre and its manifolds against the thesis, as corrected."""

import argparse
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.stats
import torch
from checking import Check, near, show

import statclosure
from statclosure.closures.manifold.evaluation import settled_amplitude
from statclosure.systems import DoubleGyre, MultiplicativeNoise

PITCHFORKS = {36: 36.648, 48: 32.41, 64: 30.71, 96: 29.71, 128: 29.39}
THESIS = {"parameterization": "invariant", "parameterized": 1}


@cache
def data_at(reynolds: float) -> statclosure.OnsetData:
    return statclosure.OnsetData(DoubleGyre(reynolds))


def closure(reynolds: float, **options: Any) -> statclosure.StochasticManifoldClosure:
    model = statclosure.StochasticManifoldClosure.from_data(data_at(reynolds), **options)
    statclosure.fit(model, data_at(reynolds), enable_progress_bar=False)
    return model


def true_amplitude(reynolds: float) -> float:
    data = data_at(reynolds)
    return float(data.modes(1).left[0].real @ (data.start - data.centre))


def ratio(reynolds: float, **options: Any) -> float:
    model = closure(reynolds, **options)
    return settled_amplitude(model.reduced()[0], data_at(reynolds), model.step) / true_amplitude(
        reynolds
    )


def pitchforks(grids: list[int]) -> Iterator[Check]:
    for points in grids:
        first = statclosure.continuation(
            partial(DoubleGyre, points=points), 25, 38, branches=1
        ).bifurcations[0]
        yield near(
            f"{first.kind}, {points}²",
            first.parameter,
            PITCHFORKS[points],
            0.01 if points == 36 else 0.03,
        )


def deterministic() -> Iterator[Check]:
    for reynolds, first, by, second, amplitude in (
        (37.0, 0.06981, 5e-4, -4.196, 724.34),
        (40.0, 0.5814, 1e-3, -3.483, 1840.3),
    ):
        values = data_at(reynolds).modes(2).values.real.tolist()
        yield near(f"first eigenvalue, R={reynolds}", values[0], first, by)
        yield near(f"second eigenvalue, R={reynolds}", values[1], second, 0.01)
        yield near(f"true amplitude, R={reynolds}", true_amplitude(reynolds), amplitude, share=1e-3)
    data = data_at(37)
    extremes = sorted(11.2 * abs(float(x)) for x in data.start.aminmax())
    yield from map(
        near, ("weaker gyre, Sv", "stronger gyre, Sv"), extremes, (21.17, 22.57), [0.02] * 2
    )
    amplitude = ratio(37, **THESIS) * true_amplitude(37)
    yield near("amplitude, q=2", amplitude, 725.85, 1)
    yield near("c, q=2", data.modes(1).values[0].real.item() / amplitude**2, 1.32499e-7, share=1e-3)
    flown = ratio(37, parameterization="on_the_fly", parameterized=1, step=2.0)
    yield near("amplitude on the fly", flown * true_amplitude(37), 726.2, 1)
    yield near("manifold/true, q=8", ratio(37, **THESIS | {"parameterized": 7}), 0.286, 0.01)
    for reynolds, few, every in (
        (36.65, 0.886, 1.001),
        (37, 1.002, 1.151),
        (38, 1.174, 1.423),
        (40, 1.386, 1.98),
    ):
        yield near(f"manifold/true, q=2, R={reynolds}", ratio(reynolds, **THESIS), few, 0.01)
        yield near(
            f"  all modes, R={reynolds}", ratio(reynolds, parameterization="invariant"), every, 0.01
        )
        yield near(f"  the default, R={reynolds}", ratio(reynolds), 1, 0.03)
    yield from defects()


def defects() -> Iterator[Check]:
    """Over 200 units of growth from an amplitude of 1, along the default closure's path."""
    manifold, system = closure(37).reduced()[0], data_at(37).system
    path = manifold.lift(statclosure.integrate(manifold, [1.0], np.arange(200.0), 0.1))
    equations, polynomial = closure(37, **THESIS | {"parameterized": 7}).manifold()
    modal = equations.to_modes(path)
    missed = modal - torch.cat([modal[:, :1], equations.parameterize(polynomial, modal[:, :1])], 1)
    for count, expected in (2, 0.00051), (4, 0.00074), (6, 0.0022), (8, 0.0029):
        modes = slice(1, count)
        fields = (x[:, modes] @ equations.modes.right[:, modes].T for x in (missed, modal))
        error, whole = (float(system.length(x).square().sum()) for x in fields)
        yield near(f"defect, q={count}", error / whole, expected, share=0.1)


def stochastic() -> Iterator[Check]:
    model, growth = closure(37, **THESIS), data_at(37).modes(1).values[0].real.item()
    cubic = growth / (ratio(37, **THESIS) * true_amplitude(37)) ** 2
    time = np.r_[0, np.arange(200, 2200)]
    for noise, mean, share in (0.1, 714.4, 0.01), (0.3, 626.4, 0.02), (0.5, 509, 0.03):
        system, frozen = model.reduced(noise)[1], MultiplicativeNoise(model.reduced()[0], noise)
        runs = [
            statclosure.integrate(x, 700 * torch.eye(x.size).double()[[0] * 256], time, 0.02)[
                :, 1:, 0
            ]
            for x in (system, frozen)
        ]
        yield near(f"mean amplitude, δ={noise}", runs[0].mean().item(), mean, share=share)
        law = scipy.stats.gamma(growth / noise**2, scale=noise**2 / cubic)
        distance = scipy.stats.kstest(runs[1].square().flatten(), law.cdf).statistic
        yield Check(f"Kolmogorov distance, δ={noise}", distance, 0, 0.02)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--grids", type=int, nargs="+", choices=PITCHFORKS, help="only these pitchforks"
    )
    grids = parser.parse_args().grids
    parts = [pitchforks(grids)] if grids else [pitchforks([36, 48]), deterministic(), stochastic()]
    show(check for part in parts for check in part)
