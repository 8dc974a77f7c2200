"""The cells of a gridded variable that hold values, and the area of each."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from jaxtyping import Bool, Float
from torch import Tensor

from statclosure.errors import InputError


@dataclass(frozen=True)
class Grid:
    """Made of tensors and plain values. A single series has no `dims`, and one cell."""

    dims: list[str]
    coordinates: dict[str, tuple[list[str], list[Any], dict[str, str]]]
    is_valid: Bool[Tensor, "*dims"]
    area: Float[Tensor, " cell"]  # sums to 1

    @classmethod
    def of(cls, values: xr.DataArray) -> Self:
        """From values over (time, ...), of which the first time has every valid cell."""
        first = values.isel(time=0, drop=True)
        coordinates = {
            str(name): (
                list(map(str, each.dims)),
                (each if each.dtype.kind in "fiu" else each.astype(str)).values.tolist(),
                {k: v for k, v in each.attrs.items() if isinstance(v, str) and k != "bounds"},
            )
            for name, each in first.coords.items()
            if each.dims
        }
        is_valid = torch.tensor(np.isfinite(first.values))
        area = torch.tensor(_areas(first))[is_valid].flatten()
        return cls(list(map(str, first.dims)), coordinates, is_valid, area / area.sum())

    @property
    def axes(self) -> dict[str, Any]:
        """The dimensions and their coordinates as plain values, or nothing for a single series."""
        coordinates = {name: values for name, (_, values, _) in self.coordinates.items()}
        return {"dims": self.dims, "coordinates": coordinates} if self.dims else {}

    def aligned(self, values: xr.DataArray, *, is_whole: bool = False) -> xr.DataArray:
        """The same field with its axes in this grid's order and direction.

        Unless it must be `is_whole`, it may have further cells, which are left out.
        """
        if set(values.dims) != {"time", *self.dims}:
            raise InputError(
                f"{values.name} has the dimensions {values.dims}, not {('time', *self.dims)}."
            )
        for dim in set(self.dims) & set(self.coordinates) & set(values.indexes):
            wanted = np.array(self.coordinates[dim][1])
            nearest: Any = (
                {"method": "nearest", "tolerance": 1e-4} if wanted.dtype.kind == "f" else {}
            )
            if is_whole and len(wanted) != values.sizes[dim]:
                raise InputError(
                    f"{values.name} has {values.sizes[dim]} values of {dim}, not {len(wanted)}."
                )
            if not np.array_equal(values[dim], wanted):
                try:
                    values = values.sortby(dim).sel({dim: wanted}, **nearest)
                except KeyError as error:
                    raise InputError(
                        f"{values.name} has another {dim} than in training."
                    ) from error
        values = values.transpose("time", *self.dims)
        if values.shape[1:] != self.is_valid.shape:
            raise InputError(
                f"{values.name} has the grid {values.shape[1:]}, not {tuple(self.is_valid.shape)}."
            )
        return values

    def cells(self, values: xr.DataArray) -> Float[Tensor, "time cell"]:
        flat = values.values.reshape(len(values), -1)[:, self.is_valid.flatten().numpy()]
        if not np.isfinite(flat).all():
            raise InputError(f"{values.name} lacks values in cells that have them in training.")
        return torch.from_numpy(flat.astype(np.float64))

    def filled(self, cells: Float[Tensor, "*batch cell"]) -> Tensor:
        """The whole grid, with NaN where it has no cell."""
        if self.is_valid.all():
            return cells.reshape((*cells.shape[:-1], *self.is_valid.shape))
        places = self.is_valid.flatten().cumsum(0) * self.is_valid.flatten()
        flat = torch.nn.functional.pad(cells, (1, 0), value=torch.nan)[..., places]
        return flat.reshape((*cells.shape[:-1], *self.is_valid.shape))

    def field(self, cells: Float[Tensor, "*batch cell"], dims: tuple[str, ...]) -> xr.DataArray:
        values = self.filled(cells.to("cpu", copy=True)).numpy()
        return xr.DataArray(
            values, {k: tuple(x) for k, x in self.coordinates.items()}, (*dims, *self.dims)
        )


def _areas(field: xr.DataArray) -> np.ndarray:
    area = xr.ones_like(field, dtype=float)
    for name, each in field.coords.items():
        words = (
            f"{name} {each.attrs.get('units', '')} {each.attrs.get('standard_name', '')}".lower()
        )
        is_latitude = name in ("lat", "nav_lat") or "latitude" in words or "_north" in words
        is_longitude = name in ("lon", "nav_lon") or "longitude" in words or "_east" in words
        if is_latitude:
            area = area * np.cos(np.radians(each.variable.astype(float))).clip(0)
        if (is_latitude or is_longitude) and each.dims == (name,) and each.size > 1:
            area = area * xr.Variable(name, abs(np.gradient(np.unwrap(each.values, period=360))))
    return area.transpose(*field.dims).values
