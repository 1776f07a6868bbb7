"""Linear changes of variables that mix two variables at a time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.polynomial.lines import take
from pbnf_jax.polynomial.monomials import exponents_up_to, rank


def substitute_pairs(
    coefficients: Array, n: int, order: int, mixers: list[np.ndarray], steps: Array
) -> Array:
    """Replace (x_i, x_j) by ``mixers[k] @ (x_i, x_j)`` for each row (i, j, k) of ``steps``.

    The coefficients are complex, with axes (monomial, column). The steps may be traced.
    """
    powers = exponents_up_to(n, order).astype(np.int32)
    weights = np.array([_symmetric_powers(mixer, order) for mixer in mixers])

    def substitute(old: Array, step: Array) -> tuple[Array, None]:
        i, j, k = step
        first, second = take(powers.T, i), take(powers.T, j)
        transfer = (np.arange(n) == i).astype(np.int32) - (np.arange(n) == j)

        def add(new: Array, power: Array) -> tuple[Array, None]:
            # The source has this power of x_i. Where that is impossible, its weight is zero.
            moved = jnp.minimum(power, first + second) - first
            source = rank(powers + moved[:, None] * transfer[None], order)
            weight = jnp.asarray(weights)[k, first + second, first, power]
            return new + weight[:, None] * take(old, source), None

        return jax.lax.scan(add, jnp.zeros_like(old), np.arange(order + 1, dtype=np.int32))[0], None

    return jax.lax.scan(substitute, coefficients, steps)[0]


def _symmetric_powers(mixer: np.ndarray, order: int) -> np.ndarray:
    """Entry [t, b, a]: the coefficient of x^b y^(t-b) in X^a Y^(t-a), (X, Y) = mixer @ (x, y)."""
    table = np.zeros((order + 1,) * 3, complex)
    table[0, 0, 0] = 1
    for t in range(1, order + 1):
        for a in range(t + 1):
            row, lower = (mixer[0], a - 1) if a else (mixer[1], 0)
            table[t, : t + 1, a] = np.convolve(table[t - 1, :t, lower], row[::-1])
    return table
