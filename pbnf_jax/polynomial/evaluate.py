"""Evaluation of a polynomial at many points, as matrix products."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.compilation.stage import stage_for
from pbnf_jax.polynomial.monomials import count_up_to, exponents_up_to, rank
from pbnf_jax.polynomial.tables import take

_BLOCK = 256  # points at a time, so that their monomials stay in the cache


def is_long(coefficients: Array, x: Array, *_: object) -> bool:
    """Whether an evaluation is long enough to repay XLA's optimiser."""
    return coefficients.size * math.prod(x.shape[:-1]) > 2_000_000


@stage_for(is_long)
def evaluate(coefficients: Array, x: Array, order: int) -> Array:
    """Values with axes (*points, *value) from coefficients (monomial, *value) and x (*points, n).

    With the variables split in halves u and v, the polynomial is Σ u^a C[a, b] v^b. The table C
    is empty where |a| + |b| > order, so it is cut into a few rectangles.
    """
    n, half = x.shape[-1], x.shape[-1] // 2
    columns, x = _in_range(coefficients.reshape(len(coefficients), -1), x, order)
    padded = jnp.concatenate([columns, jnp.zeros_like(columns[:1])])
    tables = [
        (rows, take(padded, index).transpose(2, 0, 1)) for rows, index in _rectangles(n, order)
    ]

    def block(points: Array) -> Array:
        u, v = _monomials(points[:half], order), _monomials(points[half:], order)
        parts = [(table @ v[: table.shape[2]] * u[None, rows]).sum(1) for rows, table in tables]
        return functools.reduce(jnp.add, parts)

    size = math.prod(x.shape[:-1])
    width = max(1, min(size, _BLOCK))
    flat = jnp.pad(x.reshape(size, n), ((0, -size % width), (0, 0)))
    values = jax.lax.map(block, flat.reshape(-1, width, n).transpose(0, 2, 1))
    values = values.transpose(0, 2, 1).reshape(-1, columns.shape[1])[:size]
    return values.reshape(x.shape[:-1] + coefficients.shape[1:])


def _in_range(columns: Array, x: Array, order: int) -> tuple[Array, Array]:
    """The same polynomial and points, in units in which a monomial overflows only with its term."""
    sizes = jnp.abs(jax.lax.stop_gradient(x)).reshape(-1, x.shape[-1])
    _, bits = jnp.frexp(jnp.where(jnp.isfinite(sizes), sizes, 0).max(axis=0, initial=0))
    bits = jnp.where(jnp.abs(bits) * order > 500, bits, 0)

    def rescaled() -> tuple[Array, Array]:
        shifts = exponents_up_to(x.shape[-1], order) @ bits
        return jnp.ldexp(columns, shifts[:, None]), jnp.ldexp(x, jnp.broadcast_to(-bits, x.shape))

    return jax.lax.cond(bits.any(), rescaled, lambda: (columns, x))


def _monomials(x: Array, order: int) -> Array:
    """All monomials up to the order, with axes (monomial, point), of x (variable, point)."""
    one = jnp.ones((1, *x.shape), x.dtype)
    _, powers = jax.lax.scan(lambda power, _: (power * x, power), one[0], length=order + 1)
    table = exponents_up_to(len(x), order).astype(np.int32)
    factors = [take(powers[:, i], table[:, i]) for i in range(len(x))]
    return functools.reduce(jnp.multiply, factors, jnp.ones((1, x.shape[1]), x.dtype))


def _rectangles(n: int, order: int) -> list[tuple[slice, np.ndarray]]:
    """The rows of each rectangle of C, and its entries' ranks (one past the end where empty)."""
    half = n // 2
    u = exponents_up_to(half, order)
    pieces = 1 if count_up_to(n, order) < 1000 else 4 if n < 10 else order + 1
    edges = np.unique(np.ceil(np.linspace(0, order + 1, pieces + 1)).astype(int)).tolist()
    rectangles = []
    for low, high in itertools.pairwise(edges):
        rows = slice(count_up_to(half, low - 1), count_up_to(half, high - 1))
        a, b = u[rows], exponents_up_to(n - half, order - low)
        i, j = np.nonzero(a.sum(axis=1)[:, None] + b.sum(axis=1) <= order)
        index = np.full((len(a), len(b)), count_up_to(n, order), np.int32)
        index[i, j] = rank(np.column_stack([a[i], b[j]]))
        rectangles.append((rows, index))
    return rectangles
