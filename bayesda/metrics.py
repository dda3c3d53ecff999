"""Distances between distributions, and diagnostics of a filter or a model."""

from .diagnostics.hold_out import hold_out
from .diagnostics.innovations import innovations
from .diagnostics.leads import forecast_skill
from .diagnostics.lyapunov import lyapunov_exponents
from .diagnostics.stability import stability
from .scoring.densities import density_distances
from .scoring.distances import hellinger2, kl, kl_parts

__all__ = [
    "density_distances",
    "forecast_skill",
    "hellinger2",
    "hold_out",
    "innovations",
    "kl",
    "kl_parts",
    "lyapunov_exponents",
    "stability",
]
