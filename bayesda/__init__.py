"""Bayesian data assimilation: one NumPyro model, every filter, and their distance from the posterior."""

import importlib
import os
import pkgutil
import sys
from typing import TYPE_CHECKING, Any

# Lets Python started in a checkout find bayesda.models after a non-editable install.
__path__ = pkgutil.extend_path(__path__, __name__)

# JAX reads the variable when it is imported, here or in a child process.
os.environ["JAX_ENABLE_X64"] = "1"
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)

# Names load on first use, so that `bayesda --help` imports no JAX.
_HOMES = {
    "Comparison": "comparing.comparison",
    "Coordinates": "model.coordinates",
    "Flow": "model.flow",
    "GoldStandard": "mcmc.settings",
    "InputError": "runtime.errors",
    "Model": "model.contract",
    "NonNegative": "model.fields",
    "Positive": "model.fields",
    "Reference": "comparing.reference",
    "SDE": "model.contract",
    "TimeSeries": "model.time_series",
    "assimilate": "inference.estimates",
    "calibrate": "diagnostics.calibration",
    "check": "diagnostics.check",
    "compare": "comparing.compare",
    "estimate": "io.estimates",
    "fit": "inference.fitting",
    "forecast": "inference.predicting",
    "free_run": "problem.free_run",
    "is_concrete": "model.fields",
    "load": "comparing.comparison",
    "log_likelihood": "inference.likelihood",
    "observations": "model.data",
    "posterior": "mcmc.posterior",
    "project_tracks": "io.tracks.projection",
    "read": "io.read",
    "read_tracks": "io.tracks.reading",
    "reference": "comparing.computing",
    "score": "comparing.scoring",
    "simulate": "problem.simulation",
    "smooth": "inference.smoothing",
    "sweep": "experiments.sweeping",
}
_PACKAGES = ("filters", "metrics", "models")
__all__ = sorted([*_HOMES, *_PACKAGES])  # noqa: PLE0605

if TYPE_CHECKING:
    from . import filters as filters
    from . import metrics as metrics
    from .comparing.compare import compare as compare
    from .comparing.comparison import Comparison as Comparison
    from .comparing.comparison import load as load
    from .comparing.computing import reference as reference
    from .comparing.reference import Reference as Reference
    from .comparing.scoring import score as score
    from .diagnostics.calibration import calibrate as calibrate
    from .diagnostics.check import check as check
    from .experiments.sweeping import sweep as sweep
    from .inference.estimates import assimilate as assimilate
    from .inference.fitting import fit as fit
    from .inference.likelihood import log_likelihood as log_likelihood
    from .inference.predicting import forecast as forecast
    from .inference.smoothing import smooth as smooth
    from .io.estimates import estimate as estimate
    from .io.read import read as read
    from .io.tracks.projection import project_tracks as project_tracks
    from .io.tracks.reading import read_tracks as read_tracks
    from .mcmc.posterior import posterior as posterior
    from .mcmc.settings import GoldStandard as GoldStandard
    from .model.contract import SDE as SDE
    from .model.contract import Model as Model
    from .model.coordinates import Coordinates as Coordinates
    from .model.data import observations as observations
    from .model.fields import NonNegative as NonNegative
    from .model.fields import Positive as Positive
    from .model.fields import is_concrete as is_concrete
    from .model.flow import Flow as Flow
    from .model.time_series import TimeSeries as TimeSeries
    from .problem.free_run import free_run as free_run
    from .problem.simulation import simulate as simulate
    from .runtime.errors import InputError as InputError


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
