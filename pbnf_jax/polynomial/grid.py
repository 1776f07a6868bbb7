"""Recovery of a polynomial from the values of its homogeneous parts along directions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.polynomial.dense import interpolation_matrix, is_small, multiply
from pbnf_jax.polynomial.lines import Lines, from_planes, take, to_planes
from pbnf_jax.polynomial.monomials import exponents, exponents_up_to, rank
from pbnf_jax.polynomial.nodes import newton_basis
from pbnf_jax.polynomial.polynomial import Polynomial


def grid_points(n: int, order: int, real: bool = False) -> np.ndarray:
    """The points (1, ξ_α2, ..., ξ_αn), |α| ≤ order, that determine a form of that degree.

    The ξ are Leja nodes. The points for a lower degree come first.
    """
    points = newton_basis(order, real).nodes[exponents(n, order)]
    points[:, 0] = 1
    return points


class Grid:
    """Directions in ``n`` variables that determine a Taylor polynomial of this order.

    Real directions are four times cheaper than complex ones and as accurate up to order 8.
    """

    def __init__(self, n: int, order: int, real: bool) -> None:
        self.n, self.order, self.real = n, order, real
        self.points = grid_points(n, order, real)

    def coefficients(self, values: Array) -> Array:
        """The packed coefficients of the parts that take ``values``, with axes (degree, point)."""
        n, order = self.n, self.order
        if is_small(n, order):
            matrices = (interpolation_matrix(n, k, self.real) for k in range(order + 1))
            parts = [
                multiply(matrix, values[k, : len(matrix)]) for k, matrix in enumerate(matrices)
            ]
            return jnp.concatenate(parts)
        lines, runs, cells, packed = self._sweeps
        data = take(values.ravel(), cells)
        swept = lines.sweep(data if self.real else to_planes(data), *runs)
        return take(swept if self.real else from_planes(swept), packed)

    @functools.cached_property
    def _sweeps(self) -> tuple[Lines, list[tuple[np.ndarray, int]], np.ndarray, np.ndarray]:
        """All degrees are swept at once, told apart by an idle axis that holds order - degree."""
        n, order, basis = self.n, self.order, newton_basis(self.order, self.real)
        lines, cells = Lines(n - 1, order, self.real, idle=1), exponents_up_to(n, order)
        runs = [(lines.blocks(matrix), n - 1) for matrix in (basis.from_values, basis.to_monomials)]
        sources = (order - cells[:, 0].astype(int)) * len(self.points) + rank(cells[:, 1:])
        packed = rank(np.column_stack([order - cells.sum(axis=1), cells[:, 1:]]))
        return lines, runs, sources, packed

    def polynomial(self, values: Array) -> Polynomial:
        """The real polynomial whose parts take ``values``, with axes (degree, point, ...)."""
        shape = values.shape[2:]
        columns = jnp.reshape(values, (*values.shape[:2], -1))
        packed = jax.vmap(self.coefficients, 2, 1)(columns).real
        return Polynomial(packed.reshape(-1, *shape), self.n, self.order, shape)


@functools.lru_cache(maxsize=16)
def grid(n: int, order: int, real: bool = False) -> Grid:
    """The shared ``Grid`` of this size."""
    return Grid(n, order, real)
