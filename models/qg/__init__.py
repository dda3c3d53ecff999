"""Two-layer quasi-geostrophic flow."""

from .model import QGTracers as QGTracers
from .model import TwoLayerQG as TwoLayerQG
