"""Errors of a prediction against the truth."""

import numpy as np
from numpy.typing import ArrayLike


def response_error(predicted: ArrayLike, true: ArrayLike, equilibrium: ArrayLike) -> float:
    """‖prediction - truth‖ / ‖truth - equilibrium‖: 1 for a model that predicts no response."""
    response = np.linalg.norm(np.subtract(true, equilibrium))
    return float(np.linalg.norm(np.subtract(predicted, true)) / response) if response else np.nan


def relative_rms_error(predicted: ArrayLike, true: ArrayLike, scale: ArrayLike) -> float:
    """The root mean square of (prediction - truth) / scale."""
    return float(np.sqrt(np.mean(np.square(np.subtract(predicted, true) / np.asarray(scale)))))
