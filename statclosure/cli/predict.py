"""`statclosure predict`."""

from omegaconf import DictConfig

from statclosure.cli.outputs import result_file
from statclosure.cli.scenario import scenario_arguments
from statclosure.closures.loading import load
from statclosure.data.results import write_result


def run(settings: DictConfig) -> None:
    path = result_file(settings.out, "prediction.nc", settings.input, settings.checkpoint)
    arguments = scenario_arguments(settings)
    model = load(settings.checkpoint)
    response = model.predict(**arguments, members=settings.members, seed=settings.seed)
    if path.suffix.lower() == ".csv":
        # A row for each member would repeat every statistic.
        response = response.drop_vars("fluctuation", errors="ignore")
    write_result(response, path)
    print(f"Wrote {path}")
