"""The base of every system, its quadratic form, and one file for each equation."""

from statclosure.systems.conceptual_climate import ConceptualClimate
from statclosure.systems.double_gyre import DoubleGyre
from statclosure.systems.kuramoto_sivashinsky import KuramotoSivashinsky
from statclosure.systems.lorenz63 import Lorenz63
from statclosure.systems.lorenz80 import Lorenz80
from statclosure.systems.lorenz96 import Lorenz96
from statclosure.systems.lotka_volterra import LotkaVolterra
from statclosure.systems.multiplicative import MultiplicativeNoise
from statclosure.systems.quadratic import QuadraticSystem
from statclosure.systems.rayleigh_benard import RayleighBenard
from statclosure.systems.schedule import Schedule
from statclosure.systems.system import System
from statclosure.systems.triad import Triad

__all__ = [
    "ConceptualClimate",
    "DoubleGyre",
    "KuramotoSivashinsky",
    "Lorenz63",
    "Lorenz80",
    "Lorenz96",
    "LotkaVolterra",
    "MultiplicativeNoise",
    "QuadraticSystem",
    "RayleighBenard",
    "Schedule",
    "System",
    "Triad",
]
