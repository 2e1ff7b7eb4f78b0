"""Tests run in float64 unless they ask for float32, and implicit rank promotion is an error."""

import gc
import os
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import settings

from tests.compilation import QUICK

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Compilation dominates most tests, so XLA optimises only those marked `optimised`.
QUICK_COMPILATION = " ".join(
    [
        "--xla_cpu_parallel_codegen_split_count=1",
        *(f"--{name}={str(value).lower()}" for name, value in QUICK.items()),
    ]
)
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {QUICK_COMPILATION}"
# Workers and other child processes inherit these. Idle BLAS threads would spin on the other workers' cores.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 20, 100)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
MOST_MAPS = 10_000


@pytest.fixture(autouse=True)
def _optimise_only_when_marked(request):
    jax.config.update("jax_disable_most_optimizations", not request.node.get_closest_marker("optimised"))


def release_if_crowded():
    """Compiled kernels are mapped into memory, and a process crashes past Linux's limit of 65,530 maps.

    Until they are many, they stay for later tests to share.
    """
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def _release_after_a_slow_test(request):
    yield
    if request.node.get_closest_marker("slow"):
        release_if_crowded()


@pytest.fixture(autouse=True, scope="module")
def _release_after_a_module():
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    release_if_crowded()


def pytest_collection_finish():
    """Spare the collector from walking all that was imported."""
    gc.freeze()


@pytest.fixture(scope="session")
def data_path():
    """Locate a file of the reference data, or skip the test."""
    folder = Path(os.environ.get("JAXFILTER_DATA", Path(__file__).parents[2] / "shared" / "data"))

    def locate(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} not found: set JAXFILTER_DATA to the folder of reference data")
        return folder / name

    return locate


@pytest.fixture(scope="session")
def pound(data_path):
    """Demeaned daily pound/dollar returns."""
    returns = pd.read_csv(data_path("gbp_usd_daily.csv"))["return_pct"].to_numpy()
    return returns - returns.mean()


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
