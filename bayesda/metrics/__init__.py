"""Distances between distributions, and skill against a truth."""

from .densities import density_distances
from .distances import hellinger2, kl, kl_parts
from .lyapunov import lyapunov_exponents

__all__ = ["density_distances", "hellinger2", "kl", "kl_parts", "lyapunov_exponents"]
