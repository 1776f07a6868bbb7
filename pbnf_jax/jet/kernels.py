"""Products and recurrences of terms, in the forms that XLA compiles and runs fastest.

All arrays have the axes (..., degree, plane, direction) of `Series.terms`.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from pbnf_jax.jet.values import DEGREE, PLANE, by_degree, nan_where, padded, rows

# Up to this order, writing every term out is faster than a loop and compiles as quickly.
_UNROLLED = 4


def kernel(*static: str) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    """Compile a function apart from its callers. ``static`` names its static arguments.

    XLA would fuse each product into the next and recompute it for every term, at a cost that is
    exponential in the depth. Kept apart, kernels of one shape are also compiled only once.
    """

    def decorate(f: Callable[..., Array]) -> Callable[..., Array]:
        jitted = jax.jit(f, static_argnames=static)

        @functools.wraps(f)
        def call(*args: Any, **kwargs: Any) -> Array:
            with set_xla_metadata(inlineable="false"):
                return jitted(*args, **kwargs)

        return call

    return decorate


def total(arrays: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, arrays)


def times(a: Array, b: Array) -> Array:
    """The elementwise product, which is complex if there are two planes."""
    if a.shape[PLANE] == 1:
        return lax.mul(a, b)
    axis = a.ndim + PLANE
    real, imaginary = (lax.slice_in_dim(a, i, i + 1, axis=axis) for i in (0, 1))
    sign = (2 * lax.broadcasted_iota(int, (1,) * axis + (2, 1), axis) - 1).astype(a.dtype)
    return real * b + imaginary * sign * lax.rev(b, [axis])


def split(terms: Array) -> list[Array]:
    """The terms of each degree, which keep their degree axis."""
    return [rows(terms, k, k + 1) for k in range(terms.shape[DEGREE])]


@kernel("order")
def product(a0: Array, a: Array, b0: Array, b: Array, order: int) -> Array:
    """The terms of (a0 + a)(b0 + b)."""
    if a.shape[DEGREE] > b.shape[DEGREE]:
        a0, a, b0, b = b0, b, a0, a
    degree = min(a.shape[DEGREE] + b.shape[DEGREE], order)
    if degree > _UNROLLED:
        shifted = (
            times(aj, padded(b, degree, j)) for j, aj in enumerate(split(a)[: degree - 1], 1)
        )
        return a0 * padded(b, degree) + b0 * padded(a, degree) + total(shifted)
    sums: list[list[Array]] = [[] for _ in range(degree)]
    for j, bj in enumerate(split(b)):
        sums[j].append(a0 * bj)
    for i, ai in enumerate(split(a)):
        sums[i].append(b0 * ai)
        for j, bj in enumerate(split(b)[: degree - i - 1]):
            sums[i + j + 1].append(times(ai, bj))
    return jnp.concatenate([total(each) for each in sums], DEGREE)


def recurrence(
    source: Array, memory: int, feedback: Callable[[Any, list[Array]], Array], rolled: bool = False
) -> Array:
    """The terms ``y_k = source_k + feedback(k, [y_(k−1), ..., y_(k−memory)])``, from k = 1."""
    order = source.shape[DEGREE]
    memory = min(memory, order - 1)
    if not memory:
        return source
    if order <= _UNROLLED and not rolled:
        first, *rest = split(source)
        past = [first]
        for k, row in enumerate(rest, 2):
            past.insert(0, row + feedback(k, past[:memory]))
        return jnp.concatenate(past[::-1], DEGREE)
    axis, inside = source.ndim + DEGREE, {"allow_negative_indices": False}

    def advance(i: Array, y: Array) -> Array:
        *past, row = split(lax.dynamic_slice_in_dim(y, i, memory + 1, axis, **inside))
        row += feedback(i + 2, past[::-1])
        return lax.dynamic_update_slice_in_dim(y, row, i + memory, axis, **inside)

    history = lax.fori_loop(0, order - 1, advance, padded(source, order + memory - 1, memory - 1))
    return rows(history, memory - 1, order + memory - 1)


def reaches_zero(value: Array, terms: Array, margin: Any) -> Array:
    """For each term, whether it can cancel the value, which has their rank, within the margin."""
    size, gap = lax.abs(lax.stop_gradient(terms)), lax.abs(lax.stop_gradient(value))
    return (size != 0) & (gap <= by_degree(size, margin[: size.shape[DEGREE]]))


def first_order(source: Array, a: Array, weight: Callable[[Any], Any], order: int) -> Array:
    """The terms ``y_k = source_k + Σ weight(j/k) a_j y_(k−j)``."""

    def feedback(k: Any, past: list[Array]) -> Array:
        pairs = enumerate(zip(split(a), past, strict=False), 1)
        return total(weight(j / k) * times(aj, y) for j, (aj, y) in pairs)

    return recurrence(padded(source, order), a.shape[DEGREE], feedback)


def _relative(u0: Array, u: Array, margin: Array, exact: bool = False) -> Array:
    """The terms of (u0 + u)/u0, NaN near a zero. If u is ``exact``, zero terms mean a constant."""
    size, gap = lax.abs(lax.stop_gradient(u)), lax.abs(lax.stop_gradient(u0))
    clear = by_degree(size, margin[: u.shape[DEGREE]]) < gap
    if exact:
        clear, u0 = clear | (size == 0), jnp.where(u0 == 0, 1, u0)
    return nan_where(~clear, u * (1 / u0))


@kernel("order")
def exponential(y0: Array, u: Array, order: int) -> Array:
    """The terms of y0 exp(u)."""
    return first_order(y0 * u, u, lambda ratio: ratio, order)


@kernel("order")
def power(y0: Array, u0: Array, u: Array, exponent: Array, margin: Array, order: int) -> Array:
    """The terms of y = (u0 + u)^exponent, from ``(u0 + u) y′ = exponent y u′``."""
    a = _relative(u0, u, margin, exact=u.shape[DEGREE] < order)
    return first_order(exponent * y0 * a, a, lambda ratio: (exponent + 1) * ratio - 1, order)


@kernel("order")
def quotient(y0: Array, n: Array | None, u0: Array, u: Array, margin: Array, order: int) -> Array:
    """The terms of (y0 u0 + n)/(u0 + u)."""
    a = _relative(u0, u, margin)
    source = padded(-y0 * a, order)
    if n is not None:
        source += padded(n, order) * (1 / u0)
    return first_order(source, a, lambda ratio: -1, order)


@kernel("sign", "order")
def rotation(odd: Array, even: Array, a: Array, sign: int, order: int) -> Array:
    """The stacked terms of s and c with ``s′ = c a′``, ``c′ = sign s a′`` and these values."""
    a = a[None]
    signs = np.reshape([1.0, sign], (2,) + (1,) * (a.ndim - 1))

    def feedback(k: Any, past: list[Array]) -> Array:
        pairs = enumerate(zip(split(a), past, strict=False), 1)
        return signs * total(j / k * times(aj, y[::-1]) for j, (aj, y) in pairs)

    source = jnp.stack([even, sign * odd]) * a
    return recurrence(padded(source, order), a.shape[DEGREE], feedback)
