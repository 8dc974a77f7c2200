"""Learned closures that predict how the statistics of a chaotic system respond to a change."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from statclosure.errors import (
    DivergenceError,
    ExtrapolationWarning,
    InputError,
    PoorClosureWarning,
    StatclosureError,
)

if TYPE_CHECKING:
    from statclosure import systems
    from statclosure.analysis.continuation import continuation
    from statclosure.analysis.fokker_planck import stationary_density
    from statclosure.analysis.resonances import resonances
    from statclosure.closures.closure import Closure, EvaluationOptions
    from statclosure.closures.evaluation import evaluate
    from statclosure.closures.export import export
    from statclosure.closures.loading import load
    from statclosure.closures.manifold.model import ManifoldClosure
    from statclosure.closures.manifold.stochastic_model import StochasticManifoldClosure
    from statclosure.closures.memory.model import MemoryClosure
    from statclosure.closures.multilayer.model import MultilayerClosure
    from statclosure.closures.one_step import OneStep
    from statclosure.closures.response.emulator.model import ResponseEmulator
    from statclosure.closures.response.history_model import HistoryClosure
    from statclosure.closures.response.model import ResponseClosure
    from statclosure.closures.slow_fast.balance import BalanceManifold
    from statclosure.closures.slow_fast.model import SlowFastClosure
    from statclosure.closures.training import fit
    from statclosure.data.module import ClosureData
    from statclosure.data.response.designs import GridDesign, RandomDesign
    from statclosure.data.response.monte_carlo import monte_carlo
    from statclosure.data.response.response_data import ResponseData
    from statclosure.data.response.response_files import ResponseFiles
    from statclosure.data.response.statistics import read_statistics
    from statclosure.data.runs.response_runs import ResponseRuns
    from statclosure.data.series.observed_data import ObservedData
    from statclosure.data.series.series_data import SeriesData
    from statclosure.data.trajectories.onset_data import OnsetData
    from statclosure.data.trajectories.trajectory_data import TrajectoryData
    from statclosure.io.series import read_series
    from statclosure.report.page import Picture, Report, Table
    from statclosure.report.quick_look import plot
    from statclosure.solvers.backends import backend_of
    from statclosure.solvers.integration import integrate
    from statclosure.systems.simulator import Simulator

__all__ = [
    "BalanceManifold",
    "Closure",
    "ClosureData",
    "DivergenceError",
    "EvaluationOptions",
    "ExtrapolationWarning",
    "GridDesign",
    "HistoryClosure",
    "InputError",
    "ManifoldClosure",
    "MemoryClosure",
    "MultilayerClosure",
    "ObservedData",
    "OneStep",
    "OnsetData",
    "Picture",
    "PoorClosureWarning",
    "RandomDesign",
    "Report",
    "ResponseClosure",
    "ResponseData",
    "ResponseEmulator",
    "ResponseFiles",
    "ResponseRuns",
    "SeriesData",
    "Simulator",
    "SlowFastClosure",
    "StatclosureError",
    "StochasticManifoldClosure",
    "Table",
    "TrajectoryData",
    "backend_of",
    "continuation",
    "evaluate",
    "export",
    "fit",
    "integrate",
    "load",
    "monte_carlo",
    "plot",
    "read_series",
    "read_statistics",
    "resonances",
    "stationary_density",
    "systems",
]

# Imported on first use, so that `statclosure --help` does not wait for torch.
_HOMES = {
    "BalanceManifold": "closures.slow_fast.balance",
    "Closure": "closures.closure",
    "ClosureData": "data.module",
    "EvaluationOptions": "closures.closure",
    "GridDesign": "data.response.designs",
    "HistoryClosure": "closures.response.history_model",
    "ManifoldClosure": "closures.manifold.model",
    "MemoryClosure": "closures.memory.model",
    "MultilayerClosure": "closures.multilayer.model",
    "ObservedData": "data.series.observed_data",
    "OneStep": "closures.one_step",
    "OnsetData": "data.trajectories.onset_data",
    "Picture": "report.page",
    "RandomDesign": "data.response.designs",
    "Report": "report.page",
    "ResponseClosure": "closures.response.model",
    "ResponseData": "data.response.response_data",
    "ResponseEmulator": "closures.response.emulator.model",
    "ResponseFiles": "data.response.response_files",
    "ResponseRuns": "data.runs.response_runs",
    "SeriesData": "data.series.series_data",
    "Simulator": "systems.simulator",
    "SlowFastClosure": "closures.slow_fast.model",
    "StochasticManifoldClosure": "closures.manifold.stochastic_model",
    "Table": "report.page",
    "TrajectoryData": "data.trajectories.trajectory_data",
    "backend_of": "solvers.backends",
    "continuation": "analysis.continuation",
    "evaluate": "closures.evaluation",
    "export": "closures.export",
    "fit": "closures.training",
    "integrate": "solvers.integration",
    "load": "closures.loading",
    "monte_carlo": "data.response.monte_carlo",
    "plot": "report.quick_look",
    "read_series": "io.series",
    "read_statistics": "data.response.statistics",
    "resonances": "analysis.resonances",
    "stationary_density": "analysis.fokker_planck",
}


def __getattr__(name: str) -> Any:
    if name == "systems":
        return import_module("statclosure.systems")
    if name in _HOMES:
        return getattr(import_module(f"statclosure.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'statclosure' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
