"""Check Lorenz-80 and its balance against the paper, or a trained closure against a new truth."""

import argparse
from collections.abc import Iterator

import numpy as np
import torch
from checking import Check, near, show
from torch import Tensor

import statclosure
from statclosure.analysis.climate import Climate, power_spectrum, sojourns
from statclosure.analysis.scores import angle, defect
from statclosure.closures.slow_fast.oscillators import DrivenBalance, Oscillators
from statclosure.systems import Lorenz80

DAY, INTERVAL = 8.0, 0.25


def truth(system: Lorenz80, days: float, members: int = 1) -> Tensor:
    starts = system.random_states(members, torch.Generator().manual_seed(1234))
    time = np.r_[0, 104 * DAY + np.arange(0, days * DAY, INTERVAL)]
    return statclosure.integrate(system, starts, time)[:, 1:]


def defects(system: Lorenz80, states: Tensor) -> list[float]:
    balance, slow = statclosure.BalanceManifold(system), states[..., 3:6]
    return [
        float(defect(f(slow)[0], states[..., :3])) for f in (balance, balance.quasi_geostrophic)
    ]


def paper() -> Iterator[Check]:
    system = Lorenz80()
    balance = statclosure.BalanceManifold(system)
    tenth = statclosure.integrate(system, system.hadley_state(), [0, 10 * DAY])[-1, 3:6]
    waves = balance(torch.tensor([0.5, -0.3, 0.2], dtype=torch.float64))[0]
    states = truth(system, 2600, 10)
    slow = states[..., 3:6]
    for n in range(3):
        yield near(f"y{n + 1} on day 10", tenth[n].item(), (1.0193, -0.4631, 0.0187)[n], 1e-3)
        yield near(f"Φ{n + 1}", waves[n].item(), (-0.04147089, -0.03242994, -0.00574283)[n], 1e-7)
        yield near(
            f"std of y{n + 1}", slow[..., n].std().item(), (0.561, 0.565, 0.2)[n], share=0.03
        )
    quiet, periodic = (
        defects(each, truth(each, 400)) for each in map(Lorenz80, (0.0697, 0.240932))
    )
    yield Check("BE defect, slow chaos", quiet[0], 0, 1e-5)
    yield Check("QG defect, slow chaos", quiet[1], 1e-3, 1)
    for n, name in enumerate(("BE", "QG")):
        yield near(f"{name} defect, ε=1.5522", periodic[n], (7.8e-4, 0.055)[n], share=0.1)
        yield near(f"{name} defect, bursts", defects(system, states)[n], (0.965, 0.969)[n], 0.02)
    frequency, power = power_spectrum(slow.numpy(), INTERVAL / DAY, 4096)
    yield near("slow peak of y1, per day", frequency[power[:, 0].argmax()], 0.31, 0.02)
    yield Check("fast peak", frequency[(power[:, 0] * (frequency > 2.5)).argmax()], 3.7, 4.15)
    residual = balance.residual(states)
    expected = {"x": (89.86, 0.5, 39.2), "z": (97.48, 1.0, 31.2)}
    for name, on, off in zip("xz", balance(slow), (residual.real, residual.imag), strict=True):
        angles, (mean, by, std) = angle(on, off).rad2deg(), expected[name]
        yield near(f"mean angle of {name}", angles.mean().item(), mean, by)
        yield near(f"std of the angle of {name}", angles.std().item(), std, 2)
    for n in range(2):
        found = statclosure.resonances(torch.view_as_real(residual[..., n]).numpy(), INTERVAL / DAY)
        yield Check(f"resonance of r{n + 1}", found.dominant().imag / (2 * np.pi), 3.77, 3.88)
    yield from balance_alone(balance, slow[0, 0])


def balance_alone(balance: statclosure.BalanceManifold, slow: Tensor) -> Iterator[Check]:
    zeros = torch.zeros(3, 3, 4, dtype=torch.complex128)
    none = Oscillators.of_waves(zeros, zeros[:, 0, 0], zeros[..., 0], zeros[:, 0, 0].real)
    start, time = torch.nn.functional.pad(slow, (0, 8)), np.arange(0, 1000 * DAY, INTERVAL)
    run = statclosure.integrate(DrivenBalance(balance, none), start, time, 1 / 8)[16000:].numpy()
    rises = np.flatnonzero(np.diff((run[:, 0] > run[:, 0].mean()).astype(int)) > 0)
    yield near(
        "period of BE alone, days", np.diff(rises).mean() * INTERVAL / DAY, 2.435, share=0.01
    )
    yield near("its switches of lobe", len(sojourns(run[None, :, 2], 0.2)), 0)


def closure(checkpoint: str) -> Iterator[Check]:
    """40 members of 2,600 days against 26,000 days of truth: all together, and one by one."""
    climate = Climate(
        truth(Lorenz80(), 2600, 10)[..., 3:6].numpy(), lags=round(10 * DAY / INTERVAL)
    )
    runs = statclosure.load(checkpoint).simulate(2600 * DAY, INTERVAL, 40, seed=7)["state"].values
    together, alone = climate.errors(runs), [climate.errors(each[None]) for each in runs]
    for name, most in (("std", 0.08), ("autocorrelation", 0.35), ("distribution", 0.12)):
        yield Check(f"{name} error", together[f"{name}_error"], 0, most)
        yield Check(
            "  of the median member", np.median([x[f"{name}_error"] for x in alone]), 0, most
        )
        yield Check("  of the worst member", max(x[f"{name}_error"] for x in alone), 0, most)
    yield Check("mean sojourn, days", sojourns(runs[..., 2], 0.2).mean() * INTERVAL / DAY, 6, 9)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--closure", help="a checkpoint of experiment=lorenz80")
    checkpoint = parser.parse_args().closure
    show(closure(checkpoint) if checkpoint else paper())
