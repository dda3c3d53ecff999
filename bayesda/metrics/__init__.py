"""Distances between distributions, and skill against a truth."""

from .densities import density_distances
from .distances import hellinger2, kl, kl_parts
from .innovations import innovations
from .leads import forecast_skill
from .lyapunov import lyapunov_exponents

__all__ = [
    "density_distances",
    "forecast_skill",
    "hellinger2",
    "innovations",
    "kl",
    "kl_parts",
    "lyapunov_exponents",
]
