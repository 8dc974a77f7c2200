"""From a series' own variables to a few standardised anomalies, and back."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from statclosure.data.grids import Grid
from statclosure.errors import InputError
from statclosure.io.cadence import Cadence

_CHECKED_ROWS = 20_000


def seasonal_waves(year_fraction: Tensor, harmonics: int) -> Float[Tensor, "*time wave"]:
    """1, and then the cosine and sine of each harmonic of the year."""
    if not harmonics:  # ONNX cannot reshape an empty array.
        return torch.ones_like(year_fraction[..., None])
    turns = torch.arange(1, harmonics + 1, device=year_fraction.device)
    angle = 2 * torch.pi * year_fraction[..., None] * turns
    waves = torch.stack([angle.cos(), angle.sin()], dim=-1).flatten(-2)
    return torch.nn.functional.pad(waves, (1, 0), value=1.0)


@dataclass(frozen=True)
class Variable:
    """A field is reduced to its leading EOFs. A single series is a field of one cell."""

    name: str
    attributes: dict[str, str]
    grid: Grid
    cycle: Float[Tensor, "wave cell"]
    analysis: Float[Tensor, "cell component"]
    patterns: Float[Tensor, "component cell"]

    @classmethod
    def fit(cls, records: Sequence[xr.DataArray], waves: Tensor, eofs: int) -> Self:
        first, grid = records[0], Grid.of(records[0])
        values = torch.cat([grid.cells(each) for each in records])
        cycle = torch.linalg.pinv(waves.T @ waves, rtol=1e-9, hermitian=True) @ (waves.T @ values)
        anomalies = values - waves @ cycle
        if anomalies.std(dim=0).max() <= 1e-12 * values.abs().max():
            kind = (
                "constant"
                if values.std(dim=0).max() <= 1e-12 * values.abs().max()
                else "the same every year"
            )
            raise InputError(f"{first.name} is {kind}. Leave it out, with data.variables.")
        analysis = _leading_directions(anomalies, grid.area, eofs)
        analysis = analysis / (anomalies @ analysis).std(dim=0, correction=0)
        patterns = (anomalies @ analysis).T @ anomalies / len(anomalies)
        attributes = {
            key: str(first.attrs[key]) for key in ("units", "long_name") if key in first.attrs
        }
        return cls(str(first.name), attributes, grid, cycle, analysis, patterns)

    @property
    def components(self) -> list[str]:
        numbered = [f"{self.name}_pc{n + 1}" for n in range(len(self.patterns))]
        return numbered if self.grid.dims else [self.name]

    def normal(self, year_fraction: Tensor) -> Float[Tensor, "*time cell"]:
        return seasonal_waves(year_fraction, len(self.cycle) // 2) @ self.cycle.to(year_fraction)


@dataclass(frozen=True)
class AnomalyEncoder:
    """Fitted on the training period alone, and kept in the checkpoint."""

    variables: list[Variable]
    cadence: Cadence

    @classmethod
    def fit(
        cls,
        records: Sequence[xr.Dataset],
        cadence: Cadence,
        *,
        harmonics: int,
        eofs: int,
        common_scale: bool,
    ) -> Self:
        if "lead" in records[0] or "variable" in records[0]:
            raise InputError(
                "The names lead and variable are those of results: rename that series."
            )
        seasons = np.concatenate([cadence.year_fraction(x["time"].values) for x in records])
        waves = seasonal_waves(torch.from_numpy(seasons), harmonics)
        variables = [Variable.fit([x[name] for x in records], waves, eofs) for name in records[0]]
        _require_distinct(records, [each.name for each in variables if not each.grid.dims])
        return cls(_on_one_scale(variables) if common_scale else variables, cadence)

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> Self:
        variables = [Variable(**x | {"grid": Grid(**x["grid"])}) for x in description["variables"]]
        return cls(variables, Cadence(**description["cadence"]))

    def describe(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def components(self) -> list[str]:
        return [name for each in self.variables for name in each.components]

    def seasons(self, time: Any) -> Float[Tensor, " time"]:
        return torch.from_numpy(self.cadence.year_fraction(np.asarray(time)))

    def anomalies(self, record: xr.Dataset) -> list[Float[Tensor, "time cell"]]:
        seasons = self.seasons(record["time"].values)
        return [x.grid.cells(record[x.name]) - x.normal(seasons) for x in self.variables]

    def encode(self, record: xr.Dataset) -> Float[Tensor, "time component"]:
        pairs = zip(self.anomalies(record), self.variables, strict=True)
        return torch.cat([anomaly @ each.analysis for anomaly, each in pairs], dim=-1)

    def split(self, components: Tensor) -> list[tuple[Variable, Tensor]]:
        parts = components.split([len(each.patterns) for each in self.variables], dim=-1)
        return list(zip(self.variables, parts, strict=True))

    def decode(
        self, components: Float[Tensor, "member time component"], seasons: Tensor, dim: str
    ) -> xr.Dataset:
        """Each variable over (member, dim, ...), in its own units and with its seasonal cycle."""
        fields = {}
        for each, part in self.split(components):
            cells = part @ each.patterns.to(part) + each.normal(seasons).to(part)
            fields[each.name] = each.grid.field(cells, ("member", dim)).assign_attrs(
                each.attributes
            )
        return xr.Dataset(fields)

    def indices(self, components: Tensor, seasons: Tensor | None = None) -> Tensor:
        """The single series in their own units, and the fields' principal components as they are.

        Without `seasons`, the series get their annual mean in place of their seasonal cycle.
        """
        parts = []
        for each, part in self.split(components):
            normal = each.cycle[0] if seasons is None else each.normal(seasons)
            parts.append(
                part if each.grid.dims else part * each.patterns[0].to(part) + normal.to(part)
            )
        return torch.cat(parts, dim=-1)


def _leading_directions(anomalies: Tensor, area: Tensor, count: int) -> Tensor:
    """What to multiply anomalies by, to get the principal components of the area-weighted field."""
    weighted = anomalies * area.sqrt()
    is_long = len(weighted) >= weighted.shape[1]  # The smaller covariance has the same spectrum.
    variances, vectors = torch.linalg.eigh(
        weighted.T @ weighted if is_long else weighted @ weighted.T
    )
    vectors = vectors.flip(-1)[:, : min(count, int((variances > 1e-10 * variances[-1]).sum()))]
    vectors = vectors if is_long else weighted.T @ vectors
    signs = vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
    return area.sqrt()[:, None] * vectors * signs


def _on_one_scale(variables: list[Variable]) -> list[Variable]:
    """So that the sum of the squared components is the energy of the anomalies."""
    sizes = [(each.patterns.square() @ each.grid.area).sqrt() for each in variables]
    common = torch.cat(sizes).square().mean().sqrt()
    return [
        replace(
            x, analysis=x.analysis * size / common, patterns=x.patterns * (common / size)[:, None]
        )
        for x, size in zip(variables, sizes, strict=True)
    ]


def _require_distinct(records: Sequence[xr.Dataset], names: list[str]) -> None:
    if len(names) < 2:
        return
    stride = -(-sum(each.sizes["time"] for each in records) // _CHECKED_ROWS)
    columns = [np.concatenate([x[name].values[::stride] for x in records]) for name in names]
    with np.errstate(invalid="ignore"):
        alike = np.argwhere(np.triu(abs(np.corrcoef(columns)) > 1 - 1e-11, 1))
    if len(alike):
        first, second = (names[index] for index in alike[0])
        raise InputError(f"{second} duplicates {first}. Leave one out, with data.variables.")
