"""The order of monomials: by degree, then by falling power of each variable in turn.

Dropping the first variable from the monomials of one degree leaves the monomials of the other
variables up to that degree, in the same order. So every degree is a prefix of the next.

A monomial is written by its exponents, one for each variable, or by its factors: the sorted list
of its variables, with repeats. Factors are far shorter when the variables are many.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.polynomial.tables import take


def count(n: int, degree: int) -> int:
    """The number of monomials of exactly this degree in ``n`` variables."""
    return count_up_to(n - 1, degree)


def count_up_to(n: int, order: int) -> int:
    """The number of monomials of degree at most ``order`` in ``n`` variables."""
    return math.comb(order + n, n) if min(n, order) >= 0 else 0


@functools.lru_cache(maxsize=8)
def factors_up_to(n: int, order: int) -> np.ndarray:
    """The monomials of degree at most ``order``, as rows of that many factors.

    Variables count from 1 here, and zeros fill the front of a row.
    """
    rows = np.zeros((1, 0), np.int16)
    for degree in range(order):
        # Those that begin with a variable are it times the last ones of the degree below.
        lengths = [count_up_to(n - first, degree) for first in range(n + 1)]
        firsts = np.repeat(np.arange(n + 1, dtype=np.int16), lengths)
        rows = np.column_stack([firsts, np.concatenate([rows[-k:] for k in lengths])])
    return rows


def rank_of_factors(factors: Any, n: int) -> Any:
    """The position in `factors_up_to` of each row of factors, which need not be sorted."""
    order = factors.shape[-1]
    later = [count_up_to(n - 1 - k, order - place) for place in range(order) for k in range(n + 1)]
    table = np.array(later, np.int32).reshape(order, n + 1)
    if isinstance(factors, np.ndarray):
        ranks = np.full(factors.shape[:-1], count_up_to(n, order) - 1, np.int32)
        for row, column in zip(table, np.moveaxis(np.sort(factors), -1, 0), strict=True):
            ranks -= row[column]
        return ranks

    def exchange(k: Array, columns: Array) -> Array:
        """A pass of the odd-even sort. XLA's own sort is far slower on short rows."""
        padded = jnp.concatenate([columns[:1], columns, columns[-1:]])
        leads = (np.arange(order)[:, None] + k) & 1 == 0
        return jnp.where(leads, jnp.minimum(columns, padded[2:]), jnp.maximum(columns, padded[:-2]))

    columns = jax.lax.fori_loop(0, order, exchange, factors.T)
    places = columns + np.arange(order, dtype=np.int32)[:, None] * (n + 1)
    return count_up_to(n, order) - 1 - take(table.ravel(), places).sum(axis=0, dtype=np.int32)


def degrees_up_to(n: int, order: int) -> np.ndarray:
    """The degree of each monomial of degree at most ``order``."""
    return np.repeat(np.arange(order + 1), [count(n, degree) for degree in range(order + 1)])


def exponents(n: int, degree: int) -> np.ndarray:
    """The monomials of one degree, as rows of ``n`` exponents."""
    return exponents_up_to(n, degree)[count_up_to(n, degree - 1) :]


@functools.lru_cache(maxsize=32)
def exponents_up_to(n: int, order: int) -> np.ndarray:
    """The monomials of degree at most ``order``, as rows of ``n`` exponents."""
    return total_weights(factors_up_to(n, order), np.eye(n, dtype=np.int16))


def total_weights(factors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each monomial, the sum over its factors of their variables' weights."""
    padded = np.concatenate([np.zeros((1, *weights.shape[1:]), weights.dtype), weights])
    total = np.zeros((len(factors), *weights.shape[1:]), weights.dtype)
    for column in factors.T:
        total += padded[column]
    total.flags.writeable = False
    return total


def rank(powers: np.ndarray) -> Any:
    """The position in `exponents_up_to` of each row of exponents."""
    n, tails = powers.shape[-1], np.cumsum(powers[..., ::-1], axis=-1)
    return rank_by_tail(n, int(tails.max(initial=0)))[np.arange(n), tails].sum(axis=-1)


def rank_by_tail(n: int, order: int) -> np.ndarray:
    """Entry (k, t): what the last k + 1 variables add to a rank, if their degree is t."""
    rows = [[count_up_to(k + 1, degree - 1) for degree in range(order + 1)] for k in range(n)]
    return np.array(rows, np.int64).reshape(n, order + 1)
