"""What the data of every family have in common."""

from typing import Any

import torch
import xarray as xr
from lightning import LightningDataModule
from lightning_utilities import apply_to_collection
from torch.utils.data import DataLoader

from statclosure.devices import HOST, narrowed
from statclosure.systems.fingerprint import fingerprint


class ClosureData(LightningDataModule):
    """A LightningDataModule with true data for a family's `evaluate`.

    A subclass defines `split` and `train_dataloader`. `Trainer.test` and `Trainer.predict` then
    work on `split("test")`, as one batch.
    """

    def split(self, name: str) -> xr.Dataset:
        """Some of the true data.

        Args:
            name: "test", or any other part that the class has.

        Returns:
            A reference for `statclosure.evaluate`.
        """
        raise NotImplementedError(f"{type(self).__name__} defines no split(name).")

    def digest(self) -> str:
        """Tells these data from others, so that a fit never resumes another's."""
        plain = {
            k: x for k, x in vars(self).items() if isinstance(x, int | float | str) and k[0] != "_"
        }
        return fingerprint(type(self).__name__, dict(self.hparams), plain)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        device = self.trainer.lightning_module.device if self.trainer else HOST
        return apply_to_collection(batch, torch.Tensor, narrowed, device)

    def test_dataloader(self) -> DataLoader:
        return counting(1)

    def predict_dataloader(self) -> DataLoader:
        return counting(1)


def counting(count: int) -> Any:
    """A loader for steps that take what they need from the DataModule itself."""
    return DataLoader(range(count), batch_size=None, generator=torch.Generator())  # type: ignore[arg-type]
