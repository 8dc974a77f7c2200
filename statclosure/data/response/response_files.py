"""Response statistics that were made elsewhere."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from statclosure.checks import require_choice
from statclosure.data.response.designs import SPLITS
from statclosure.data.response.response_module import ResponseModule
from statclosure.data.response.scenarios import scenarios_of
from statclosure.data.response.statistics import QUANTITIES, for_system, label, read_statistics
from statclosure.errors import InputError
from statclosure.files import PathLike, naming
from statclosure.systems import QuadraticSystem

_HELD_OUT_SHARE = 0.1


class ResponseFiles(ResponseModule):
    """Statistics of `system` from netCDF or from Qi and Harlim's MATLAB files.

    Args:
        system: the quadratic equations that the statistics belong to.
        path: a file, or a folder of files that share their times.
        files: the names to read in that folder; by default every .nc file.
        **options: as for `ResponseData`.
    """

    def __init__(
        self,
        system: QuadraticSystem,
        path: PathLike | None,
        files: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(system, **options)
        if not path:
            raise InputError("Say where the statistics are: data.path=FILE or data.path=FOLDER.")
        path = Path(path).expanduser()
        if files and not path.is_dir():
            raise InputError(f"{path} must be a folder that holds {' and '.join(files)}.")
        self.paths = [path]
        if path.is_dir():
            self.paths = [path / name for name in files] if files else sorted(path.glob("*.nc"))
        if not self.paths:
            raise InputError(f"{path} holds no .nc file.")
        self.equilibrium  # noqa: B018  A fault in the files should show before a run begins.

    def _obtain(self) -> xr.Dataset:
        parts = [self._read(path) for path in self.paths]
        statistics = parts[0] if len(parts) == 1 else _joined(parts, self.paths)
        if "split" not in statistics.variables:
            statistics["split"] = (
                "scenario",
                _random_split(statistics.sizes["scenario"], self.seed),
            )
        for name in np.unique(statistics["split"]):
            require_choice(name, SPLITS, "split")
        if absent := [name for name in SPLITS if name not in statistics["split"]]:
            raise InputError(f"No scenario has the split '{absent[0]}'.")
        return label(statistics.set_coords("split"), self.system)

    def _read(self, path: Path) -> xr.Dataset:
        """One file, with the inputs that it leaves out at their equilibrium values."""
        statistics = read_statistics(path)
        with naming(path):
            statistics = for_system(statistics, self.system, "the file")
            scenarios, time = scenarios_of(statistics, self.system)
            if len(time) < 2 or scenarios.start < time[0]:
                raise InputError("training needs two times or more, from the start of each run.")
        inputs = scenarios.describe(time).data_vars
        return statistics.assign(inputs).drop_vars("site", errors="ignore")


def _joined(parts: list[xr.Dataset], paths: list[Path]) -> xr.Dataset:
    """The scenarios of several files, with the quantities that all of them hold."""
    for part, path in zip(parts, paths, strict=True):
        if part.sizes["time"] != parts[0].sizes["time"] or not np.allclose(
            part["time"], parts[0]["time"]
        ):
            raise InputError(f"{path} and {paths[0]} must have the same times.")
        if "eof" in part and not ("eof" in parts[0] and part["eof"].equals(parts[0]["eof"])):
            raise InputError(f"{path} and {paths[0]} must have the same `eof`.")
    shared = set.intersection(*(set(part.variables) for part in parts))
    for name in QUANTITIES:
        if name not in shared and any(name in part for part in parts):
            warnings.warn(f"`{name}` is not used, because only some files hold it.", stacklevel=2)
    named = [
        part.drop_vars(set(part.variables) - shared).assign_coords(
            time=parts[0]["time"], scenario=[f"{path.stem} {x}" for x in part["scenario"].values]
        )
        for part, path in zip(parts, paths, strict=True)
    ]
    joined = xr.concat(
        named, "scenario", data_vars="minimal", coords="minimal", compat="override", join="inner"
    )
    return joined.transpose("scenario", "member", "time", "mode", "site", missing_dims="ignore")


def _random_split(count: int, seed: int) -> np.ndarray:
    if count < len(SPLITS):
        raise InputError(
            f"{count} scenario(s) are too few: training, validation and test need one each."
        )
    held_out = max(1, round(_HELD_OUT_SHARE * count))
    names = np.repeat(SPLITS, [count - 2 * held_out, held_out, held_out])
    return np.random.default_rng(seed).permutation(names)
