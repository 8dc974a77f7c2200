"""`statclosure simulate`."""

from functools import partial

import torch
from omegaconf import DictConfig

from statclosure.cli import config
from statclosure.cli.outputs import result_file
from statclosure.data.response.monte_carlo import monte_carlo
from statclosure.data.response.scenario_files import read_controls, read_scenarios
from statclosure.data.response.scenario_options import scenario_arguments
from statclosure.data.trajectories.long_runs import trajectories
from statclosure.devices import as_device
from statclosure.io.results import write_result
from statclosure.solvers.backends import backend_of
from statclosure.systems.forced import ForcedSystem
from statclosure.systems.system import System, require_system
from statclosure.workers import Workers


def run(settings: DictConfig) -> None:
    workers = Workers()
    path = workers.agreed(lambda: result_file(settings.out, "simulation.nc", settings.input))[0]
    system = config.compiled_if_asked(require_system(config.build(settings, "system")), settings)
    usual = system.usual_scales
    options = {name: settings[name] for name in ("members", "step", "spin_up", "seed", "device")}
    by_name = partial(read_controls, names=list(system.control_schedules))
    read = read_scenarios if isinstance(system, ForcedSystem) else by_name
    arguments = scenario_arguments(config.as_plain(settings), usual.interval, read)
    arguments |= {"step": usual.step, "spin_up": usual.spin_up}
    arguments |= {name: value for name, value in options.items() if value is not None}
    if not workers.rank:
        print(_path_of(system, settings))
    if settings.statistics:
        shards = path.with_name(f"{path.name}.shards")
        result = monte_carlo(system, **arguments, shards=shards, progress=True)
    if workers.rank:
        return
    if not settings.statistics:
        result = trajectories(system, **arguments)
    write_result(result, path)
    print(f"Wrote {path}")


def _path_of(system: System, settings: DictConfig) -> str:
    if as_device(settings.device).type != "cpu":
        return f"Running in torch, on {settings.device}."
    dtype = torch.float32 if settings.statistics else torch.float64
    reason = backend_of(system, system.random_states(1, torch.Generator(), dtype)).reason
    return f"Running in torch, since {reason}." if reason else "Running in the compiled kernel."
