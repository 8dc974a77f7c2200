"""The batches from which a multilayer model is fitted."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from statclosure.data.series.encoder import AnomalyEncoder
from statclosure.data.series.gaps import counts, has_values, pieces

FOLDS, MOST_LEVELS = 8, 30
_ROWS_AT_ONCE = 4096


class Stretch(NamedTuple):
    """Samples begin at its first `samples` times. The rest are there for them to pair with."""

    values: Float[Tensor, "time component"]
    seasons: Float[Tensor, " time"]
    samples: int
    fold: int


class Piece:
    """Successive times of a record. If it can be, each part is encoded only when needed."""

    def __init__(self, record: xr.Dataset, encoder: AnomalyEncoder, values: Tensor | None) -> None:
        self.record, self.encoder, self.values = record, encoder, values
        self.seasons = encoder.seasons(record["time"].values)

    def __len__(self) -> int:
        return len(self.seasons)

    def __getitem__(self, rows: slice) -> Float[Tensor, "time component"]:
        if self.values is None:
            return self.encoder.encode(self.record.isel(time=rows))
        return self.values[rows]


def encoded_pieces(
    records: Sequence[xr.Dataset], encoder: AnomalyEncoder, longest_bridge: int
) -> list[Piece]:
    found = []
    for record in records:
        is_whole = all(
            (counts([record], x.name) == record.sizes["time"])[x.grid.is_valid.numpy()].all()
            for x in encoder.variables
        )
        values = None if is_whole and encoder.is_local else encoder.encode(record)
        found += [
            Piece(record.isel(time=rows), encoder, None if values is None else values[rows])
            for rows in pieces(has_values(record), longest_bridge)
        ]
    return found


class Stretches:
    """Each lies in one piece, and in one block of cross-validation."""

    def __init__(
        self, records: Sequence[xr.Dataset], encoder: AnomalyEncoder, longest_bridge: int
    ) -> None:
        self.encoder, self.places = encoder, []
        self.pieces = encoded_pieces(records, encoder, longest_bridge)
        lengths = np.array([len(each) for each in self.pieces])
        edges = np.linspace(0, lengths.sum(), FOLDS + 1).astype(int)
        for piece, offset in zip(self.pieces, lengths.cumsum() - lengths, strict=True):
            starts = np.arange(0, len(piece), _ROWS_AT_ONCE)
            cuts = np.union1d((edges - offset).clip(0, len(piece)), starts)
            for begin, end in pairwise(cuts.tolist()):
                fold = int(np.searchsorted(edges, offset + begin, side="right")) - 1
                self.places.append((piece, begin, end, fold))

    def __len__(self) -> int:
        return len(self.places)

    def __iter__(self) -> Iterator[Stretch]:
        for piece, begin, end, fold in self.places:
            rows = slice(begin, end + MOST_LEVELS + 2)
            yield Stretch(piece[rows], piece.seasons[rows], end - begin, fold)
