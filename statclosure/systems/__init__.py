"""The base of every system, its quadratic form, and one file for each equation."""

from statclosure.systems.charney_devore import CharneyDeVore
from statclosure.systems.conceptual_climate import ConceptualClimate
from statclosure.systems.double_gyre import DoubleGyre
from statclosure.systems.double_well import DoubleWell
from statclosure.systems.kuramoto_sivashinsky import KuramotoSivashinsky
from statclosure.systems.lorenz63 import Lorenz63
from statclosure.systems.lorenz80 import Lorenz80
from statclosure.systems.lorenz84 import Lorenz84
from statclosure.systems.lorenz96 import Lorenz96
from statclosure.systems.lotka_volterra import LotkaVolterra
from statclosure.systems.multiplicative import MultiplicativeNoise
from statclosure.systems.periodic import PeriodicSystem
from statclosure.systems.quadratic import QuadraticSystem
from statclosure.systems.rayleigh_benard import RayleighBenard
from statclosure.systems.schedule import Schedule
from statclosure.systems.system import System
from statclosure.systems.triad import Triad
from statclosure.systems.two_scale_lorenz96 import TwoScaleLorenz96

__all__ = [
    "CharneyDeVore",
    "ConceptualClimate",
    "DoubleGyre",
    "DoubleWell",
    "KuramotoSivashinsky",
    "Lorenz63",
    "Lorenz80",
    "Lorenz84",
    "Lorenz96",
    "LotkaVolterra",
    "MultiplicativeNoise",
    "PeriodicSystem",
    "QuadraticSystem",
    "RayleighBenard",
    "Schedule",
    "System",
    "Triad",
    "TwoScaleLorenz96",
]
