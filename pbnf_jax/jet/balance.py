"""Scales for the variables that make the Taylor coefficients of each degree alike in size.

Coefficients recovered from directions have errors relative to the largest of their degree, so
without this a variable in small units would drown the others.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.jet.series import generic_offsets

# The series along the axes must reach this degree to show how fast the function bends.
PROBE_ORDER = 4
_NOISE = np.log2(1e-12)


def balanced_scales(along_axes: Array) -> Array:
    """Scales from series with axes (degree, variable, ...). An idle variable gets infinity.

    Each scale is the step along its axis at which the function changes by one common amount: the
    largest change that any axis sees before higher degrees take over. All work is in logarithms.
    """
    sizes = jnp.abs(along_axes.reshape(*along_axes.shape[:2], -1))
    logs = jnp.log2(jnp.where(jnp.isfinite(sizes), sizes, 0))
    order = len(logs) - 1
    degrees = np.arange(order + 1.0).reshape(-1, 1, 1)
    # Higher terms that a quadratic gets from rounding would suggest an enormous range.
    noise = logs[2:3] + (degrees - 2) * (logs[2:3] - logs[1:2]) + _NOISE
    logs = jnp.where((degrees > 2) & (logs < noise) & jnp.isfinite(noise), -np.inf, logs)

    def overtaken(j: int) -> Array:
        radii = (logs[j : j + 1] - logs[j + 1 :]) / (degrees[j + 1 :] - j)
        change = logs[j] + j * radii.min(axis=0)
        return jnp.where(jnp.isfinite(change), change, -np.inf)

    level = jnp.maximum(overtaken(1), overtaken(2)).max(axis=0)
    level = jnp.where(jnp.isfinite(level), level, jnp.nan_to_num(logs[0, 0], neginf=0))
    logs -= level[None, None]
    steps = (-logs[1:] / degrees[1:]).min(axis=(0, 2))
    # The highest degrees suffer most from any imbalance, so they have the last word.
    top = (logs[-2:] + degrees[-2:] * steps[None, :, None]).max(axis=(0, 2))
    shortfall = (jnp.nanmax(top) - top) / order
    steps += jnp.where(jnp.isfinite(shortfall), jnp.minimum(shortfall, 3), 0)
    # At low orders, powers of two balance well enough, and round nothing.
    resolution = 1 if order <= PROBE_ORDER else 16
    return _power_of_two(jnp.round(steps * resolution) / resolution)


def generic_point(x: Array, scales: Array) -> Array:
    """A point near x, where no factor vanishes by accident and hides a variable's size."""
    return x + generic_offsets(x.size) / 16 * jnp.minimum(scales, jnp.maximum(jnp.abs(x), 1))


def _power_of_two(exponent: Array) -> Array:
    """Exact for whole exponents, linear between them, and infinite for large ones."""
    bits = (jnp.clip(exponent, -1022, 1024) + 1023) * 2.0**52
    return bits.astype(np.int64).view(np.float64)
