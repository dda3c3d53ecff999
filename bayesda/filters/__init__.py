"""Filtering methods, and the pieces for writing one."""

from ..core.gaussian import Gaussian
from .analytic_enkf import AnalyticEnKF
from .base import Filter, GaussianFilter
from .closures import DMF, GCF, SDMF, TEKF
from .conditional_gaussian import ConditionalGaussian, Idealised
from .diagonal_kalman import DiagonalKalman
from .enkf import EnKF
from .ensemble import Ensemble, EnsembleFilter
from .etkf import ETKF
from .exact_moments import ExactMoments
from .fourier_diagonal import FourierDiagonal
from .kalman import EKF, Kalman
from .low_rank_ekf import LowRankEKF
from .particle import Particle
from .rao_blackwellised import RaoBlackwellised
from .three_d_var import ThreeDVar
from .ukf import UKF
from .variational import FourDVar, WeakFourDVar

__all__ = [
    "DMF",
    "EKF",
    "ETKF",
    "GCF",
    "SDMF",
    "TEKF",
    "UKF",
    "AnalyticEnKF",
    "ConditionalGaussian",
    "DiagonalKalman",
    "EnKF",
    "Ensemble",
    "EnsembleFilter",
    "ExactMoments",
    "Filter",
    "FourDVar",
    "FourierDiagonal",
    "Gaussian",
    "GaussianFilter",
    "Idealised",
    "Kalman",
    "LowRankEKF",
    "Particle",
    "RaoBlackwellised",
    "ThreeDVar",
    "WeakFourDVar",
]
