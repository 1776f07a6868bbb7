"""Linear changes of variables that mix two variables at a time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.polynomial.monomials import factors_up_to, rank_of_factors
from pbnf_jax.polynomial.tables import constant, take

# Replace (x_i, x_j) by matrix @ (x_i, x_j).
Mixer = tuple[int, int, np.ndarray]


def substitute_pairs(
    coefficients: Array, n: int, order: int, mixers: list[Mixer], steps: Array
) -> Array:
    """Apply ``mixers[k]`` for each k in ``steps``, which may be traced. The index -1 does nothing.

    The coefficients are complex, with axes (monomial, column).
    """
    mixers = [*mixers, (0, 1, np.eye(2))]
    weights = np.array([_symmetric_powers(matrix, order) for _, _, matrix in mixers])
    # Only the monomials that hold x_i or x_j change. For every pair they are listed alike.
    factors = factors_up_to(n, order)
    affected = np.flatnonzero(((factors == 1) | (factors == 2)).any(axis=1))
    factors = factors[affected]
    first, following, place = map(constant, _chains(factors, affected, n))
    names = (np.r_[-1, i, j, np.delete(np.arange(n), [i, j])] + 1 for i, j, _ in mixers)
    indices = constant(np.array([rank_of_factors(v.astype(np.int16)[factors], n) for v in names]))

    def substitute(coefficients: Array, k: Array) -> tuple[Array, None]:
        index = take(indices, k)
        old = take(coefficients, index)

        def add(carry: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], None]:
            new, source = carry
            new += take(weight, place)[:, None] * take(old, source)
            return (new, take(following, source)), None

        (new, _), _ = jax.lax.scan(add, (jnp.zeros_like(old), first), take(weights, k))
        return coefficients.at[index].set(new, mode="promise_in_bounds", unique_indices=True), None

    return jax.lax.scan(substitute, coefficients, steps % len(mixers))[0]


def _chains(factors: np.ndarray, ranks: np.ndarray, n: int) -> list[np.ndarray]:
    """The monomials that mix differ only in how the first two variables share their power t.

    Gives the place among them of the one with no first variable and of the one with one more, and
    that of (t, b) in a row of `_symmetric_powers`.
    """
    own, other = factors == 1, factors == 2
    first, following = factors + own, factors - (other & (other.cumsum(axis=1) == 1))
    places = [np.searchsorted(ranks, rank_of_factors(each, n)) for each in (first, following)]
    shares = (own | other).sum(axis=1) * (factors.shape[1] + 1) + own.sum(axis=1)
    return [each.astype(np.int32) for each in (*places, shares)]


def _symmetric_powers(mixer: np.ndarray, order: int) -> np.ndarray:
    """Entry [a, (t, b)]: the coefficient of x^b y^(t-b) in X^a Y^(t-a), (X, Y) = mixer @ (x, y)."""
    table = np.zeros((order + 1,) * 3, complex)
    table[0, 0, 0] = 1
    for t in range(1, order + 1):
        for a in range(t + 1):
            row, lower = (mixer[0], a - 1) if a else (mixer[1], 0)
            table[a, t, : t + 1] = np.convolve(table[lower, t - 1, :t], row[::-1])
    return table.reshape(order + 1, -1)
