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

from pbnf_jax.jet.values import DEGREE, PLANE, nan_where, padded, rows

# Up to this order, writing every term out is faster than a loop and compiles as quickly.
_UNROLLED = 4
_INSIDE = {"allow_negative_indices": False}

# The margin in t, and the rounding of a value if it may be a zero.
Doubt = tuple[Array, Array | None]


def kernel(*static: str) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    """Compile a function apart from its callers. ``static`` names its static arguments.

    XLA would fuse each product into the next and recompute it for every term, at a cost that is
    exponential in the depth. Kept apart, kernels of one shape are also compiled only once.
    """

    def decorate(f: Callable[..., Array]) -> Callable[..., Array]:
        @jax.jit(static_argnames=static)
        @functools.wraps(f)
        def jitted(*args: Any, **kwargs: Any) -> Array:
            # Reverse mode keeps only the operands: each stored intermediate would cost a kernel.
            return jax.checkpoint(functools.partial(f, **kwargs), prevent_cse=False)(*args)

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
    real, imaginary = lax.split(a, [1, 1], axis)
    sign = np.array([-1, 1], a.dtype).reshape(*[1] * axis, 2, 1)
    return lax.add(lax.mul(real, b), lax.mul(lax.mul(imaginary, sign), lax.rev(b, [axis])))


def split(terms: Array) -> list[Array]:
    """The terms of each degree, which keep their degree axis."""
    # Unlike slices, a split has a cheap transpose.
    return list(lax.split(terms, [1] * terms.shape[DEGREE], terms.ndim + DEGREE))


def _row(terms: Array, start: Any, count: int = 1) -> Array:
    return lax.dynamic_slice_in_dim(terms, start, count, terms.ndim + DEGREE, **_INSIDE)


def _spread(y: Array, steps: int, reach: int, effect: Callable[[Array, Array], Array]) -> Array:
    """For k from 1 to ``steps``, add ``effect(k, y)`` to the ``reach`` terms after degree k."""

    def advance(k: Array, y: Array) -> Array:
        later = _row(y, k, reach) + effect(k, y)
        return lax.dynamic_update_slice_in_dim(y, later, k, y.ndim + DEGREE, **_INSIDE)

    degree = y.shape[DEGREE]
    return rows(lax.fori_loop(1, steps + 1, advance, padded(y, steps + reach)), 0, degree)


@kernel("order")
def product(a0: Array, a: Array, b0: Array, b: Array, order: int) -> Array:
    """The terms of (a0 + a)(b0 + b)."""
    degree = min(a.shape[DEGREE] + b.shape[DEGREE], order)
    if degree > _UNROLLED:
        first = a0 * padded(b, degree) + b0 * padded(a, degree)
        steps, reach = (min(factor.shape[DEGREE], degree - 1) for factor in (a, b))
        return _spread(first, steps, reach, lambda k, _: times(_row(a, k - 1), rows(b, 0, reach)))
    a_rows, b_rows = split(a), split(b)
    sums: list[list[Array]] = [[] for _ in range(degree)]
    for j, bj in enumerate(b_rows):
        sums[j].append(a0 * bj)
    for i, ai in enumerate(a_rows):
        sums[i].append(b0 * ai)
        for j, bj in enumerate(b_rows[: degree - i - 1]):
            sums[i + j + 1].append(times(ai, bj))
    return jnp.concatenate([total(each) for each in sums], DEGREE)


def recurrence(
    source: Array, a: Array, effect: Callable[[Array, Any, Array], Array], rolled: bool = False
) -> Array:
    """The terms ``y_k = source_k + Σ_j effect(a_j, j/k, y_(k−j))``, from k = 1."""
    order = source.shape[DEGREE]
    reach = min(a.shape[DEGREE], order - 1)
    if not reach:
        return source
    if order > _UNROLLED or rolled:
        a, j = (
            rows(a, 0, reach),
            np.arange(1.0, reach + 1).reshape(*[1] * (a.ndim + DEGREE), -1, 1, 1),
        )
        return _spread(
            source, order - 1, reach, lambda k, y: effect(a, j / (k + j), _row(y, k - 1))
        )
    a_rows, y = split(a), split(source)
    for k in range(2, order + 1):
        pairs = enumerate(zip(a_rows, y[k - 2 :: -1], strict=False), 1)
        y[k - 1] += total(effect(aj, j / k, past) for j, (aj, past) in pairs)
    return jnp.concatenate(y, DEGREE)


def within(terms: Array, margin: Array) -> Array:
    """How much each term can amount to within the margin."""
    margin = rows(margin, 0, terms.shape[DEGREE])
    return lax.abs(lax.stop_gradient(terms)) * lax.expand_dims(margin, range(terms.ndim + DEGREE))


def reaches_zero(value: Array, terms: Array, margin: Array, rounding: Array | None) -> Array:
    """For each term, whether it can cancel what is not rounding in the value, within the margin."""
    gap = lax.abs(lax.stop_gradient(value))
    return (terms != 0) & ((gap if rounding is None else gap - rounding) <= within(terms, margin))


def first_order(source: Array, a: Array, weight: Callable[[Any], Any], order: int) -> Array:
    """The terms ``y_k = source_k + Σ weight(j/k) a_j y_(k−j)``."""
    return recurrence(padded(source, order), a, lambda a, ratio, y: weight(ratio) * times(a, y))


def _relative(u0: Array, u: Array, doubt: Doubt, exact: bool = False) -> Array:
    """The terms of (u0 + u)/u0, NaN near a zero. If u is ``exact``, zero terms mean a constant."""
    singular = reaches_zero(u0, u, *doubt)
    if exact:
        u0 = jnp.where(u0 == 0, 1, u0)
    return nan_where(singular, u * (1 / u0))


@kernel("order")
def exponential(y0: Array, u: Array, order: int) -> Array:
    """The terms of y0 exp(u)."""
    return first_order(y0 * u, u, lambda ratio: ratio, order)


@kernel("order")
def power(y0: Array, u0: Array, u: Array, exponent: Array, doubt: Doubt, order: int) -> Array:
    """The terms of y = (u0 + u)^exponent, from ``(u0 + u) y′ = exponent y u′``."""
    a = _relative(u0, u, doubt, exact=u.shape[DEGREE] < order)
    return first_order(exponent * y0 * a, a, lambda ratio: (exponent + 1) * ratio - 1, order)


@kernel("order")
def quotient(y0: Array, n: Array | None, u0: Array, u: Array, doubt: Doubt, order: int) -> Array:
    """The terms of (y0 u0 + n)/(u0 + u)."""
    a = _relative(u0, u, doubt)
    source = padded(-y0 * a, order)
    if n is not None:
        source += padded(n, order) * (1 / u0)
    return first_order(source, a, lambda ratio: -1, order)


@kernel("sign", "order")
def rotation(odd: Array, even: Array, a: Array, sign: int, order: int) -> Array:
    """The stacked terms of s and c with ``s′ = c a′``, ``c′ = sign s a′`` and these values."""
    a = a[None]
    signs = np.reshape([1.0, sign], (2,) + (1,) * (a.ndim - 1))
    source = padded(jnp.stack([even, sign * odd]) * a, order)
    return recurrence(source, a, lambda a, ratio, y: signs * ratio * times(a, y[::-1]))
