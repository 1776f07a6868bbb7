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
# Scales are whole powers of this root of two.
_RESOLUTION = 16
_NOISE = np.log2(1e-12)


def balanced_scales(along_axes: Array) -> Array:
    """Scales from series with axes (degree, variable, ...). An idle variable gets infinity.

    Each scale is the step along its axis at which the function changes by one common amount: the
    largest change that any axis sees before higher degrees take over.
    """
    logs, order = _log_sizes(along_axes), len(along_axes) - 1
    degrees = np.arange(order + 1.0).reshape(-1, 1, 1)
    level = jnp.maximum(*(logs[j] + j * _log_radius(logs, j) for j in (1, 2))).max(axis=0)
    level = jnp.where(jnp.isfinite(level), level, jnp.nan_to_num(logs[0, 0], neginf=0))
    logs -= level[None, None]
    steps = (-logs[1:] / degrees[1:]).min(axis=(0, 2))
    # The highest degrees suffer most from any imbalance, so they have the last word.
    top = (logs[-2:] + degrees[-2:] * steps[None, :, None]).max(axis=(0, 2))
    shortfall = (jnp.nanmax(top) - top) / order
    steps += jnp.where(jnp.isfinite(shortfall), jnp.minimum(shortfall, 3), 0)
    # At low orders, powers of two balance well enough, and round nothing.
    resolution = 1 if order <= PROBE_ORDER else _RESOLUTION
    return _power_of_two(jnp.round(steps * resolution) / resolution)


def generic_step(x: Array, attempt: Array, along_axes: Array, scales: Array) -> Array:
    """A step to a point where no factor vanishes by accident and hides the size of a variable.

    A variable that the series say nothing about is moved only as a last resort.
    """
    logs, balanced = _log_sizes(along_axes), scales * balanced_scales(along_axes)
    radius = jnp.maximum(_log_radius(logs, 1), _log_radius(logs, 2))
    radius = jnp.where(jnp.isfinite(logs[3:]).any(axis=0) & jnp.isfinite(radius), radius, np.inf)
    radius = scales * _power_of_two(radius.min(axis=1))
    step = jnp.minimum(balanced, jnp.where(radius < np.inf, radius, jnp.maximum(jnp.abs(x), 1)))
    return jnp.where((balanced < np.inf) | (attempt > 0), step * generic_offsets(x.size) / 16, 0)


def monomials_of(scales: Array, powers: np.ndarray) -> Array:
    """Π scales^α for each row α of powers, which may be negative."""
    return _power_of_two(powers @ (jnp.round(jnp.log2(scales) * _RESOLUTION) / _RESOLUTION))


def _log_sizes(along_axes: Array) -> Array:
    """log₂ of the coefficients, with axes (degree, variable, component)."""
    sizes = jnp.abs(along_axes.reshape(*along_axes.shape[:2], -1))
    logs = jnp.log2(jnp.where(jnp.isfinite(sizes), sizes, 0))
    degrees = np.arange(len(logs), dtype=float).reshape(-1, 1, 1)
    # Higher terms that a quadratic gets from rounding would suggest an enormous range.
    noise = logs[2:3] + (degrees - 2) * (logs[2:3] - logs[1:2]) + _NOISE
    return jnp.where((degrees > 2) & (logs < noise) & jnp.isfinite(noise), -np.inf, logs)


def _log_radius(logs: Array, j: int) -> Array:
    """log₂ of the distance at which a higher degree overtakes degree j, or −∞ if there is none."""
    gaps = np.arange(1.0, len(logs) - j).reshape(-1, 1, 1)
    radius = ((logs[j : j + 1] - logs[j + 1 :]) / gaps).min(axis=0)
    return jnp.where(jnp.isfinite(radius), radius, -np.inf)


def _power_of_two(exponent: Array) -> Array:
    """Unlike ``jnp.exp2``, this is exact for whole exponents."""
    whole = jnp.floor(jnp.clip(exponent, -1023, 1024))
    power = ((whole.astype(np.int64) + 1023) << 52).view(np.float64)
    return power * jnp.exp2(jnp.clip(exponent - whole, 0, 1))
