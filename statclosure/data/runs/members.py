"""Finding the scenarios and their members, in whatever form they are given."""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from statclosure.data.runs.control_tables import (
    TIME_ROLES,
    UNNAMED,
    Table,
    by_scenario,
    composed,
    from_frame,
    read_controls,
)
from statclosure.errors import InputError
from statclosure.files import PathLike
from statclosure.io.missing import cleaned
from statclosure.io.netcdf_series import netcdf_series
from statclosure.io.series import read_series
from statclosure.io.text.headings import role_of

Member: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame | PathLike
Source: TypeAlias = Member | Sequence[Member]
Sources: TypeAlias = Mapping[str, Source] | PathLike | pd.DataFrame | xr.Dataset

_NOT_DATA = re.compile(
    r"([.~]|__).*|(readme|licen[cs]e|notes?)(\..*)?|.*(~|\.(md|rst|png|jpe?g|svg|pdf|html?|py|ipynb|sh"
    r"|log|json|ya?ml|toml|db|ini|bak|ckpt))",
    re.IGNORECASE,
)
_TABLE_NAME = re.compile(r"controls|forcings?", re.IGNORECASE)
_MEMBER_NAME = re.compile(r"members?|member_id|reali[sz]ation|ens(emble)?(_member)?|run|number")


def with_controls(
    scenarios: Sources, table: Table | None
) -> tuple[dict[str, list[Member]], dict[str, xr.Dataset]]:
    """The members of each scenario, and the rows of controls that any table has for it."""
    if isinstance(scenarios, str | os.PathLike):
        scenarios, table = _in_folder(Path(scenarios).expanduser(), table)
    elif isinstance(scenarios, pd.DataFrame | xr.Dataset):
        scenarios = by_scenario(_as_dataset(scenarios))
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise InputError(
            "scenarios must be a folder, or give the runs by name, as {'warm': dataset} does."
        )
    sources = {composed(k) or "the run": _members_of(str(k), x) for k, x in scenarios.items()}
    if len(sources) < len(scenarios):
        raise InputError(f"Two of the scenarios {list(scenarios)} have the same name.")
    rows = {} if table is None else _named_as(sources, read_controls(table))
    if UNNAMED in rows and len(sources) > 1:
        raise InputError("The table of controls needs a column 'scenario'.")
    rows = {next(iter(sources)): rows[UNNAMED]} if UNNAMED in rows else rows
    for name, members in sources.items():
        own = [x for x in members if isinstance(x, Path) and _TABLE_NAME.fullmatch(x.stem)]
        if own and len(members) > 1:
            tables = read_controls(own[0])
            rows.setdefault(name, tables.get(name, next(iter(tables.values()))))
            sources[name] = [x for x in members if x is not own[0]]
    return sources, rows


def opened(members: list[Member]) -> Iterator[tuple[str, xr.Dataset]]:
    """One at a time, each with its name for messages."""
    for index, member in enumerate(members):
        if isinstance(member, Path):
            # Only the codes beyond doubt, since a control may well be -1 or 99.
            series = read_series(member, gaps="split", missing="NaN")
            yield str(member), _with_usual_names(series)
        else:
            yield f"member {index}" * (len(members) > 1), _with_usual_names(_as_dataset(member))


def _named_as(names: Collection[str], rows: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """A table may write SSP126 for the folder ssp126."""
    spellings = {name.casefold(): name for name in names}
    named = {}
    for label, each in rows.items():
        name = label if label in names else spellings.get(label.casefold(), label)
        if name in named:
            raise InputError(f"The table of controls spells '{name}' in two ways. Choose one.")
        named[name] = each
    return named


def _in_folder(folder: Path, table: Table | None) -> tuple[dict[str, Path], Table | None]:
    if not folder.is_dir():
        found = "a file" if folder.exists() else "no such folder"
        raise InputError(f"{folder}: {found}. Give a folder that holds one for each scenario.")
    entries = _entries(folder)
    files = [each for each in entries if each.is_file()]
    folders = [each for each in entries if each.is_dir()]
    if table is None:
        named = [each for each in files if _TABLE_NAME.fullmatch(each.stem)]
        if len(tables := named or files * bool(folders)) > 1:
            names = " or ".join(each.name for each in tables[:3])
            raise InputError(f"{folder}: the table of controls may be {names}. Name it as table.")
        table = tables[0] if tables else None
    if folders:
        return {each.name: each for each in folders}, table
    if isinstance(table, str | os.PathLike):
        files = [x for x in files if x.resolve() != Path(table).expanduser().resolve()]
    if not files:
        raise InputError(f"{folder} holds no runs. It needs a folder or a file for each scenario.")
    if len({each.stem for each in files}) < len(files):
        raise InputError(f"{folder}: two files have one name. Give each scenario a folder.")
    return {each.stem: each for each in files}, table


def _members_of(name: str, source: Any) -> list[Member]:
    is_one = isinstance(source, str | os.PathLike | xr.Dataset | xr.DataArray | pd.DataFrame)
    members: list[Member] = []
    for each in [source] if is_one or not hasattr(source, "__iter__") else source:
        if isinstance(each, str | os.PathLike):
            members += _files(Path(each).expanduser())
        elif isinstance(each, xr.Dataset | xr.DataArray | pd.DataFrame):
            members.append(each)
        else:
            raise InputError(
                f"Scenario '{name}' must be Datasets, DataFrames or paths, not "
                f"{type(each).__name__}."
            )
    if not members:
        raise InputError(f"Scenario '{name}' has no members.")
    return members


def _files(path: Path) -> list[Path]:
    if path.is_dir():
        return [file for each in _entries(path) for file in _files(each)]
    if not path.exists() and "*" in str(path):
        if not (found := _in_order(Path(path.anchor).glob(str(path.relative_to(path.anchor))))):
            raise InputError(f"{path}: no file matches this pattern.")
        return [file for each in found for file in (_files(each) if each.is_dir() else [each])]
    return [path]


def _entries(folder: Path) -> list[Path]:
    return _in_order(folder.iterdir())


def _in_order(paths: Iterable[Path]) -> list[Path]:
    """Those that may be data, by the numbers in their names, so that r2 comes before r10."""
    entries = (each for each in paths if not _NOT_DATA.fullmatch(each.name))
    return sorted(entries, key=lambda x: re.sub(r"\d+", lambda n: n[0].zfill(20), str(x)))


def _as_dataset(member: Any) -> xr.Dataset:
    if isinstance(member, xr.DataArray):
        return member.to_dataset(name=member.name or "output")
    return from_frame(member) if isinstance(member, pd.DataFrame) else member


def _with_usual_names(dataset: xr.Dataset) -> xr.Dataset:
    if "time" not in dataset.dims:
        if not (dims := [x for x in dataset.dims if role_of(str(x)) in TIME_ROLES]):
            raise InputError(f"There is no dimension 'time' among {list(dataset.dims)}.")
        dataset = dataset.drop_vars("time", errors="ignore").rename({dims[0]: "time"})
        if role_of(str(dims[0])) == "year" and "time" in dataset.coords:
            dataset = dataset.assign_coords(time=dataset["time"].assign_attrs(units="year"))
    if " since " in dataset["time"].attrs.get("units", ""):  # opened with decode_times=False
        dataset = cleaned(netcdf_series(dataset))
    others = [x for x in dataset.dims if _MEMBER_NAME.fullmatch(str(x).lower())]
    if others and "member" not in dataset.dims:
        dataset = dataset.drop_vars("member", errors="ignore").rename({others[0]: "member"})
    time = dataset.get_index("time")
    return dataset if time.is_monotonic_increasing else dataset.sortby("time")
