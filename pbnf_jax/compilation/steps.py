"""Long recursions, which a plain call takes step by step from the host, so as to use every core.

XLA runs a loop on one core, and does not overlap two loops. Under a transform, and within a stage,
everything here is an ordinary scan.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from pbnf_jax.compilation.stage import Stage, end_rehearsal, is_plain
from pbnf_jax.compilation.workers import cores, share_out

P = ParamSpec("P")
T = TypeVar("T")

WHOLE = np.array([0, 1], np.int32)


def stepped_if(
    is_long: Callable[..., bool], effort: Callable[..., int]
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A decorator for a function of stages. Unless it is long, it is compiled as one `Stage`."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        whole = Stage(function, effort)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if not (is_long(*args) and is_plain(args) and cores() > 1):
                return whole(*args, **kwargs)
            end_rehearsal()
            return function(*args, **kwargs)

        return call

    return decorate


def scan(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, inputs: Any) -> tuple[Any, Any]:
    """``jax.lax.scan``, for a step that only calls stages and has one array as its output."""
    if not is_plain(carry, inputs):
        return jax.lax.scan(step, carry, inputs)
    inputs, outputs = jax.device_get(inputs), []
    for k in range(len(jax.tree.leaves(inputs)[0])):
        carry, output = step(carry, jax.tree.map(operator.itemgetter(k), inputs))
        outputs.append(output)
    return carry, np.stack(outputs)


def shared_sum(part: Callable[..., Any], *args: Any) -> Any:
    """The sum of ``part(*args, share)`` over shares (k, of how many), with one for each core."""
    if not is_plain(args):
        return part(*args, WHOLE)
    results: list[Any] = [None] * cores()

    def compute(k: int) -> None:
        results[k] = np.asarray(part(*args, np.array([k, len(results)], np.int32)))

    share_out(compute, range(len(results)), spread=False)
    return functools.reduce(operator.add, results)
