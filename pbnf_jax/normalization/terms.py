"""The table of monomials x^a y^b, and its two layouts: packed, and one row for each degree."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import array_module, is_concrete
from pbnf_jax.compilation.stage import Effort
from pbnf_jax.equilibrium.modes import conjugates
from pbnf_jax.polynomial.monomials import (
    count,
    count_up_to,
    degrees_up_to,
    factors_up_to,
    rank_of_factors,
    total_weights,
)
from pbnf_jax.polynomial.tables import constant, take


class Terms:
    """The monomials in ``d`` degrees of freedom up to an order.

    Attributes:
        vectors: the rows m = a - b. The linear flow multiplies a monomial by exp(t m·λ).
        degrees: |a| + |b|.
    """

    def __init__(self, d: int, order: int) -> None:
        self.d, self.n, self.order = d, 2 * d, order
        units = np.eye(d, dtype=np.int16)
        self.vectors = total_weights(factors_up_to(2 * d, order), np.vstack([units, -units]))
        self.degrees = degrees_up_to(2 * d, order)

    def powers(self, rows: Any) -> np.ndarray:
        """The rows (a, b) of some monomials."""
        return total_weights(factors_up_to(self.n, self.order)[rows], np.eye(self.n, dtype=int))

    def weigh(self, weights: Any) -> Any:
        """(a, b) · weights for every monomial."""
        factors = factors_up_to(self.n, self.order)
        if is_concrete(weights):
            return total_weights(factors, np.asarray(weights))
        return take(jnp.pad(weights, (1, 0)), constant(factors.T)).sum(axis=0)

    def along(self, rates: Array, sizes: bool = False) -> Array:
        """m · rates for every monomial, or with ``sizes``, Σ |m_k| rates_k."""
        vectors = constant(self.vectors.T)
        return ((jnp.abs(vectors) if sizes else vectors) * rates[:, None]).sum(axis=0)

    def to_rows(self, *parts: Array, lowest: int = 3) -> Array:
        """Axes (step, monomial), padded with zeros, for order - 2 degrees from the lowest up.

        Part m of a symbol, which goes with ħ^2m, adds its form whose degree is 4m lower.
        """
        forms = []
        for m, packed in enumerate(parts):
            degrees = range(lowest - 1 - 4 * m, lowest + self.order - 2 - 4 * m)
            forms.append(jnp.split(packed, [count_up_to(self.n, k) for k in degrees])[1:-1])
        if not (rows := list(map(jnp.concatenate, zip(*forms, strict=True)))):
            return jnp.zeros((0, count(self.n, lowest - 1)), parts[0].dtype)
        return jnp.stack([jnp.pad(row, (0, len(rows[-1]) - len(row))) for row in rows])

    def from_rows(self, rows: Array, part: int = 0, lowest: int = 3) -> Array:
        """The packed coefficients of one part of such rows."""
        forms = [jnp.zeros(count_up_to(self.n, lowest - 1 - 4 * part), rows.dtype)]
        for k, row in enumerate(rows, lowest):
            *earlier, size = (count(self.n, k - 4 * m) for m in range(part + 1))
            forms.append(row[sum(earlier) :][:size])
        return jnp.concatenate(forms)

    def mirror(self, kinds: Any, rows: Any = slice(None)) -> Any:
        """The rank of each monomial's complex conjugate."""
        factors = factors_up_to(self.n, self.order)[rows]
        names = array_module(kinds).pad(conjugates(kinds) + 1, (1, 0)).astype(np.int16)
        renamed = names[factors] if is_concrete(kinds) else take(names, constant(factors.T)).T
        return rank_of_factors(renamed, self.n)

    def to_mirror(self, kinds: Array) -> Array:
        """How many places further on each monomial's complex conjugate stands."""
        return self.mirror(kinds) - jnp.arange(len(self.degrees), dtype=np.int32)


def fold(coefficients: Array) -> Array:
    """Hold a real function's complex coefficients in half the memory.

    Conjugate monomials have conjugate coefficients, so Re c + Im c for both determines them.
    """
    return coefficients.real + coefficients.imag


def unfold(folded: Any, mirrored: Any) -> Any:
    """The inverse of `fold`, from the entries of some monomials and of their conjugates."""
    return (folded + mirrored) / 2 + 0.5j * (folded - mirrored)


def part_sizes(n: int, order: int) -> list[int]:
    """The number of monomials that go with each power of ħ², which counts as degree 4."""
    return [count_up_to(n, degree) for degree in range(order, -1, -4)]


def effort(n: int, order: int, quick: int = 5_000) -> Effort:
    """How much optimisation fifty runs at this size repay. None does, up to ``quick`` terms."""
    work = order * count(n, order)
    return Effort.BEST if work > 150_000 else Effort.OPTIMISED if work > quick else Effort.QUICK


@functools.lru_cache(maxsize=16)
def terms(d: int, order: int) -> Terms:
    """The shared ``Terms`` of this size."""
    return Terms(d, order)
