"""Smooth forms of functions that JAX writes with a kink or a division that they do not need."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LARGEST_BY_MINORS = 8


class SmoothForm(NamedTuple):
    """A function of JAX's and its replacement. They take ``rank`` axes of each operand at once."""

    original: Callable[..., Array]
    smooth: Callable[..., Array]
    operands: int = 1
    rank: int = 0


def _hypot(x: Array, y: Array) -> Array:
    x, y = jnp.broadcast_arrays(x, y)
    size = lax.stop_gradient(jnp.maximum(jnp.abs(x), jnp.abs(y)))
    size = jnp.where((size > 0) & (size < np.inf), size, 1)
    return size * jnp.sqrt((x / size) ** 2 + (y / size) ** 2)


def _sinc(x: Array) -> Array:
    """Near zero, where the quotient's derivatives cancel, this is ``∫₀¹ cos(π x s) ds``."""
    nodes, weights = np.polynomial.legendre.leggauss(64)
    near = jnp.abs(lax.stop_gradient(x)) < 4
    integral = jnp.cos(jnp.tensordot(x, np.pi * nodes[32:], 0)) @ weights[32:]
    angle = np.pi * jnp.where(near, 1, x)
    return jnp.where(near, integral, jnp.sin(angle) / angle)


def _det(a: Array) -> Array:
    """By minors, because JAX's derivative of a singular matrix's determinant can be wrong."""
    n = a.shape[-1]
    if not 0 < n <= _LARGEST_BY_MINORS:
        sign, logarithm = jnp.linalg.slogdet(a)  # Its series is NaN if the matrix is singular.
        return lax.stop_gradient(sign) * jnp.exp(logarithm)
    sign = jnp.ones(a.shape[:-2])
    if n > 3:
        # Row operations make the matrix triangular at the point, so that the minors do not cancel.
        lower, pivots, order = lax.linalg.lu(lax.stop_gradient(a))
        a = jnp.take_along_axis(a, order[..., None], -2)
        a = lax.linalg.triangular_solve(lower, a, left_side=True, lower=True, unit_diagonal=True)
        swaps = pivots != lax.broadcasted_iota(pivots.dtype, pivots.shape, pivots.ndim - 1)
        sign = 1.0 - 2 * (swaps.sum(-1) % 2)
    minors = a[..., 0, :]
    for row in range(1, n):
        smaller, subsets = (list(itertools.combinations(range(n), k)) for k in (row, row + 1))
        rest = [[smaller.index(s[:j] + s[j + 1 :]) for j in range(row + 1)] for s in subsets]
        products = a[..., row, np.array(subsets)] * minors[..., np.array(rest)]
        minors = products @ (-1.0) ** np.arange(row, 2 * row + 1)
    return sign * minors[..., 0]


def sign_bits(x: Array) -> Array:
    """−1 where the sign bit is set and 0 elsewhere, by comparisons that a series can follow."""
    return -((x < 0) | (1 / lax.stop_gradient(x) == -np.inf)).astype(np.int64)


SMOOTH_FORMS = {
    "det": SmoothForm(jnp.linalg.det, _det, rank=2),
    "hypot": SmoothForm(jnp.hypot, _hypot, operands=2),
    "sinc": SmoothForm(jnp.sinc, _sinc),
}
