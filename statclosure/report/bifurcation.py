"""The bifurcation diagram."""

import numpy as np
import torch

from statclosure.analysis.continuation import Diagram
from statclosure.report.figures import CLOSURE, DRIVER, TRUTH, legend, panels, plain
from statclosure.report.page import Picture, Report, Table
from statclosure.systems import QuadraticSystem

_MARKERS = {"fold": "s", "pitchfork": "^", "transcritical": "D", "hopf": "o"}


def diagram_report(diagram: Diagram, system: QuadraticSystem, name: str) -> Report:
    found = [
        {"kind": each.kind, "parameter": each.parameter, "frequency": float(each.frequency)}
        for each in diagram.bifurcations
    ]
    site = _telling_site(diagram)
    branches = [
        {
            "parameter": each.parameter,
            "value": [float(state[site]) for state in each.states],
            "unstable_modes": each.unstable,
            "failure": each.failure,
        }
        for each in diagram.branches
    ]
    metrics = {"parameter_name": name, "bifurcations": found, "site": site, "branches": branches}
    rows = [
        [x.kind, f"{x.parameter:.6g}", f"{x.frequency:.4g}" if x.frequency else ""]
        for x in diagram.bifurcations
    ]
    sections: list[Picture | Table] = [_diagram(diagram, system, name, site)]
    if rows:
        caption = "Those of mirror-image branches stand once."
        sections.append(Table("Bifurcations", caption, ["Kind", name, "Frequency"], rows))
    headlines = {f"First {kind}": value for kind, value, _ in reversed(rows)} or {
        "Bifurcations": "none"
    }
    summary = f"The steady states of {system.name}, on {len(branches)} branches."
    notes = tuple(each.failure for each in diagram.branches if each.failure)
    headlines = dict(sorted(headlines.items(), reverse=True))
    return Report(metrics, summary, headlines, sections, notes)


def _telling_site(diagram: Diagram) -> int:
    """The variable in which the branches differ most, or else the one that changes most."""
    ends = [each.states[-1] for each in diagram.branches[1:3]]
    states = ends if len(ends) > 1 else diagram.branches[0].states
    return int(np.ptp(torch.stack(states).numpy(), axis=0).argmax())


def _diagram(diagram: Diagram, system: QuadraticSystem, name: str, site: int) -> Picture:
    figure, ((axes,),) = panels(1, 1, height=4.6)
    scale, unit = system.physical_unit
    styles = {"stable": TRUTH | {"linewidth": 1.8}, "unstable": DRIVER | {"linestyle": "--"}}
    for label, style in styles.items():
        axes.plot([], [], label=label, **style)
    for branch in diagram.branches:
        points = np.c_[branch.parameter, [scale * float(each[site]) for each in branch.states]]
        # A branch is born neutral, so its first stretch is as its second point is.
        unstable = np.array(branch.unstable[1:]) > 0
        for index, grows in enumerate(unstable):
            axes.plot(*points[index : index + 2].T, **styles["unstable" if grows else "stable"])
    for kind, marker in _MARKERS.items():
        every = [x for branch in diagram.branches for x in branch.bifurcations if x.kind == kind]
        if places := [(x.parameter, scale * float(x.state[site])) for x in every]:
            axes.plot(*np.transpose(places), marker, color=CLOSURE["color"], label=kind)
    indices = np.unravel_index(site, [len(axis) for axis in system.grid.values()] or system.size)
    place = ", ".join(
        f"{k}={x[n]:.2f}" for (k, x), n in zip(system.grid.items(), indices, strict=False)
    )
    label = system.variables[site] if system.variables else f"at {place or site}"
    axes.set(xlabel=plain(name), ylabel=plain(label) + (f", {unit}" if unit else ""))
    legend(figure, axes)
    return Picture("Bifurcation diagram", "For the variable that tells the branches apart.", figure)
