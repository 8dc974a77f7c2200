"""Rebuilding a system from the plain values that a file holds."""

from collections.abc import Callable
from typing import Any

import torch

from statclosure.checks import require_choice
from statclosure.errors import InputError
from statclosure.systems.double_gyre import DoubleGyre
from statclosure.systems.kuramoto_sivashinsky import KuramotoSivashinsky
from statclosure.systems.periodic import PeriodicSystem
from statclosure.systems.quadratic import QuadraticSystem, not_quadratic, require_quadratic
from statclosure.systems.schedule import as_tensor
from statclosure.systems.system import System, SystemDescription
from statclosure.systems.terms import Terms

# A file only picks from this table. It never names something to import or call.
_RECIPES: dict[str, Callable[..., QuadraticSystem]] = {
    "double_gyre": DoubleGyre,
    "kuramoto_sivashinsky": KuramotoSivashinsky,
}


def from_description(description: SystemDescription) -> QuadraticSystem:
    """The system whose `describe` gave this."""
    if isinstance(description, System):
        require_quadratic(description, "This closure")
    if "code" in description:  # Any other system is described by a digest of its code.
        raise not_quadratic(description["name"], "This closure", description.get("overrides", ()))
    if "recipe" in description:
        require_choice(description["recipe"], _RECIPES, "system")
        system = _RECIPES[description["recipe"]](*description["arguments"])
        return system.driven(forcing=description["forcing"], damping=description["damping"])
    arguments: dict[str, Any] = dict(description)
    for part in ("linear", "quadratic"):
        if "length" in description:
            arguments[part] = torch.complex(*as_tensor(arguments[part], part))
            continue
        index, weight = arguments[part]
        arguments[part] = Terms(torch.tensor(index, dtype=torch.long), as_tensor(weight, part))
        # The compiled kernel trusts these indices.
        if not all(0 <= each < description["size"] for axis in index for each in axis):
            raise InputError(f"The system's {part} terms name a variable that it lacks.")
    if "length" in description:
        del arguments["variables"]
        return PeriodicSystem(points=arguments.pop("size"), **arguments)
    return QuadraticSystem(**arguments)
