"""Linear changes of variables that mix two variables at a time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.polynomial.lines import take
from pbnf_jax.polynomial.monomials import exponents_up_to, rank

# Replace (x_i, x_j) by matrix @ (x_i, x_j).
Mixer = tuple[int, int, np.ndarray]


def substitute_pairs(
    coefficients: Array, n: int, order: int, mixers: list[Mixer], steps: Array
) -> Array:
    """Apply ``mixers[k]`` for each k in ``steps``, which may be traced. The index -1 does nothing.

    The coefficients are complex, with axes (monomial, column).
    """
    mixers = [*mixers, (0, 1, np.eye(2))]
    powers = exponents_up_to(n, order)
    weights = np.array([_symmetric_powers(matrix, order) for _, _, matrix in mixers])
    chains = np.array([_chains(powers, i, j, order) for i, j, _ in mixers], np.int32)

    def substitute(old: Array, k: Array) -> tuple[Array, None]:
        first, following, place = take(chains, k)

        def add(carry: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], None]:
            new, source = carry
            new += take(weight, place)[:, None] * take(old, source)
            return (new, take(following, source)), None

        return jax.lax.scan(add, (jnp.zeros_like(old), first), take(weights, k))[0][0], None

    return jax.lax.scan(substitute, coefficients, steps % len(mixers))[0]


def _chains(powers: np.ndarray, i: int, j: int, order: int) -> list[np.ndarray]:
    """The monomials that mix differ only in how x_i and x_j share their total power t.

    Gives the rank of the one with no x_i, of the one with one x_i more, and the place of (t, b)
    in a row of `_symmetric_powers`.
    """
    transfer = (np.arange(powers.shape[1]) == i).astype(np.int16)
    transfer[j] = -1
    first = powers - np.outer(powers[:, i], transfer)
    following = powers + np.outer(powers[:, j] > 0, transfer)
    return [rank(first), rank(following), first[:, j] * (order + 1) + powers[:, i]]


def _symmetric_powers(mixer: np.ndarray, order: int) -> np.ndarray:
    """Entry [a, (t, b)]: the coefficient of x^b y^(t-b) in X^a Y^(t-a), (X, Y) = mixer @ (x, y)."""
    table = np.zeros((order + 1,) * 3, complex)
    table[0, 0, 0] = 1
    for t in range(1, order + 1):
        for a in range(t + 1):
            row, lower = (mixer[0], a - 1) if a else (mixer[1], 0)
            table[a, t, : t + 1] = np.convolve(table[lower, t - 1, :t], row[::-1])
    return table.reshape(order + 1, -1)
