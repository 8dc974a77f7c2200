"""A module whose buffers get their shapes from a fit."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class Fitted(nn.Module):
    """Each attribute that a subclass annotates as a Tensor is a buffer, empty until it is kept."""

    def __init__(self) -> None:
        super().__init__()
        for name, kind in type(self).__annotations__.items():
            if kind is Tensor:
                self.register_buffer(name, torch.empty(0))

    def keep(self, dtype: torch.dtype | None = None, /, **arrays: np.ndarray | Tensor) -> None:
        """Store arrays on this module's device, by default in its float type."""
        for name, values in arrays.items():
            old = self.get_buffer(name)
            setattr(
                self, name, torch.as_tensor(values).to(old.device, dtype or old.dtype, copy=True)
            )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        for name in self._buffers:
            if (stored := state.get(prefix + name)) is not None:
                self.keep(stored.dtype, **{name: stored})
        super()._load_from_state_dict(state, prefix, *others)
