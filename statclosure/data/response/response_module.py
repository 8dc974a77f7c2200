"""Response statistics served for training, split by scenario."""

import json
from functools import cached_property
from itertools import product

import numpy as np
import torch
import xarray as xr
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from statclosure.checks import as_count
from statclosure.data.module import ClosureData
from statclosure.data.response.equilibrium import Equilibrium, equilibrium_of
from statclosure.data.response.equilibrium_sample import solver_settings
from statclosure.data.response.scenarios import INPUTS
from statclosure.data.response.statistics import QUANTITIES
from statclosure.errors import InputError
from statclosure.systems.fingerprint import fingerprint
from statclosure.systems.quadratic import QuadraticSystem, require_quadratic
from statclosure.systems.system import require_system


class ResponseModule(ClosureData):
    """What simulated statistics and statistics from files have in common.

    Args:
        step, spin_up: for any simulation of the system; by default from a pilot run.
        seed: of the simulations, of the split and of the order of batches.
        batch_size: by default 64 or, if that is more, a sixteenth of the training scenarios.
        window, stride: serve pieces of this many times, this far apart, and not whole runs.
    """

    def __init__(
        self,
        system: QuadraticSystem,
        *,
        step: float | None = None,
        spin_up: float | None = None,
        seed: int = 0,
        batch_size: int | None = None,
        window: int | None = None,
        stride: int = 1,
        workers: int = 0,
    ) -> None:
        super().__init__()
        self.system = system
        # Any other system is refused at its first use, so it needs no pilot run.
        is_usable = isinstance(require_system(system), QuadraticSystem)
        self.solver = solver_settings(system, step, spin_up) if is_usable else {}
        self.seed, self.workers = (
            as_count(seed, "seed", minimum=0),
            as_count(workers, "workers", minimum=0),
        )
        self.batch_size = None if batch_size is None else as_count(batch_size, "batch_size")
        self.stride = as_count(stride, "stride")
        self.window = None if window is None else as_count(window, "window", minimum=2)

    @cached_property
    @torch.no_grad()
    def statistics(self) -> xr.Dataset:
        """All scenarios; the coordinate `split` says "training", "validation" or "test"."""
        require_quadratic(self.system, type(self).__name__)
        return self._obtain()

    def _obtain(self) -> xr.Dataset:
        raise NotImplementedError

    @cached_property
    def equilibrium(self) -> Equilibrium:
        return equilibrium_of(self.split("training"), self.system)

    @property
    def important(self) -> list[int]:
        """The variables that matter, or none if all do."""
        return json.loads(self.statistics.attrs.get("important", "[]"))

    def split(self, name: str) -> xr.Dataset:
        """The true statistics of some scenarios.

        Args:
            name: "training", "validation" or "test".

        Returns:
            Their inputs and response statistics, over (scenario, time, ...).
        """
        return self.statistics.isel(scenario=self.statistics["split"].values == name)

    def digest(self) -> str:
        return fingerprint(
            self.batch_size,
            self.window,
            self.stride,
            self.seed,
            sorted(as_tensors(self.statistics).items()),
        )

    def train_dataloader(self) -> DataLoader:
        return self._loader("training", shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return self._loader("validation", shuffle=False)

    def _loader(self, split: str, *, shuffle: bool) -> DataLoader:
        pieces = _Pieces(self.split(split), self.window, self.stride)
        # The order follows from the epoch alone, so a resumed run sees the same batches.
        sampler: DistributedSampler = DistributedSampler(
            pieces,
            num_replicas=self.trainer.world_size if self.trainer else 1,
            rank=self.trainer.global_rank if self.trainer else 0,
            shuffle=shuffle,
            seed=self.seed,
        )
        sampler.set_epoch(self.trainer.current_epoch if self.trainer else 0)
        options = {"num_workers": self.workers, "generator": torch.Generator()}
        trained_on = int((self.statistics["split"] == "training").sum())
        size = self.batch_size or max(64, -(-trained_on // 16))
        return DataLoader(pieces, size, sampler=sampler, **options)  # type: ignore[arg-type]


def as_tensors(statistics: xr.Dataset) -> dict[str, Tensor]:
    """Tensors of shape (scenario, time, ...), with modes by number and one site if uniform."""
    if "variance" in statistics:
        statistics = statistics.reindex(mode=np.arange(statistics["mode"].values.max() + 1))
    tensors = {}
    for name in {*INPUTS, *QUANTITIES, "fluctuation", "members"} & set(statistics.data_vars):
        values = statistics[name]
        if name == "members":  # A file may give one number for all.
            values = values.broadcast_like(statistics["scenario"])
        values = values.transpose("scenario", "time", ..., missing_dims="ignore")
        if name in ("forcing", "damping", "mean") and "site" not in values.dims:
            values = values.expand_dims("site", axis=-1)
        tensors[str(name)] = torch.tensor(values.values)
    return tensors


class _Pieces(torch.utils.data.Dataset):
    """Whole runs, or windows of them."""

    def __init__(self, statistics: xr.Dataset, window: int | None, stride: int) -> None:
        self.time = torch.tensor(statistics["time"].values, dtype=torch.float64)
        self.window = window or len(self.time)
        if self.window > len(self.time):
            raise InputError(
                f"A window of {window} times does not fit in runs of {len(self.time)}."
            )
        offsets = range(0, len(self.time) - self.window + 1, stride)
        self.places = list(product(range(statistics.sizes["scenario"]), offsets))
        self.tensors = as_tensors(statistics)

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        scenario, offset = self.places[index]
        span = slice(offset, offset + self.window)
        return {"time": self.time[span] - self.time[offset]} | {
            name: values[scenario, span] if values.ndim > 1 else values[scenario]
            for name, values in self.tensors.items()
        }
