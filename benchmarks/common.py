"""Problems and timing that both sides share. The peers' environment has only NumPy in common."""

import itertools
import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

EARTH_MOON = 0.01215058560962404
L1 = [0.8369151257723572, 0, 0, 0, 0.8369151257723572, 0]
POINT = np.linspace(0.3, 1.0, 8)
RATES = np.sqrt([1.0, 2.3, 3.7, 7.1])


def mixed(x: Any, m: Any) -> Any:
    """Forty operations on eight variables, with functions from the module ``m``."""
    a = m.sin(x[0] * x[1]) + m.exp(x[2] - x[3])
    b = m.sqrt(x[4] * x[4] + x[5] * x[5] + 1)
    c = m.cos(x[6] + a) / b
    d = m.log(b + x[7] * x[0])
    e = a * c + d / (x[1] + 2)
    f = m.exp(-e) * m.sin(x[3] * d)
    return f * x[7] + m.sqrt(a * b + x[2]) + c * d - x[5] / a + e * x[6] - x[4]


def dense_quartic() -> dict[tuple[int, ...], complex]:
    """Every cubic and quartic term x^a conj(x)^b of a real function of four complex variables."""
    rng, terms = np.random.default_rng(0), {}
    for powers in itertools.product(range(5), repeat=8):
        if sum(powers) in (3, 4) and powers not in terms:
            mirror = powers[4:] + powers[:4]
            terms[powers] = complex(rng.normal(), rng.normal() * (mirror != powers))
            terms[mirror] = terms[powers].conjugate()
    return terms


def timed(work: Callable[[], Any], seconds: float = 2.0) -> tuple[float, float, Any]:
    """The first call's time, the median of later ones, and the result."""
    times = []
    while len(times) < 2 or (sum(times[1:]) < seconds and len(times) < 50):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return times[0], float(np.median(times[1:])), result


def serve(jobs: dict[str, Any]) -> None:
    """Run the job named on the command line, and print its figures and the peak memory."""
    figures = jobs[sys.argv[1]](*json.loads(sys.argv[2]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps(figures | {"gigabytes": peak / (1e9 if sys.platform == "darwin" else 1e6)}))
