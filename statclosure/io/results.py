"""Writing a result as netCDF or as a table."""

from math import prod
from pathlib import Path

import pandas as pd
import xarray as xr

from statclosure.checks import require_memory
from statclosure.errors import InputError
from statclosure.files import replacing
from statclosure.io.netcdf import write_netcdf

_ROWS = ("scenario", "member", "time", "site", "mode", "variable")
_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


def check_result_path(path: Path) -> None:
    if path.suffix.lower() not in (".nc", ".csv") or path.is_dir():
        raise InputError(f"{path}: out must be a file whose name ends in .nc or .csv.")


def write_result(result: xr.Dataset, path: Path) -> None:
    check_result_path(path)
    if path.suffix.lower() == ".nc":
        write_netcdf(result, path)
        return
    if "mode" in result.dims:  # A row for each member would repeat every statistic.
        result = result.drop_vars("fluctuation", errors="ignore")
    if "quantile" in result.dims:  # A column for each level.
        spread = {k: x for k, x in result.data_vars.items() if "quantile" in x.dims}
        result = result.drop_dims("quantile").assign(
            {
                f"{name}_{level:g}": values.sel(quantile=level, drop=True)
                for name, values in spread.items()
                for level in values["quantile"].values
            }
        )
    with replacing(path) as partial:
        table = as_table(result) if set(result.dims) <= {*_ROWS, "eof"} else _long_table(result)
        table.to_csv(partial, index=False, float_format="%.12g")


def as_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each scenario, member and time, and a column for each site, mode or variable."""
    columns = {}
    for name, values in result.data_vars.items():
        is_changed_scale = name in ("mean_scale", "variance_scale") and (values != 1).any()
        if "time" not in values.dims and values.dims != ("scenario",) and not is_changed_scale:
            continue
        values = values if values.dims else values.broadcast_like(result["time"])
        across = next((dim for dim in _ROWS[3:] if dim in values.dims), None)
        if across is None:
            columns[name] = values.variable
        elif name in ("mean", "mean_error") and (values == values.isel({across: 0})).all():
            columns[name] = values.isel({across: 0}).variable
        else:
            for index, key in enumerate(result[across].values):
                heading = key if name == "state" and isinstance(key, str) else f"{name}_{key}"
                columns[heading] = values.isel({across: index}).variable
    rows = [dim for dim in _ROWS[:3] if dim in result.dims]
    flat = xr.Dataset(columns, {dim: result[dim].values for dim in rows})
    table = flat.to_dataframe(dim_order=rows).reset_index().rename(columns=_as_text)
    if "scenario" in table:
        table["scenario"] = table["scenario"].map(_as_text)
    return table


def _long_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each member, lead and cell, and a column for each variable."""
    if "variable" in result.dims:
        result = result.drop_dims("variable").assign(result["state"].to_dataset("variable"))
    require_memory(64 * prod(result.sizes.values()) * len(result.variables), "A table of this size")
    order = sorted(
        result.dims,
        key=lambda dim: (dim != "scenario", dim != "member", dim not in ("lead", "time")),
    )
    names = list(result.data_vars)
    table = result.to_dataframe(order).dropna(how="all", subset=names).reset_index()
    table = table[[*table.columns.drop(names), *names]]
    for name in table.select_dtypes(exclude=["number", "datetime"]):
        table[name] = table[name].map(_as_text)
    return table.rename(columns=_as_text)


def _as_text(cell: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running a label as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_MARKS) else cell
