"""The report of an inferred forcing."""

from typing import Any

import xarray as xr

from statclosure.closures.response.figures import at, chosen, draw_field, is_field, name_of
from statclosure.report.figures import CLOSURE, TRUTH, legend, panels
from statclosure.report.page import Picture, Report


def inverse_report(wanted: xr.Dataset, found: xr.Dataset) -> Report:
    scores = {name: float(found[name].max()) for name in ("misfit", "unresolved")}
    headlines = {"Largest misfit of the response": f"{scores['misfit']:.2%}"}
    if (unresolved := scores["unresolved"]) > 1e-4:
        headlines["Outside the model's modes"] = f"{unresolved:.2%}"
    found = found if "scenario" in found.dims else found.expand_dims(scenario=[0])
    shown = chosen(found)
    wanted, found = at(wanted, shown), at(found, shown)
    sections = [_curves(wanted, found)]
    if is_field(found["forcing"]):
        sections.append(_fields(found))
    summary = (
        "The forcing whose predicted response is nearest to the one given. Its last few values are "
        "uncertain, because they have had no time to act."
    )
    return Report(scores, summary, headlines, sections)


def _curves(wanted: xr.Dataset, found: xr.Dataset) -> Picture:
    rows = ["forcing", *(name for name in ("mean", "energy") if name in wanted and name in found)]
    figure, grid = panels(len(rows), found.sizes["scenario"], height=2 * len(rows) + 1, sharex=True)
    for index, column in enumerate(grid.T):
        place: dict[str, Any] = {"scenario": index}
        if is_field(found["mean"]):
            change = at(found, place)["mean"] - at(found, place)["equilibrium_mean"]
            place["site"] = int((change**2).sum("time").values.argmax())
        column[0].set_title(name_of(at(found, place)), fontsize=10)
        column[-1].set_xlabel("time")
        for axes, name in zip(column, rows, strict=True):
            for source, label, style in ((wanted, "given", TRUTH), (found, "found", CLOSURE)):
                if name in source and "time" in source[name].dims:
                    axes.plot(source["time"], at(source, place)[name], **style)[0].set_label(label)
            axes.set_ylabel(name if index == 0 else "")
    legend(figure, grid[-1, 0])
    caption = "A forcing in the input is drawn for comparison, and is never used."
    if is_field(found["forcing"]):
        caption += " Curves are those of the site that responds most."
    return Picture("Forcing and response", caption, figure)


def _fields(found: xr.Dataset) -> Picture:
    figure, (row,) = panels(1, found.sizes["scenario"], height=3.4, sharey=True)
    for index, axes in enumerate(row):
        scenario = found.isel(scenario=index)
        uneven = scenario["forcing"] - scenario["forcing"].mean("site")
        figure.colorbar(draw_field(axes, uneven, float(abs(uneven).max())), location="bottom")
        axes.set(title=name_of(scenario), xlabel="time", ylabel="" if index else "site")
    return Picture("Forcing by site", "The forcing found, less its average over the sites.", figure)
