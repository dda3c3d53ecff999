"""Filtering methods, and the pieces for writing one."""

from ..core.gaussian import Gaussian
from .base import Filter, GaussianFilter
from .closures import DMF, GCF, SDMF, TEKF
from .enkf import EnKF
from .ensemble import Ensemble, EnsembleFilter
from .etkf import ETKF
from .exact_moments import ExactMoments
from .kalman import EKF, Kalman
from .particle import Particle
from .rao_blackwellised import RaoBlackwellised
from .ukf import UKF

__all__ = [
    "DMF",
    "EKF",
    "ETKF",
    "GCF",
    "SDMF",
    "TEKF",
    "UKF",
    "EnKF",
    "Ensemble",
    "EnsembleFilter",
    "ExactMoments",
    "Filter",
    "Gaussian",
    "GaussianFilter",
    "Kalman",
    "Particle",
    "RaoBlackwellised",
]
