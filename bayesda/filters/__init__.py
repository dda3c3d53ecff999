"""Filtering methods, and the pieces for writing one."""

from ..core.gaussian import Gaussian
from .analytic_enkf import AnalyticEnKF
from .base import Filter, GaussianFilter
from .block_diagonal import BlockDiagonalKalman
from .climatology import Climatology, OptimalInterpolation
from .closures import DMF, GCF, SDMF, TEKF
from .conditional_gaussian import ConditionalGaussian, Idealised
from .diagonal_kalman import DiagonalKalman
from .eakf import EAKF
from .enkf import EnKF
from .ensemble import Ensemble, EnsembleFilter
from .etkf import ETKF
from .exact_moments import ExactMoments
from .fourier import FourierInterpolation, FourierKalman
from .fourier_diagonal import FourierDiagonal
from .iterative import IEnKS
from .kalman import EKF, Kalman
from .letkf import LETKF
from .low_rank_ekf import LowRankEKF
from .particle import Particle, RegularisedParticle
from .rao_blackwellised import RaoBlackwellised
from .three_d_var import ThreeDVar
from .ukf import UKF
from .variational import FourDVar, WeakFourDVar

__all__ = [
    "DMF",
    "EAKF",
    "EKF",
    "ETKF",
    "GCF",
    "LETKF",
    "SDMF",
    "TEKF",
    "UKF",
    "AnalyticEnKF",
    "BlockDiagonalKalman",
    "Climatology",
    "ConditionalGaussian",
    "DiagonalKalman",
    "EnKF",
    "Ensemble",
    "EnsembleFilter",
    "ExactMoments",
    "Filter",
    "FourDVar",
    "FourierDiagonal",
    "FourierInterpolation",
    "FourierKalman",
    "Gaussian",
    "GaussianFilter",
    "IEnKS",
    "Idealised",
    "Kalman",
    "LowRankEKF",
    "OptimalInterpolation",
    "Particle",
    "RaoBlackwellised",
    "RegularisedParticle",
    "ThreeDVar",
    "WeakFourDVar",
]
