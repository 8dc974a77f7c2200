"""The report of a response emulator."""

from typing import Any

from statclosure.closures.closure import EvaluationOptions, built_in_evaluation
from statclosure.closures.response.emulator import figures as pictures
from statclosure.closures.response.emulator.evaluation import as_reference, compare, metrics_of
from statclosure.closures.response.emulator.model import ResponseEmulator
from statclosure.closures.response.limits import noting_extrapolation
from statclosure.closures.response.verdict import EMULATOR_ADVICE, verdict_on
from statclosure.report.figures import learning_curves
from statclosure.report.page import Picture, Report, Table

_MOST_OUTPUTS, _MOST_SCENARIOS = 6, 4


@built_in_evaluation.register
def evaluate_emulator(model: ResponseEmulator, reference: Any, asked: EvaluationOptions) -> Report:
    with noting_extrapolation() as notes:
        cases = compare(model, as_reference(model, reference, asked.table), asked.baselines)
    metrics, setting = metrics_of(model, cases), model.setting
    shown = dict(list(cases.items())[:_MOST_SCENARIOS])
    outputs = [name for name in setting.outputs if f"{name}_mean_rmse" in metrics]
    sections: list[Picture | Table] = []
    for name in outputs[:_MOST_OUTPUTS]:
        sections += pictures.of_output(name, setting, shown)
    sections.append(_error_table(model, metrics))
    if asked.baselines:
        sections += [
            _baseline_table(model, metrics),
            pictures.baselines(outputs[0], setting, shown),
        ]
    if asked.history is not None and len(asked.history) > 1:
        caption = (
            "The least information loss among the networks. On scenarios left out it cannot fall "
            "below the runs' noise. Those that do best there are kept."
        )
        sections.append(learning_curves(asked.history, caption))
    if seen := [name for name in cases if name in setting.scenarios]:
        names = ", ".join(seen[:_MOST_SCENARIOS]) + ", …" * (len(seen) > _MOST_SCENARIOS)
        notes.append(
            f"The emulator was trained on {names}, so its errors there flatter it. "
            "To judge it, keep some scenarios out, by data.test."
        )
    kind = "linear: its runs supported no more" if model.is_linear else "nonlinear"
    summary = (
        f"{len(cases)} scenario{'s' * (len(cases) > 1)} {asked.source}, predicted from "
        f"{', '.join(setting.controls)} alone. The emulator learned from "
        f"{len(setting.scenarios)}, and is {kind}."
    )
    headlines = {
        f"RMSE of the mean of {name}": _in_units(model, name, metrics[f"{name}_mean_rmse"])
        for name in outputs[:_MOST_OUTPUTS]
    }
    headlines[f"Response error of {outputs[0]}"] = _percent(metrics[f"{outputs[0]}_mean_error"])
    headlines["From the truth's noise alone"] = _percent(metrics[f"{outputs[0]}_mean_noise"])
    headlines["Inside its 90% band"] = f"{metrics[f'{outputs[0]}_mean_coverage']:.0%}"
    return Report(
        metrics, summary, headlines, sections, notes, verdict_on(metrics, EMULATOR_ADVICE)
    )


def _error_table(model: ResponseEmulator, metrics: dict[str, Any]) -> Table:
    def cells(name: str, scores: dict[str, Any]) -> list[str]:
        errors = [
            f"{_percent(scores[f'{key}_error'])} ({_percent(scores[f'{key}_noise'])})"
            if f"{key}_error" in scores
            else "–"
            for key in (f"{name}_mean", f"{name}_variance")
        ]
        inside = f"{scores[f'{name}_mean_coverage']:.0%}"
        return [_in_units(model, name, scores[f"{name}_mean_rmse"]), *errors, inside]

    rows = [
        [scenario, name, *cells(name, scores)]
        for name in model.setting.outputs
        for scenario, scores in [("all together", metrics), *metrics["by_scenario"].items()]
        if f"{name}_mean_rmse" in scores
    ]
    caption = (
        "A response error is ‖prediction − truth‖ / ‖truth − equilibrium‖, so it is near 100% "
        "wherever the response is lost in noise. In brackets: what the truth's own noise "
        "would give. The last column is the share of true means inside the 90% band, with that "
        "noise added. Cells of a field count by their area."
    )
    headings = [
        "Scenario",
        "Output",
        "RMSE of the mean",
        "Mean response",
        "Variance response",
        "In the band",
    ]
    return Table("Errors", caption, headings, rows)


def _baseline_table(model: ResponseEmulator, metrics: dict[str, Any]) -> Table:
    def cell(name: str, scores: dict[str, Any]) -> str:
        rmse, share = (scores[f"{name}_mean_{key}"] for key in ("rmse", "error"))
        return f"{_in_units(model, name, rmse)} ({_percent(share)})"

    names = [name for name in model.setting.outputs if f"{name}_mean_rmse" in metrics]
    rows = [
        [method, *(cell(name, scores) for name in names)]
        for method, scores in ({"this emulator": metrics} | metrics["baselines"]).items()
    ]
    caption = (
        "The RMSE and the response error of the mean by simpler methods, fitted to the same runs. "
        "Regression uses the controls of the moment, with no memory. Linear response is the "
        "emulator's linear fit."
    )
    if "pattern scaling" in metrics["baselines"]:
        caption += " Pattern scaling multiplies one fixed map by the emulator's area mean."
    return Table("Baselines", caption, ["Method", *names], rows)


def _in_units(model: ResponseEmulator, name: str, value: float) -> str:
    units = model.setting.outputs[name].notes.get("units", "1")
    return f"{value:.3g}" if units == "1" else f"{value:.3g} {units}"


def _percent(value: float | None) -> str:
    return "no response" if value is None else f"{value:.1%}"
