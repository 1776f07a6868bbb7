"""The table of monomials x^a y^b, and its two layouts: packed, and one row for each degree."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.staging import Effort
from pbnf_jax.checks.status import array_module
from pbnf_jax.equilibrium.modes import conjugates
from pbnf_jax.polynomial.lines import take
from pbnf_jax.polynomial.monomials import count, count_up_to, exponents_up_to, rank


class Terms:
    """The monomials in ``d`` degrees of freedom up to an order.

    Attributes:
        powers: the rows (a, b).
        vectors: the rows m = a - b. The linear flow multiplies a monomial by exp(t m·λ).
        degrees: |a| + |b|.
    """

    def __init__(self, d: int, order: int) -> None:
        self.d, self.n, self.order = d, 2 * d, order
        self.powers = exponents_up_to(2 * d, order)
        self.vectors = self.powers[:, :d] - self.powers[:, d:]
        self.degrees = self.powers.sum(axis=1)

    def to_rows(self, packed: Array) -> Array:
        """Axes (degree - 3, monomial), padded with zeros, for the degrees from 3 up."""
        width = count(self.n, self.order)
        starts = [count_up_to(self.n, k - 1) for k in range(3, self.order + 2)]
        index = np.array(starts[:-1], int)[:, None] + np.arange(width)
        index = np.where(index < np.array(starts[1:], int)[:, None], index, len(packed))
        return take(jnp.pad(packed, (0, 1)), index.astype(np.int32))

    def from_rows(self, rows: Array, lowest: int = 3) -> Array:
        """The packed coefficients of rows whose degrees start at ``lowest``."""
        parts = [row[: count(self.n, k)] for k, row in enumerate(rows, lowest)]
        return jnp.concatenate([jnp.zeros(count_up_to(self.n, lowest - 1), rows.dtype), *parts])

    def mirror(self, kinds: Array, rows: Any = slice(None)) -> Any:
        """The rank of each monomial's complex conjugate."""
        xp = array_module(kinds)
        powers = xp.asarray(self.powers[rows].astype(np.int32))[:, conjugates(kinds)]
        return rank(powers, None if xp is np else self.order)


def fold(coefficients: Array) -> Array:
    """Hold a real function's complex coefficients in half the memory.

    Conjugate monomials have conjugate coefficients, so Re c + Im c for both determines them.
    """
    return coefficients.real + coefficients.imag


def unfold(folded: Any, mirrored: Any) -> Any:
    """The inverse of `fold`, from the entries of some monomials and of their conjugates."""
    return (folded + mirrored) / 2 + 0.5j * (folded - mirrored)


def effort(n: int, order: int, quick: int = 5_000) -> Effort:
    """How much optimisation fifty runs at this size repay. None does, up to ``quick`` terms."""
    work = order * count(n, order)
    return Effort.BEST if work > 150_000 else Effort.OPTIMISED if work > quick else Effort.QUICK


@functools.lru_cache(maxsize=16)
def terms(d: int, order: int) -> Terms:
    """The shared ``Terms`` of this size."""
    return Terms(d, order)
