"""What a result holds that is worth a panel, found from its names and dimensions."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

# The dimensions that one panel can show at once. Any others tell places or variables apart.
SHARED = ("scenario", "member", "time")
_MOST_SPLIT = 6
_LEFT_OUT = ("fluctuation", "wiener")


@dataclass(frozen=True)
class Quantity:
    """A variable of `result`, at one `place` along any dimensions that have a panel for each."""

    result: xr.Dataset
    name: str
    place: dict[str, Any] = field(default_factory=dict)

    @property
    def values(self) -> xr.DataArray:
        return self.result[self.name].sel(self.place)

    @property
    def space(self) -> list[str]:
        return [str(dim) for dim in self.values.dims if dim not in SHARED]

    @property
    def error(self) -> xr.DataArray | None:
        return self.find(self.result, f"{self.name}_error")

    @property
    def quantiles(self) -> xr.DataArray | None:
        stem, _, statistic = self.name.rpartition("_")
        return self.find(self.result, f"{stem}_quantile") if statistic == "mean" else None

    @property
    def selected(self) -> dict[str, Any]:
        """Its place, with whatever the user has selected already."""
        return {str(dim): x.item() for dim, x in self.values.coords.items() if not x.ndim}

    @property
    def label(self) -> str:
        places = [named(dim, x) for dim, x in self.selected.items() if dim not in SHARED]
        words = places if self.name == "state" and places else [self.name, *places]
        return with_units(", ".join(words), self.values)

    def find(self, source: xr.Dataset, name: str) -> xr.DataArray | None:
        """That variable at this place, if the source has it there."""
        if name not in source:
            return None
        place = {dim: x for dim, x in self.selected.items() if dim in source[name].dims}
        is_there = all(x in source[dim].values for dim, x in place.items())
        return source[name].sel(place) if is_there else None

    def true_in(self, truth: xr.Dataset) -> xr.DataArray | None:
        """The truth of a curve. Runs of an output serve as that of its mean."""
        name = self.name if self.name in truth else self.name.removesuffix("_mean")
        if self.space or (found := self.find(truth, name)) is None:
            return None
        # What is the same at every site has one panel, and its truth is pooled over them.
        kept = SHARED if name == self.name else ("scenario", "time")
        return found.mean([dim for dim in found.dims if dim not in kept])


def named(dim: str, label: Any) -> str:
    """A name speaks for itself, and a number needs its dimension."""
    return label if isinstance(label, str) else f"{dim} {label}"


def with_units(text: str, values: xr.DataArray) -> str:
    units = values.attrs.get("units", "1")
    return text if units in ("1", "") else f"{text} ({units})"


def drawable(result: xr.Dataset) -> list[str]:
    """The variables that are numbers over time, but for those that only go with another."""

    def is_attached(name: str) -> bool:
        stem, _, suffix = name.rpartition("_")
        return (suffix == "error" and stem in result) or (
            suffix in ("quantile", "members") and f"{stem}_mean" in result
        )

    return [
        str(name)
        for name, values in result.items()
        if "time" in values.dims and values.dtype.kind in "fiub"
        if name not in _LEFT_OUT and not is_attached(str(name))
    ]


def usual(result: xr.Dataset) -> list[str]:
    """Controls that never change are left out, unless nothing else is there."""
    names = drawable(result)
    return [x for x in names if not _is_alike(result[x], *SHARED)] or names


def split(whole: Quantity) -> Iterator[Quantity]:
    """One for each of a few variables; or else one, which may keep up to two dimensions."""
    values, space = whole.values, whole.space
    if not space:
        yield whole
        return
    dim = space[0]
    labels = values[dim].values.tolist()
    if len(space) == 2 and min(values.sizes[x] for x in space) > 1:
        yield whole
    elif len(space) > 2:
        yield from split(replace(whole, place=whole.place | {dim: labels[0]}))
    elif len(space) == 2:
        single = min(space, key=values.sizes.__getitem__)
        yield from split(replace(whole, result=whole.result.squeeze(single, drop=True)))
    elif not isinstance(labels[0], str) and _is_alike(values, dim):
        yield replace(whole, result=whole.result.isel({dim: 0}, drop=True))
    elif dim == "mode":
        change = values.max("time") - values.min("time")
        place = int(change.fillna(0).sum([x for x in change.dims if x != dim]).values.argmax())
        yield replace(whole, place=whole.place | {dim: labels[place]})
    elif len(labels) <= _MOST_SPLIT or isinstance(labels[0], str):
        yield from (replace(whole, place=whole.place | {dim: x}) for x in labels)
    elif {"x", "y"} <= set(values.coords) and values["x"].dims == (dim,):
        grid = whole.result[[whole.name]].set_index({dim: ("y", "x")}).unstack(dim)
        yield replace(whole, result=grid)
    else:
        yield whole


def _is_alike(values: xr.DataArray, *dims: str) -> bool:
    first = values.isel(dict.fromkeys(dims, 0), missing_dims="ignore")
    return bool((np.isclose(*xr.broadcast(values, first), 1e-6, 0, equal_nan=True)).all())
