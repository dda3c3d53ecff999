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
    "Comparison": "comparison",
    "Coordinates": "core.coordinates",
    "Flow": "core.flow",
    "GoldStandard": "samplers.settings",
    "InputError": "core.errors",
    "Model": "core.model",
    "NonNegative": "core.fields",
    "Positive": "core.fields",
    "SDE": "core.model",
    "TimeSeries": "core.time_series",
    "assimilate": "filters.estimates",
    "calibrate": "checking.calibration",
    "check": "checking.check",
    "compare": "comparing.compare",
    "fit": "filters.fitting",
    "forecast": "filters.predicting",
    "free_run": "core.free_run",
    "is_concrete": "core.fields",
    "load": "comparison",
    "log_likelihood": "filters.likelihood",
    "observations": "core.data",
    "posterior": "samplers.posterior",
    "project_tracks": "io.projection",
    "read": "io.read",
    "read_tracks": "io.tracks",
    "simulate": "core.simulation",
    "smooth": "filters.smoothing",
    "sweep": "experiments.sweeping",
}
_PACKAGES = ("filters", "metrics", "models")
__all__ = sorted([*_HOMES, *_PACKAGES])  # noqa: PLE0605

if TYPE_CHECKING:
    from . import filters as filters
    from . import metrics as metrics
    from .checking.calibration import calibrate as calibrate
    from .checking.check import check as check
    from .comparing.compare import compare as compare
    from .comparison import Comparison as Comparison
    from .comparison import load as load
    from .core.coordinates import Coordinates as Coordinates
    from .core.data import observations as observations
    from .core.errors import InputError as InputError
    from .core.fields import NonNegative as NonNegative
    from .core.fields import Positive as Positive
    from .core.fields import is_concrete as is_concrete
    from .core.flow import Flow as Flow
    from .core.free_run import free_run as free_run
    from .core.model import SDE as SDE
    from .core.model import Model as Model
    from .core.simulation import simulate as simulate
    from .core.time_series import TimeSeries as TimeSeries
    from .experiments.sweeping import sweep as sweep
    from .filters.estimates import assimilate as assimilate
    from .filters.fitting import fit as fit
    from .filters.likelihood import log_likelihood as log_likelihood
    from .filters.predicting import forecast as forecast
    from .filters.smoothing import smooth as smooth
    from .io.projection import project_tracks as project_tracks
    from .io.read import read as read
    from .io.tracks import read_tracks as read_tracks
    from .samplers.posterior import posterior as posterior
    from .samplers.settings import GoldStandard as GoldStandard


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
