import os

# Set before JAX loads. The tests' arrays are small, so their time goes on compiling.
# An empty XLA_FLAGS gives the compiler that users get.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import gc
from pathlib import Path

import hypothesis
import jax
import pytest

import bayesda  # noqa: F401

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compile_each_program_once(tmp_path_factory):
    # The workers of one run share their kernels. With BAYESDA_TEST_KERNELS, several runs do.
    base = tmp_path_factory.getbasetemp()
    shared = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    jax.config.update("jax_compilation_cache_dir", os.environ.get("BAYESDA_TEST_KERNELS") or str(shared))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    # Tracing makes many short-lived objects.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture
def shared_file():
    def find(name):
        if not (path := Path(__file__).parents[2] / "shared" / "data" / name).exists():
            pytest.skip(f"{name} is its producer's file, and not part of the project")
        return path

    return find


@pytest.fixture
def mjo_file(shared_file):
    return shared_file("romi.cpcolr.1x.txt")
