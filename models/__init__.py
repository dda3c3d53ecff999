"""The built-in systems."""

from .advection import Advection
from .influenza import Influenza
from .kuramoto_sivashinsky import KuramotoSivashinsky
from .lorenz import Lorenz63, Lorenz96
from .maps import NonlinearGrowth, Ricker
from .navier_stokes import NavierStokes
from .ocean_flow import OceanFlow
from .ornstein_uhlenbeck.model import OrnsteinUhlenbeck
from .qg.model import QGTracers, TwoLayerQG
from .rossby import Rossby
from .shallow_water import ShallowWater
from .slow_fast import SlowFast
from .spekf.model import SPEKF
from .switching import Switching
from .turbulent_tracer import TurbulentTracer

__all__ = [
    "SPEKF",
    "Advection",
    "Influenza",
    "KuramotoSivashinsky",
    "Lorenz63",
    "Lorenz96",
    "NavierStokes",
    "NonlinearGrowth",
    "OceanFlow",
    "OrnsteinUhlenbeck",
    "QGTracers",
    "Ricker",
    "Rossby",
    "ShallowWater",
    "SlowFast",
    "Switching",
    "TurbulentTracer",
    "TwoLayerQG",
]
