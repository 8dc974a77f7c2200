"""`statclosure analyze`."""

from functools import partial
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from statclosure.analysis.continuation import continuation
from statclosure.analysis.resonances import resonances, standardised
from statclosure.checks import require_choice
from statclosure.cli import config
from statclosure.cli.evaluate import publish
from statclosure.cli.outputs import first_free, require_no_results
from statclosure.closures.loading import load
from statclosure.data.series.series_data import SeriesData
from statclosure.errors import ConvergenceError, InputError
from statclosure.files import naming
from statclosure.io.results import write_result
from statclosure.report.bifurcation import diagram_report
from statclosure.report.resonances import resonances_report
from statclosure.systems import QuadraticSystem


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
    options = {name: settings.analysis[name] for name in ("smoothing", "iterations")}
    found, report = load(settings.checkpoint).inversion(Path(settings.input), **options)
    for path in results:
        write_result(found, path)
    print(f"Wrote {results[0]} and {results[1]}")
    publish(report, f"The forcing behind {Path(settings.input).name}", settings, folder)


def _resonances(settings: DictConfig, folder: Path) -> None:
    if not settings.input:
        raise InputError("The resonances analysis needs input=FILE: a series.")
    options = config.as_plain(settings.analysis)
    reading = {name: options[name] for name in ("variables", "gaps", "cycle", "eofs")}
    data = SeriesData(settings.input, **reading, trend=False, power=False)
    encoder, (interval, unit) = data.encoder(has_spread=False), data.cadence.natural_step
    records = standardised([each[:].numpy() for each in data.stretches(encoder).pieces])
    find = partial(
        resonances, records, interval, **{k: options[k] for k in ("lag", "delay", "seed")}
    )
    with naming(settings.input):
        finest = find(cells=options["cells"])
        partitions = [finest, *(find(cells=max(2, len(finest.centres) // n)) for n in (2, 4))]
    report = resonances_report(partitions, max(records, key=len), encoder.components, unit)
    publish(report, f"Resonances of {data.name}", settings, folder)


def _bifurcation(settings: DictConfig, folder: Path) -> None:
    system, options = config.build(settings, "system"), config.as_plain(settings.analysis)
    given = [options[key] for key in ("parameter", "start", "stop")]
    if system.control and given[0] in (None, system.control.name):
        given = [usual if x is None else x for x, usual in zip(given, system.control, strict=True)]
    name, start, stop = given
    if None in given:
        raise InputError(
            f"Say what to vary in {system.name}, with analysis.parameter=KEY, "
            "analysis.start and analysis.stop."
        )
    require_choice(
        name, [key for key in settings.system if key != "_target_"], "analysis.parameter"
    )

    def family(value: float) -> QuadraticSystem:
        return config.build(OmegaConf.merge(settings, {"system": {name: value}}), "system")  # type: ignore[arg-type]

    diagram = continuation(
        family, start, stop, guess=options["guess"], branches=options["branches"]
    )
    report = diagram_report(diagram, system, name)
    publish(report, f"Bifurcations of {system.name}", settings, folder)
    if report.notes:
        raise ConvergenceError(f"{report.notes[0]} What was found until then is in {folder}.")


_ANALYSES = {"bifurcation": _bifurcation, "inverse": _inverse, "resonances": _resonances}
