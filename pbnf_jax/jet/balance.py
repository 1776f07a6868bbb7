"""Scales for the variables that make the Taylor coefficients of each degree alike in size.

Coefficients recovered from directions have errors relative to the largest of their degree, so
without this a variable in small units would drown the others.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

# The series along the axes must reach this degree to show how fast the function bends.
PROBE_ORDER = 4


def balanced_scales(along_axes: Array) -> Array:
    """Powers of two, from series with axes (degree, variable, ...). Infinite for an idle variable.

    Each scale is the step along its axis at which the function changes by one common amount: the
    largest change that any axis sees before the higher degrees take over.
    """
    sizes = jnp.abs(along_axes.reshape(*along_axes.shape[:2], -1))
    logs = jnp.log2(jnp.where(jnp.isfinite(sizes), sizes, 0))
    degrees = np.arange(len(logs), dtype=float).reshape(-1, 1, 1)
    level = jnp.full(logs.shape[-1], -np.inf)
    for j in (1, 2):
        radius = jnp.min((logs[j : j + 1] - logs[j + 1 :]) / (degrees[j + 1 :] - j), axis=0)
        change = logs[j] + j * radius
        level = jnp.maximum(level, jnp.where(jnp.isfinite(change), change, -np.inf).max(axis=0))
    level = jnp.where(jnp.isfinite(level), level, jnp.nan_to_num(logs[0, 0], neginf=0))
    steps = ((level[None, None] - logs[1:]) / degrees[1:]).min(axis=(0, 2))
    return jnp.where(jnp.isfinite(steps), _power_of_two(jnp.round(steps)), np.inf)


def generic_point(x: Array, scales: Array) -> Array:
    """A point near x, where no factor vanishes by accident and hides a variable's size."""
    offsets = (np.sqrt(np.arange(x.size) + np.pi) % 1 + 1) / 16
    return x + offsets * jnp.minimum(scales, jnp.maximum(jnp.abs(x), 1))


def _power_of_two(exponent: Array) -> Array:
    """Exactly, so that scaling rounds nothing."""
    return ((jnp.clip(exponent, -1022, 1023).astype(np.int64) + 1023) << 52).view(np.float64)
