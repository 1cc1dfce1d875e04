import gc
import os
import time
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

# The suite's time goes to compiling, and most of that to LLVM. These flags more than halve it, and
# leave XLA's own rewrites and fusions on. `make test-all` compiles as users do, and so does a
# machine with an accelerator's plugin.
if not os.environ.get("JAXTRUNC_OPTIMIZED") and not find_spec("jax_plugins"):
    flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
    if version("jaxlib").startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags])
os.environ.setdefault("MPLBACKEND", "Agg")
# Each worker would otherwise take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from jaxtrunc._queries import compilation
from tests import as_gpu, selection  # noqa: E402

MAPS, MOST_MAPS = Path("/proc/self/maps"), 40_000
if not os.environ.get("JAXTRUNC_OPTIMIZED"):
    for sizes in compilation.QUERY_SIZES, compilation.DRAW_SIZES:
        sizes.update(dict.fromkeys(sizes, 0))

# Tracing makes millions of long-lived objects, which the collector would keep going through.
gc.freeze()
gc.set_threshold(200_000, 50, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--as-gpu", action="store_true", help="with a GPU's layouts and arithmetic")
    shards = range(1, selection.SHARDS + 1)
    parser.addoption("--shard", type=int, choices=shards, help="run this part of the tests alone")
    parser.addoption("--record-seconds", action="store_true", help="to balance the shards by")


def pytest_configure(config):
    if config.getoption("--as-gpu"):
        as_gpu.install()
    # A later run compiles only the programs that changed. `--cache-clear` forgets them all.
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.hookimpl(tryfirst=True)  # before `-m` reads the marks
def pytest_collection_modifyitems(config, items):
    for item in items:
        if not selection.is_quick(item.nodeid):
            item.add_marker("slow")
    if shard := config.getoption("--shard"):
        chosen = selection.in_shard([item.nodeid for item in items], shard)
        items[:] = map({item.nodeid: item for item in items}.get, chosen)


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("--record-seconds"):
        selection.record({x.nodeid: x.duration for x in terminalreporter.getreports("passed")})


def pytest_runtest_setup(item):
    elsewhere = item.config.getoption("--as-gpu") or jax.default_backend() != "cpu"
    if elsewhere and item.get_closest_marker("cpu_layout"):
        pytest.skip("it is about the code for a CPU")


@pytest.fixture
def dtype(request):
    """The precision named by the test's parameter, or float64, with JAX set to match."""
    dtype = np.dtype(getattr(request, "param", "float64"))
    with jax.enable_x64(dtype == np.float64):
        yield dtype


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(scope="session")
def clock():
    return {"looked": time.monotonic(), "cleared": time.monotonic()}


@pytest.fixture(autouse=True)
def free_compiled_code(clock):
    """Tests share compiled code, until it could exhaust the process's memory or memory maps."""
    yield
    if (now := time.monotonic()) - clock["looked"] > 10:
        clock["looked"] = now
        maps = MAPS.read_bytes().count(b"\n") if MAPS.exists() else 0
        if maps > MOST_MAPS or now - clock["cleared"] > 300:
            clock["cleared"] = now
            jax.clear_caches()
            gc.collect()
