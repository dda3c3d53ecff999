"""The built-in systems."""

from .navier_stokes import NavierStokes
from .ocean_flow import OceanFlow
from .ornstein_uhlenbeck import OrnsteinUhlenbeck
from .shallow_water import ShallowWater
from .spekf import SPEKF

__all__ = ["SPEKF", "NavierStokes", "OceanFlow", "OrnsteinUhlenbeck", "ShallowWater"]
