import gc
import os
import shutil
import tempfile
from importlib.metadata import version

# The suite's time is all compilation, so it takes XLA's quickest route. The command's test, the
# notebooks and the benchmarks check the optimiser's results.
flags = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if version("jaxlib").startswith("0.10."):
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(flags))
# Lowering is quicker without a traceback on each operation.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Tracing makes many objects and little garbage.
gc.set_threshold(100_000, 20, 100)

os.environ["MPLBACKEND"] = "Agg"
# The workers share one cache of their own, which starts empty.
OWN_CACHE = None if "PBNF_CACHE_DIR" in os.environ else tempfile.mkdtemp(prefix="pbnf-tests-")
os.environ.setdefault("PBNF_CACHE_DIR", str(OWN_CACHE))

import jax
import pytest

import pbnf_jax  # noqa: F401  (turns on float64 before any test builds an array)

jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_unconfigure():
    if OWN_CACHE:
        shutil.rmtree(OWN_CACHE, ignore_errors=True)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    events = []

    def record(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(record)
    yield events
    jax.monitoring.unregister_event_duration_listener(record)
