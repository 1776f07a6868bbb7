"""The order of monomials: by degree, then by falling power of each variable in turn.

Dropping the first variable from the monomials of one degree leaves the monomials of the other
variables up to that degree, in the same order. So every degree is a prefix of the next.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np


def count(n: int, degree: int) -> int:
    """The number of monomials of exactly this degree in ``n`` variables."""
    return count_up_to(n - 1, degree)


def count_up_to(n: int, order: int) -> int:
    """The number of monomials of degree at most ``order`` in ``n`` variables."""
    return math.comb(order + n, n) if order >= 0 else 0


@functools.cache
def exponents(n: int, degree: int) -> np.ndarray:
    """The monomials of one degree, as rows of ``n`` exponents."""
    if degree == 0:
        return np.zeros((1, n), np.int16)
    # Those that begin with x_i are x_i times the last ones of the degree below.
    lower, units = exponents(n, degree - 1), np.eye(n, dtype=np.int16)
    parts = [lower[-count(n - i, degree - 1) :] + units[i] for i in range(n)]
    return np.concatenate([lower[:0], *parts])


def exponents_up_to(n: int, order: int) -> np.ndarray:
    """The monomials of degree at most ``order``, as rows of ``n`` exponents."""
    return np.concatenate([exponents(n, degree) for degree in range(order + 1)])


def rank(powers: Any, order: int | None = None) -> Any:
    """The position in ``exponents_up_to`` of each row of exponents.

    Traced exponents need ``order``, a bound on their degree.
    """
    xp = np if order is None else jnp
    n = powers.shape[-1]
    tails = xp.cumsum(powers[..., ::-1], axis=-1)
    top = int(tails.max(initial=0)) if order is None else order
    before = [[count_up_to(k + 1, degree - 1) for degree in range(top + 1)] for k in range(n)]
    offsets = xp.broadcast_to((top + 1) * np.arange(n), tails.shape)
    return xp.asarray(np.ravel(before).astype(np.int64))[tails + offsets].sum(axis=-1)
