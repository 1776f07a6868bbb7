"""Homogeneous polynomials on the Leja grid, where a Poisson bracket is a pointwise product."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.polynomial.grid import grid_points
from pbnf_jax.polynomial.lines import Lines, leading
from pbnf_jax.polynomial.monomials import exponents
from pbnf_jax.polynomial.nodes import newton_basis


class Forms:
    """Operations on complex homogeneous polynomials in ``n`` variables, of degree ≤ ``order``.

    A form is one flat array of Newton coefficients, padded with zeros. So its degree can be a
    traced number, one compiled kernel serves all degrees, and a form of lower degree moves to a
    smaller ``Forms`` by dropping its tail.
    """

    def __init__(self, n: int, order: int) -> None:
        self.n, self.order = n, order
        self.points = grid_points(n, order)
        self._degrees = order - exponents(n, order)[:, 0]
        self._lines = Lines(n - 1, order, real=False)
        basis = newton_basis(order, real=False)
        self._blocks = self._lines.blocks(
            leading(basis.from_values),
            leading(basis.to_monomials),
            leading(basis.from_monomials),
            leading(basis.to_values),
            lambda k: basis.to_values[:k, :k] @ basis.derivative[:k, :k],
        )

    def _sweep(self, x: Array, operation: int) -> Array:
        return self._lines.sweep(x, self._blocks, [operation] * (self.n - 1))

    def from_values(self, values: Array, degree: Array | int) -> Array:
        """The form of this degree that takes these values at ``points``."""
        return jnp.where(self._degrees <= degree, self._sweep(values, 0), 0)

    def to_monomials(self, form: Array) -> Array:
        """Coefficients in the order of ``exponents(n, degree)``, padded with zeros."""
        return self._sweep(form, 1)

    def from_monomials(self, coefficients: Array) -> Array:
        """The inverse of `to_monomials`."""
        return self._sweep(coefficients, 2)

    def gradient(self, form: Array, degree: Array | int) -> Array:
        """The gradient's values at ``points``, with axes (variable, point)."""
        # Row 0 evaluates the form; row i differentiates along axis i - 1 and then evaluates.
        steps = np.full((self.n, self.n - 1), 3, np.int32)
        steps[1:, 0] = 4
        starts = np.maximum(np.arange(self.n, dtype=np.int32) - 1, 0)
        rows = jax.lax.map(lambda row: self._lines.sweep(form, self._blocks, *row), (steps, starts))
        # The first variable is 1 at every point; Euler's identity gives its derivative.
        return rows.at[0].set(degree * rows[0] - (rows[1:] * self.points.T[1:]).sum(axis=0))


@functools.lru_cache(maxsize=16)
def forms(n: int, order: int) -> Forms:
    """The shared ``Forms`` of this size."""
    return Forms(n, order)


def bracket(first: Array, second: Array, structure: Array) -> Array:
    """The values of {f, g} from the two gradients, for z = (x, y) and {x_k, y_k} = structure[k]."""
    d = len(structure)
    terms = (structure[k] * (first[k] * second[d + k] - first[d + k] * second[k]) for k in range(d))
    return functools.reduce(jnp.add, terms)
