"""Distances between distributions, and diagnostics of a filter or a model."""

from .densities import density_distances
from .distances import hellinger2, kl, kl_parts
from .hold_out import hold_out
from .innovations import innovations
from .leads import forecast_skill
from .lyapunov import lyapunov_exponents
from .stability import stability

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
