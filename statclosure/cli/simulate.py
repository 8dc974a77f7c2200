"""`statclosure simulate`."""

from functools import partial

from omegaconf import DictConfig

from statclosure.cli import config
from statclosure.cli.outputs import result_file
from statclosure.cli.scenario import scenario_arguments
from statclosure.data.monte_carlo import monte_carlo
from statclosure.data.results import write_result
from statclosure.data.scenario_files import read_controls, read_scenarios
from statclosure.data.trajectories import trajectories
from statclosure.systems import QuadraticSystem
from statclosure.systems.system import require_system
from statclosure.team import Team


def run(settings: DictConfig) -> None:
    team = Team()
    path = team.agreed(lambda: result_file(settings.out, "simulation.nc", settings.input))[0]
    system = require_system(config.build(settings, "system"))
    usual = system.usual_scales
    options = {name: settings[name] for name in ("members", "step", "spin_up", "seed", "device")}
    by_name = partial(read_controls, names=list(system.control_schedules))
    read = read_scenarios if isinstance(system, QuadraticSystem) else by_name
    arguments = scenario_arguments(settings, usual.interval, read)
    arguments |= {"step": usual.step, "spin_up": usual.spin_up}
    arguments |= {name: value for name, value in options.items() if value is not None}
    if settings.statistics:
        shards = path.with_name(f"{path.name}.shards")
        result = monte_carlo(system, **arguments, shards=shards, progress=True)
    if team.rank:
        return
    if not settings.statistics:
        result = trajectories(system, **arguments)
    write_result(result, path)
    print(f"Wrote {path}")
