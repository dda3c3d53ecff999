"""The SPEKF test model."""

from .model import SPEKF as SPEKF
