"""Response statistics served for training, split by scenario."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
import xarray as xr
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from statclosure.checks import as_count
from statclosure.data.cache import cached
from statclosure.data.designs import RandomDesign
from statclosure.data.equilibrium import Equilibrium
from statclosure.data.monte_carlo import monte_carlo
from statclosure.data.scenarios import INPUTS, inputs_of
from statclosure.data.statistics import QUANTITIES, as_statistics
from statclosure.files import PathLike
from statclosure.systems import QuadraticSystem


class ResponseData(LightningDataModule):
    """Monte-Carlo statistics of a system, simulated on first use and cached.

    Args:
        design: which scenarios to simulate.
        members, test_members: the ensemble sizes. Errors are measured against the larger.
        step, spin_up, seed: as for `monte_carlo`.
        cache: the folder for simulated data; by default, the user's cache.
    """

    def __init__(
        self,
        system: QuadraticSystem,
        design: RandomDesign | None = None,
        *,
        members: int = 12288,
        test_members: int = 131072,
        step: float = 0.025,
        spin_up: float = 20.0,
        seed: int = 0,
        cache: PathLike | None = None,
        batch_size: int = 64,
        workers: int = 0,
    ) -> None:
        super().__init__()
        self.system, self.design, self.cache = system, design or RandomDesign(), cache
        self.members = as_count(members, "members")
        self.test_members = as_count(test_members, "test_members")
        self.seed = as_count(seed, "seed", minimum=0)
        self.solver: dict[str, Any] = {"step": step, "spin_up": spin_up, "seed": self.seed}
        self.batch_size = as_count(batch_size, "batch_size")
        self.workers = as_count(workers, "workers", minimum=0)

    @cached_property
    def statistics(self) -> xr.Dataset:
        """All scenarios; the coordinate `split` says "training", "validation" or "test"."""
        scenarios = self.design.scenarios(self.system, self.seed)
        members = np.where(scenarios["split"] == "test", self.test_members, self.members)

        def simulate() -> xr.Dataset:
            options: dict[str, Any] = inputs_of(scenarios) | self.solver
            statistics = monte_carlo(self.system, **options, members=members, progress=True)
            return statistics.assign_coords(split=scenarios["split"])

        settings = {"system": self.system.describe(), "scenarios": scenarios.to_dict()}
        settings |= {"members": members.tolist(), **self.solver}
        return as_statistics(cached(simulate, settings, self.cache))

    @cached_property
    def equilibrium(self) -> Equilibrium:
        names = ("mean", "variance", "energy")
        description = {name: self.statistics[f"equilibrium_{name}"].values for name in names}
        eof = self.statistics["eof"].values if "eof" in self.statistics else None
        return Equilibrium.from_description(description | {"eof": eof})

    def split(self, name: str) -> xr.Dataset:
        return self.statistics.isel(scenario=self.statistics["split"].values == name)

    def train_dataloader(self) -> DataLoader:
        return self._loader("training", shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return self._loader("validation", shuffle=False)

    def _loader(self, split: str, *, shuffle: bool) -> DataLoader:
        statistics = self.split(split)
        count = statistics.sizes["scenario"]
        # The order follows from the epoch alone, so a resumed run sees the same batches.
        sampler: DistributedSampler = DistributedSampler(
            range(count),  # type: ignore[arg-type]
            num_replicas=self.trainer.world_size if self.trainer else 1,
            rank=self.trainer.global_rank if self.trainer else 0,
            shuffle=shuffle,
            seed=self.seed,
        )
        sampler.set_epoch(self.trainer.current_epoch if self.trainer else 0)
        return DataLoader(
            range(count),  # type: ignore[arg-type]
            batch_size=self.batch_size,
            sampler=sampler,
            collate_fn=_Batches(statistics),
            num_workers=self.workers,
            generator=torch.Generator(),
        )


class _Batches:
    """Picks scenarios by index. Fields get a site axis, of length one if they are uniform."""

    def __init__(self, statistics: xr.Dataset) -> None:
        self.shared = {"time": torch.tensor(statistics["time"].values)}
        self.tensors = {}
        for name in (*INPUTS, *QUANTITIES):
            values = torch.tensor(statistics[name].values)
            is_uniform_field = name in ("forcing", "damping", "mean") and values.ndim == 2
            self.tensors[name] = values[..., None] if is_uniform_field else values

    def __call__(self, indices: list[int]) -> dict[str, Tensor]:
        return self.shared | {name: values[indices] for name, values in self.tensors.items()}
