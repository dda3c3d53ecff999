"""Filtering methods, and the pieces for writing one."""

from ..algebra.gaussian import Gaussian
from .base import Filter, GaussianFilter
from .ensemble.analytic_enkf import AnalyticEnKF
from .ensemble.base import Ensemble, EnsembleFilter
from .ensemble.eakf import EAKF
from .ensemble.enkf import EnKF
from .ensemble.etkf import ETKF
from .ensemble.finite_size import EnKFN
from .ensemble.hybrid import Hybrid
from .ensemble.iterative import IEnKS
from .ensemble.letkf import LETKF
from .ensemble.multiple_assimilation import ESMDA
from .ensemble.nonlinear_transform import LNETF
from .ensemble.rank_histogram import RankHistogram
from .gaussian.climatology import Climatology, OptimalInterpolation
from .gaussian.closures import DMF, GCF, SDMF, TEKF
from .gaussian.conditional_gaussian import ConditionalGaussian, Idealised
from .gaussian.diagonal_kalman import DiagonalKalman
from .gaussian.exact_moments import ExactMoments
from .gaussian.kalman import EKF, Kalman
from .gaussian.low_rank_ekf import LowRankEKF
from .gaussian.ukf import UKF
from .particle.bootstrap import Particle, RegularisedParticle
from .particle.rao_blackwellised import RaoBlackwellised
from .spectral.block_diagonal import BlockDiagonalKalman
from .spectral.fourier import FourierInterpolation, FourierKalman
from .spectral.fourier_diagonal import FourierDiagonal
from .variational.cycling import CyclingFourDVar
from .variational.four_d_var import FourDVar, WeakFourDVar
from .variational.three_d_var import ThreeDVar

__all__ = [
    "DMF",
    "EAKF",
    "EKF",
    "ESMDA",
    "ETKF",
    "GCF",
    "LETKF",
    "LNETF",
    "SDMF",
    "TEKF",
    "UKF",
    "AnalyticEnKF",
    "BlockDiagonalKalman",
    "Climatology",
    "ConditionalGaussian",
    "CyclingFourDVar",
    "DiagonalKalman",
    "EnKF",
    "EnKFN",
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
    "Hybrid",
    "IEnKS",
    "Idealised",
    "Kalman",
    "LowRankEKF",
    "OptimalInterpolation",
    "Particle",
    "RankHistogram",
    "RaoBlackwellised",
    "RegularisedParticle",
    "ThreeDVar",
    "WeakFourDVar",
]
