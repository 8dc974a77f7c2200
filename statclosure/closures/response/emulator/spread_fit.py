"""Fitting how members spread about the predicted mean: their distribution, and their wandering."""

import numpy as np
import torch

from statclosure.closures.response.emulator.distribution import Climate
from statclosure.closures.response.emulator.distribution_fit import fit_distribution, fit_summary
from statclosure.closures.response.emulator.surrogate import Surrogate
from statclosure.closures.response.emulator.targets import OutputFit
from statclosure.closures.response.emulator.variability import chosen_moments, settings_of

# The mean of a smaller ensemble would hide the shape, so the fitted mean is used in its place.
_FEWEST_FOR_OWN_MEAN = 8


def fit_spread(
    surrogate: Surrogate,
    outputs: list[OutputFit],
    fitted: np.ndarray,
    left_out: np.ndarray,
    slow: np.ndarray,
) -> None:
    """From the channels at each row, and the slow features of the memory."""
    rows, device = outputs[0].rows, surrogate.scale.device
    surrogate.cpu()
    seasons = torch.from_numpy(rows.seasons)
    changes = fitted - rows.seasons @ surrogate.memory.offsets[:, 0].double().numpy()
    fit_summary(surrogate.summary, changes, slow)
    components = surrogate.summary.components(torch.from_numpy(np.hstack([changes, slow])))
    terms, scores = surrogate.summary(components), []
    parts = (torch.from_numpy(each).split(surrogate.widths, dim=-1) for each in (fitted, left_out))
    for output, moments, distribution, own, other in zip(
        outputs, surrogate.moments, surrogate.distributions, *parts, strict=True
    ):
        climate, count = Climate._make([*moments(own, seasons), terms]), output.count[:, None]
        members = output.members()
        values = members + (output.mean.changes + rows.seasons @ output.mean_base)
        anomalies = np.where(
            count >= _FEWEST_FOR_OWN_MEAN,
            members * np.sqrt(count / (count - 1).clip(1)),
            values - climate.mean.numpy(),
        )
        anomalies /= np.sqrt(climate.variance.numpy()) + 1e-150
        anomalies -= np.nanmean(anomalies, axis=(0, 1))
        anomalies /= np.nanstd(anomalies, axis=(0, 1)) + 1e-150
        fit_distribution(
            distribution, rows, values, anomalies, Climate._make([*moments(other, seasons), terms])
        )
        scores.append((distribution, climate, values, anomalies))
    is_known = np.zeros((max(len(each[2]) for each in scores), len(rows)), dtype=bool)
    for *_, values, _ in scores:
        is_known[: len(values)] |= np.isfinite(values).any(axis=-1)
    cells = sum(len(each.area) for each in outputs)
    members, at, runs = chosen_moments(is_known, rows.scenario, cells)
    columns = []
    for distribution, climate, values, anomalies in scores:
        present = (members < len(values))[:, None]
        place = members.clip(max=len(values) - 1), at
        column = anomalies[place]
        if len(distribution.slopes):
            given = torch.from_numpy(np.nan_to_num(values[place]))[..., None]
            found = distribution.scores(Climate(*(x[at] for x in climate)), given)[..., 0].clamp(
                -9, 9
            )
            column = found.numpy() + 0 * column
        columns.append(np.where(present, column, np.nan))
    response = surrogate.shaping(components).numpy()[at]
    surrogate.variability.learn(np.hstack(columns), runs, settings_of(rows.seasons[at], response))
    surrogate.to(device)
