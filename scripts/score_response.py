"""Score the bundled closures against fresh Monte Carlo: on waves, and on the inverse question."""

import argparse
from typing import Any

import numpy as np
import xarray as xr

import statclosure
from statclosure.analysis.scores import response_error
from statclosure.data.response.scenarios import inputs_of

TIME, MEMBERS = np.linspace(0, 5, 101), 2**19
T, X = np.meshgrid(TIME, 2 * np.pi * np.arange(40) / 40, indexing="ij")

# Changes of (forcing, damping). The first five are Qi and Harlim's, from Figs. 4.9 and 4.7.
WAVES = {
    "δF = 0.5 + 1.5 sin x": (0.5 + 1.5 * np.sin(X), 0 * X),
    "δF = Σ (sin kx + cos kx), k = 1, 2, 3": (
        sum(np.sin(k * X) + np.cos(k * X) for k in (1, 2, 3)),
        0 * X,
    ),
    **{
        f"δF = 1.5 sin {k}x, δd = 0.5 sin {k}x".replace("1x", "x"): (
            1.5 * np.sin(k * X),
            0.5 * np.sin(k * X),
        )
        for k in (1, 2, 3)
    },
    "δF = 1.2 sin(2x − 2t)": (1.2 * np.sin(2 * X - 2 * T), 0 * X),
    "δF = sin(x + t), δd = 0.3 cos(3x − 1.5t)": (np.sin(X + T), 0.3 * np.cos(3 * X - 1.5 * T)),
}
UNIFORM = 0.7 * np.sin(2 * T) + 0.5 * (T > 2)


def as_fields(values: list[np.ndarray]) -> xr.DataArray:
    return xr.DataArray(np.array(values), dims=("scenario", "time", "site"))


def true_waves(members: int = MEMBERS) -> xr.Dataset:
    forcing, damping = (as_fields(list(column)) for column in zip(*WAVES.values(), strict=True))
    system = statclosure.systems.Lorenz96()
    return statclosure.monte_carlo(system, TIME, 8 + forcing, 1 + damping, members=members, seed=31)


def beyond_noise(scores: dict[str, Any], name: str = "mean") -> float:
    return (
        max(0, scores[f"{name}_response_error"] ** 2 - scores[f"{name}_response_noise"] ** 2) ** 0.5
    )


def waves(members: int) -> None:
    model = statclosure.load("l96_inhomogeneous")
    metrics = statclosure.evaluate(model, true_waves(members), baselines=False)
    print("| Scenario | Whole mean field | Its sampling noise | Beyond that | RMS variance |")
    print("|---|---|---|---|---|")
    for name, errors in zip(WAVES, metrics["scenarios"].values(), strict=True):
        cells = [errors[f"whole_mean_response_{each}"] for each in ("error", "noise")]
        cells += [beyond_noise(errors, "whole_mean"), errors["variance_rms_error"]]
        print(f"| {name} | {' | '.join(f'{each:.1%}' for each in cells)} |")


def inverse(members: int) -> None:
    """Recover a forcing from its Monte-Carlo mean, and run what was found through Monte Carlo."""
    cases = {"l96_homogeneous": UNIFORM, "l96_inhomogeneous": UNIFORM / 2 + np.sin(2 * X - 2 * T)}
    for name, change in cases.items():
        model = statclosure.load(name)
        wanted = statclosure.monte_carlo(model.system, TIME, 8 + change, members=members, seed=32)
        found = model.infer_forcing(wanted["mean"])
        again = statclosure.monte_carlo(model.system, **inputs_of(found), members=members, seed=33)
        rest = wanted["equilibrium_mean"][0].item()
        whole = response_error(again["mean"], wanted["mean"], rest)
        noise = response_error(wanted["mean"] + 2**0.5 * wanted["mean_error"], wanted["mean"], rest)
        print(f"{name}: the wanted mean is met within {whole:.1%}; two runs differ by {noise:.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["waves", "inverse"])
    parser.add_argument("--members", type=int, default=MEMBERS)
    arguments = parser.parse_args()
    {"waves": waves, "inverse": inverse}[arguments.part](arguments.members)
