import numpy as np
import pandas as pd
import pytest
import scipy.signal

import statclosure


@pytest.fixture(scope="session")
def fitted():
    def fitted(series, data_options=None, **options):
        data = statclosure.SeriesData(series, **data_options or {})
        model = statclosure.MultilayerClosure.from_data(data, **options)
        statclosure.fit(model, data, enable_progress_bar=False)
        return model

    return fitted


@pytest.fixture
def monthly():
    """Forty years of a damped oscillation, on very different scales and with a seasonal cycle."""
    random, state, rows = np.random.default_rng(0), np.zeros(2), []
    for _ in range(480):
        rows.append(state := np.array([[0.9, 0.2], [-0.2, 0.9]]) @ state + random.normal(size=2))
    time = pd.date_range("1980-01-01", periods=480, freq="MS")
    rows = np.array(rows)
    cycle = 5 * np.cos(2 * np.pi * (time.month - 1) / 12)
    return pd.DataFrame({"sst": 27 + cycle + rows[:, 0], "volume": 1e14 * rows[:, 1]}, time)


@pytest.fixture(scope="session")
def red():
    def red(keep, *shape, seed=0):
        """Standard normal noise with this correlation over one step along its first axis."""
        noise = np.random.default_rng(seed).normal(size=(shape[0] + 200, *shape[1:]))
        return scipy.signal.lfilter([(1 - keep**2) ** 0.5], [1, -keep], noise, axis=0)[200:]

    return red
