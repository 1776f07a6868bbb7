import os
from importlib.metadata import version

# The suite's time is all compilation, so it takes XLA's quickest route. The command's test, the
# notebooks and the benchmarks check the optimiser's results.
flags = ["--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(flags))

os.environ["MPLBACKEND"] = "Agg"

import jax
import pytest

import pbnf_jax  # noqa: F401  (turns on float64 before any test builds an array)

jax.config.update("jax_numpy_rank_promotion", "raise")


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
