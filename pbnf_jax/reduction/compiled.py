"""Plain calls run as one compiled program, since every eager operation costs a compilation."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import is_concrete
from pbnf_jax.compilation.stage import Stage
from pbnf_jax.jet.derivatives import value
from pbnf_jax.recording.program import Program, trace

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


@Stage
def _run(program: Program, x: Any) -> Array:
    return value(program, x)


def evaluate(f: Callable[..., T], *args: Any) -> T:
    """``f(*args)``, any pytree. It compiles once for each structure, whatever f closes over."""
    results = []

    def flat(_: Array, *args: Any) -> Array:
        result = jax.tree.map(jnp.asarray, f(*args))
        results.append(jax.tree.map(jax.typeof, result))
        return jnp.concatenate([leaf.ravel().astype(float) for leaf in jax.tree.leaves(result)])

    nothing = np.zeros(0)
    packed: Any = _run(trace(flat, nothing, args), nothing)
    packed = np.asarray(packed) if is_concrete(packed) else packed
    types, tree = jax.tree.flatten(results[-1])
    leaves, start = [], 0
    for kind in types:
        stop = start + math.prod(kind.shape)
        leaf = packed[start:stop].reshape(kind.shape).astype(kind.dtype)
        leaves.append(jax.device_put(leaf) if is_concrete(leaf) else leaf)
        start = stop
    return jax.tree.unflatten(tree, leaves)


def compiled(f: F) -> F:
    """Send calls with known arguments through `evaluate`. Traced calls stay inline."""

    @functools.wraps(f)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if is_concrete(args, kwargs):
            return evaluate(lambda args, kwargs: f(*args, **kwargs), args, kwargs)
        return f(*args, **kwargs)

    return cast(F, wrapper)


def nan_unless(valid: Any, array: Array) -> Array:
    """The value, or NaN with NaN derivatives: a `where` alone would leave them finite."""
    factor = jnp.where(valid, 1.0, np.nan)
    return array * factor + (factor - 1)  # On tape, the product of a written zero is zero.
