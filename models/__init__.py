"""The built-in systems."""

from .navier_stokes import NavierStokes
from .ornstein_uhlenbeck import OrnsteinUhlenbeck
from .spekf import SPEKF

__all__ = ["SPEKF", "NavierStokes", "OrnsteinUhlenbeck"]
