"""Homogeneous polynomials on the Leja grid, where a Poisson bracket is a pointwise product."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.polynomial.dense import interpolation_matrix, is_small, multiply
from pbnf_jax.polynomial.grid import grid_points
from pbnf_jax.polynomial.lines import Lines, from_planes, take, to_planes
from pbnf_jax.polynomial.monomials import count, exponents, rank
from pbnf_jax.polynomial.nodes import newton_basis


class Forms:
    """Operations on complex homogeneous polynomials in ``n`` variables, of degree ≤ ``order``.

    A form is one flat array, padded with zeros. So its degree can be a traced number, one
    compiled kernel serves all degrees, and a form of lower degree moves to a smaller space of
    the same class by dropping its tail. This class holds monomial coefficients, in the order of
    ``exponents(n, degree)``, and serves small grids.
    """

    def __init__(self, n: int, order: int) -> None:
        self.n, self.order = n, order
        self.points = grid_points(n, order)
        self._rest = exponents(n, order)[:, 1:].astype(np.int32)

    def from_values(self, values: Array, degree: Array | int) -> Array:
        """The form of this degree that takes these values at ``points``."""
        return jnp.where(self._rest.sum(axis=1) <= degree, self._interpolate(values), 0)

    def _interpolate(self, values: Array) -> Array:
        return multiply(interpolation_matrix(self.n, self.order, False), values)

    def to_monomials(self, form: Array) -> Array:
        """A form's monomial coefficients."""
        return form

    def from_monomials(self, coefficients: Array) -> Array:
        """The forms with these coefficients, with axes (form, monomial)."""
        return coefficients

    def gradient(self, form: Array, degree: Array | int) -> Array:
        """The values of the gradient, with axes (variable, point), for a degree below the order."""
        size = count(self.n, max(self.order - 2, 0))
        table = np.prod(self.points[:, None, 1:] ** self._rest[:size], axis=-1)
        return multiply(table, self.derivatives(form, degree, size))

    def derivatives(self, coefficients: Array, degree: Array | int, size: int) -> Array:
        """The first ``size`` monomial coefficients of each partial derivative, from the form's."""
        # A row omits the power of the first variable, which is the degree less the others.
        rest = self._rest[:size]
        raised = np.array([rank(rest + step) for step in np.eye(self.n - 1, dtype=np.int32)])
        first = (degree - rest.sum(axis=1)) * coefficients[:size]
        return jnp.concatenate([first[None], (rest.T + 1) * take(coefficients, raised)])


class SweptForms(Forms):
    """`Forms` for a large grid, held as Newton coefficients and transformed along lines."""

    def __init__(self, n: int, order: int) -> None:
        super().__init__(n, order)
        self._lines, self._basis = Lines(n - 1, order, real=False), newton_basis(order, real=False)

    def _sweep(self, x: Array, matrix: np.ndarray) -> Array:
        return from_planes(
            self._lines.sweep(to_planes(x), (self._lines.blocks(matrix), self.n - 1))
        )

    def _interpolate(self, values: Array) -> Array:
        return self._sweep(values, self._basis.from_values)

    def to_monomials(self, form: Array) -> Array:
        return self._sweep(form, self._basis.to_monomials)

    def from_monomials(self, coefficients: Array) -> Array:
        return jax.lax.map(lambda row: self._sweep(row, self._basis.from_monomials), coefficients)

    def gradient(self, form: Array, degree: Array | int) -> Array:
        planes, evaluate = to_planes(form), self._lines.blocks(self._basis.to_values)
        first = np.array(
            [evaluate, self._lines.blocks(self._basis.to_values, self._basis.derivative)]
        )

        def row(i: Array) -> Array:
            """Row 0 evaluates the form; row i differentiates along axis i - 1 first."""
            runs = (take(first, jnp.minimum(i, 1)), 1), (evaluate, self.n - 2)
            return self._lines.sweep(planes, *runs, start=jnp.maximum(i - 1, 0))

        rows = from_planes(jax.lax.map(row, np.arange(self.n, dtype=np.int32)))
        # The first variable is 1 at every point; Euler's identity gives its derivative.
        others = (rows[i] * self.points[:, i] for i in range(1, self.n))
        return rows.at[0].set(degree * rows[0] - functools.reduce(jnp.add, others))


@functools.lru_cache(maxsize=16)
def forms(n: int, order: int, swept: bool = False) -> Forms:
    """The shared space of this size, of the class that suits it unless ``swept`` is asked for."""
    return SweptForms(n, order) if swept or not is_small(n, order) else Forms(n, order)


def bracket(first: Array, second: Array, structure: Array) -> Array:
    """The values of {f, g} from the two gradients, for z = (x, y) and {x_k, y_k} = structure[k]."""
    d = len(structure)
    f, g = jnp.unstack(first, axis=-2), jnp.unstack(second, axis=-2)
    terms = (structure[k] * (f[k] * g[d + k] - f[d + k] * g[k]) for k in range(d))
    return functools.reduce(jnp.add, terms)
