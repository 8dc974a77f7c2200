"""`statclosure analyze`."""

from pathlib import Path

from omegaconf import DictConfig

from statclosure.cli import config
from statclosure.cli.evaluate import announce
from statclosure.cli.outputs import first_free, require_no_results, write_metrics
from statclosure.closures.loading import load_response
from statclosure.data.results import write_result
from statclosure.data.scenario_files import read_response
from statclosure.errors import InputError
from statclosure.report.inverse import inverse_report


def run(settings: DictConfig) -> None:
    name = settings.analysis.name
    folder = Path(settings.out or first_free(Path("runs", name))).expanduser()
    require_no_results(folder)
    _ANALYSES[name](settings, folder)


def _inverse(settings: DictConfig, folder: Path) -> None:
    if not settings.input:
        raise InputError("The inverse analysis needs input=FILE: the wanted or observed response.")
    results = [folder / "forcing.nc", folder / "forcing.csv"]
    if taken := [path for path in results if path.exists()]:
        raise InputError(f"{taken[0]} would be overwritten. Choose another out.")
    wanted, options = read_response(settings.input), settings.analysis
    found = load_response(settings.checkpoint).infer_forcing(
        wanted, smoothing=options.smoothing, iterations=options.iterations
    )
    for path in results:
        write_result(found, path)
    title = f"The forcing behind {Path(settings.input).name}"
    report = inverse_report(wanted, found, title=title, settings=config.as_yaml(settings))
    report.write(folder / "report.html")
    write_metrics({name: float(found[name].max()) for name in ("misfit", "unresolved")}, folder)
    print(f"Wrote {results[0]} and {results[1]}")
    announce(report, folder)


_ANALYSES = {"inverse": _inverse}
