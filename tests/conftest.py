import os
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
import xarray as xr
from hypothesis import settings

import statclosure
from statclosure.data.response.designs import RandomDesign
from statclosure.solvers import noise
from statclosure.solvers.backends import Choice

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")
# The tests run in two processes, and their tensors are small.
torch.set_num_threads(1)
# The CF checker brings netCDF4, which xarray would prefer, but which a user need not have.
if "netcdf_engine_order" in xr.get_options():
    xr.set_options(netcdf_engine_order=["h5netcdf", "scipy"])


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["STATCLOSURE_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def reference_data():
    if not os.environ.get("STATCLOSURE_REFERENCE_DATA"):
        pytest.skip("STATCLOSURE_REFERENCE_DATA is not set")
    return Path(os.environ["STATCLOSURE_REFERENCE_DATA"])


@pytest.fixture(scope="session")
def bundled():
    """The bundled homogeneous closure. Tests must not change it."""
    return statclosure.load("l96_homogeneous")


@pytest.fixture(scope="session")
def noise_from_torch():
    """A context in which a CPU draws its noise from torch, as other devices do and 0.1.0 did."""
    kernel = Choice.kernel

    @contextmanager
    def context():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(noise, "_LONGEST_BLOCK", 1024)
            patch.setattr(
                "statclosure.solvers.kernel.streams.Streams",
                lambda *given: noise._Blocks(torch.empty(0), given[:2], given[2]),
            )
            patch.setattr(Choice, "kernel", lambda *x: None if x[2].source else kernel(*x))
            yield

    return context


@pytest.fixture
def small_data():
    design = RandomDesign(training=16, validation=4, test=4, duration=1.0, interval=0.05)
    return statclosure.ResponseData(
        statclosure.systems.Lorenz96(),
        design,
        members=512,
        test_members=512,
        step=0.025,
        spin_up=8.0,
        batch_size=8,
    )
