import gc
import os

import jax
import problems
import pytest
from hypothesis import settings

from jaxoutage._numerics import compiling, dispatch
from jaxoutage._numerics.schedule import Schedule

jax.config.update("jax_enable_x64", True)
# Compiling is nearly all of the tests' time, and takes a third less without LLVM's optimiser.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
# Another quarter goes to splitting the work among busy cores, source locations and collections.
compiling._QUICKEST["xla_cpu_parallel_codegen_split_count"] = 1
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 50, 1000)
# For the workers, which start later: the compiler waits less on memory that comes in huge pages.
os.environ.setdefault(
    "GLIBC_TUNABLES",
    "glibc.malloc.hugetlb=1:glibc.malloc.top_pad=0x4000000:glibc.malloc.mmap_threshold=0x2000000",
)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


class QuickSchedule(Schedule):
    """Only the quick program, so that no test's compiling depends on the tests before it."""

    def first(self, draws):
        return self._builds[-1]

    def next(self, draws, compiled, lost):
        return self.first(draws), 0.0


dispatch.Schedule = QuickSchedule


# Files that share compiled programs stay on one worker. These take longest, and so go first.
_TOGETHER = [
    ("test_least_power", "test_structure", "test_docs"),
    ("test_design_quality", "test_design_options", "test_reference_rates"),
    ("test_gallery", "test_search"),
    ("test_downlinks", "test_true_signal"),
    ("test_gpu_export",),
    (
        *("test_sweep_results", "test_sweep_files", "test_sweep_functions"),
        *("test_sweep_processes", "test_sweep_recheck", "test_sweep_capacity"),
        "test_random_settings",
    ),
    ("test_laws", "test_law_derivatives", "test_gaussian", "test_more_laws"),
    ("test_outage_gradients",),
    ("test_sweep_downlinks",),
]


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if not config.getoption("slow"):
        slow = [item for item in items if item.get_closest_marker("slow")]
        config.hook.pytest_deselected(items=slow)
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
    place = {name: number for number, names in enumerate(_TOGETHER) for name in names}
    items.sort(key=lambda item: place.get(item.path.stem, len(_TOGETHER)))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(str(place.get(item.path.stem, item.path.stem))))


@pytest.fixture
def optimized():
    with problems.optimized():
        yield


@pytest.fixture
def float32():
    """Run one test in JAX's default single precision."""
    with jax.enable_x64(False):
        yield
