"""What flows through a graph during an expansion: plain constants, `Series` and `Choice`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

TERM_AXES = DEGREE, PLANE, DIRECTION = -3, -2, -1


class Series(NamedTuple):
    """A floating-point array along the lines x + t d, as ``value + Σ terms[k − 1] t^k``.

    Attributes:
        value: at t = 0, the same for all directions. NaN where the array jumps there.
        terms: axes (*value's, degree, plane, direction). Degrees that are known to vanish are left
            off the end. Real directions have one plane. Complex ones have two, for the parts
            with 1 and i, which keeps that i apart from any in the function itself.
        nearby: the value at one generic point near x. It tells a constant from something like
            x⁶, whose terms vanish up to the order too.
    """

    value: Array
    terms: Array
    nearby: Array


class Choice(NamedTuple):
    """An integer or Boolean array that depends on x. It is constant, except ``where_unsure``."""

    value: Array
    where_unsure: Array


def is_active(operand: Any) -> bool:
    return isinstance(operand, Series | Choice)


def value_of(operand: Any) -> Any:
    return operand.value if is_active(operand) else operand


def nearby_of(operand: Any) -> Any:
    return operand.nearby if isinstance(operand, Series) else lax.stop_gradient(value_of(operand))


def degree_of(operand: Any) -> int:
    return operand.terms.shape[DEGREE] if isinstance(operand, Series) else 0


def wide(value: Any) -> Array:
    """A value with three more axes of length one, so that it broadcasts against terms."""
    return lax.reshape(value, (*np.shape(value), 1, 1, 1))


def rows(terms: Array, start: int, stop: int) -> Array:
    """The terms of degrees start + 1 to stop."""
    return lax.slice_in_dim(terms, start, stop, axis=terms.ndim + DEGREE)


def padded(terms: Array, degree: int, before: int = 0) -> Array:
    """Exactly ``degree`` terms: these times t^before, cut short or filled with zeros."""
    after = degree - before - terms.shape[DEGREE]
    if not (before or after):
        return terms
    padding = [(0, 0, 0)] * (terms.ndim + DEGREE) + [(before, after, 0), (0, 0, 0), (0, 0, 0)]
    return lax.pad(terms, np.zeros((), terms.dtype), padding)


def by_degree(terms: Array, factors: Any) -> Array:
    """The terms of each degree times a factor."""
    return terms * factors.reshape(*[1] * (terms.ndim + DEGREE), -1, 1, 1)


def nan_where(mask: Any, array: Array) -> Array:
    """The array with NaN at these places, in both parts if it is complex."""
    return jnp.where(mask, complex(np.nan, np.nan) if jnp.iscomplexobj(array) else np.nan, array)


def spoil(operand: Any, where: Any) -> Any:
    """An active operand that jumps at these places."""
    if isinstance(operand, Choice):
        return Choice(operand.value, operand.where_unsure | where)
    where = jnp.broadcast_to(where, np.shape(operand.value))
    value, terms, nearby = operand
    return Series(nan_where(where, value), nan_where(wide(where), terms), nearby)
