"""A particle that noise drives between two wells."""

from collections.abc import Mapping

from torch import Tensor

from statclosure.systems.schedule import ControlValue
from statclosure.systems.system import Control, State, System, TimeScales


class DoubleWell(System):
    """dx = (x - x³ + tilt) dt + noise dW.

    Its stationary density is proportional to exp((x² - x⁴/2 + 2 tilt x) / noise²).

    Args:
        tilt: its control, which deepens the right well. Past ±0.385 one well is left.
        noise: the amplitude of the white noise.
    """

    time_scales = TimeScales(interval=0.5, step=0.1, spin_up=100.0)
    control = Control("tilt", -0.6, 0.6)

    def __init__(self, *, tilt: ControlValue = 0.0, noise: float = 0.5) -> None:
        super().__init__(noise=noise, controls={"tilt": tilt}, variables=["x"])

    def rate(self, state: State, controls: Mapping[str, Tensor]) -> State:
        return state - state**3 + controls["tilt"]
