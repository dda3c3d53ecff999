"""The built-in systems."""

from .ornstein_uhlenbeck import OrnsteinUhlenbeck
from .spekf import SPEKF

__all__ = ["SPEKF", "OrnsteinUhlenbeck"]
