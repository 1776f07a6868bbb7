"""Homogeneous polynomials held as values on the grid, where a Poisson bracket is pointwise."""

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

    A form is one flat array whatever its degree: of values at ``points``, of monomial
    coefficients, or of Newton coefficients, which lie between the two. So the degree can be a
    traced number, and one compiled kernel serves all degrees.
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

    def _sweep(self, x: Array, *operations: int) -> Array:
        steps = [operation for operation in operations for _ in range(self.n - 1)]
        return self._lines.sweep(x, self._blocks, steps)

    def _truncate(self, x: Array, degree: Array | int) -> Array:
        return jnp.where(self._degrees <= degree, x, 0)

    def coefficients(self, values: Array, degree: Array | int) -> Array:
        """Monomial coefficients in the order of ``exponents(n, degree)``, padded with zeros."""
        return self._sweep(self._truncate(self._sweep(values, 0), degree), 1)

    def values(self, coefficients: Array) -> Array:
        """The values of the form with these monomial coefficients."""
        return self._sweep(coefficients, 2, 3)

    def gradient(self, values: Array, degree: Array | int) -> Array:
        """The values of the gradient, with axes (variable, point)."""
        newton = self._truncate(self._sweep(values, 0), degree)
        steps = [4] + [3] * (self.n - 2)
        rest = jax.lax.map(
            lambda axis: self._lines.sweep(newton, self._blocks, steps, axis),
            np.arange(self.n - 1, dtype=np.int32),
        )
        # The first variable is 1 at every point; Euler's identity gives its derivative.
        first = degree * values - (rest * self.points.T[1:]).sum(axis=0)
        return jnp.concatenate([first[None], rest])


@functools.lru_cache(maxsize=16)
def forms(n: int, order: int) -> Forms:
    """The shared ``Forms`` of this size."""
    return Forms(n, order)


def vector_field(gradient: Array, structure: Array) -> Array:
    """The field X of a function g, such that {f, g} = Σ_i X[i] ∂f/∂z_i at each point.

    The variables are z = (x, y) with {x_k, y_k} = structure[k].
    """
    by_x, by_y = jnp.split(gradient, 2)
    return jnp.concatenate([structure[:, None] * by_y, -structure[:, None] * by_x])
