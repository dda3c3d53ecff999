"""Bayesian data assimilation: one NumPyro model, every filter, and their distance from the posterior."""

import os
import pkgutil
import sys

import lazy_loader

# Lets Python started in a checkout find bayesda.models after a non-editable install.
__path__ = pkgutil.extend_path(__path__, __name__)

# JAX reads the variable when it is imported, here or in a child process.
os.environ["JAX_ENABLE_X64"] = "1"
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
# JAX would claim three quarters of a GPU's memory, and leave too little for workers or a second notebook.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# The public names are those of __init__.pyi. They load on first use, so that `bayesda --help` imports no JAX.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version(__name__)
    if name in __all__:
        return _load(name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
