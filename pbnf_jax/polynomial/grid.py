"""Recovery of a polynomial from the values of its homogeneous parts along directions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.polynomial.lines import Lines, leading, take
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
        self.n, self.order = n, order
        self.points = grid_points(n, order, real)
        # All degrees are swept at once, each on the points it needs. They are told apart by an
        # idle axis that holds order - degree.
        self._lines = Lines(n - 1, order, real, idle=1)
        basis = newton_basis(order, real)
        self._blocks = self._lines.blocks(leading(basis.from_values), leading(basis.to_monomials))
        cells = exponents_up_to(n, order)
        self._cells = (order - cells[:, 0].astype(int)) * len(self.points) + rank(cells[:, 1:])
        self._packed = rank(np.column_stack([order - cells.sum(axis=1), cells[:, 1:]]))

    def coefficients(self, values: Array) -> Array:
        """The packed coefficients of the parts that take ``values``, with axes (degree, point)."""
        steps = [0] * (self.n - 1) + [1] * (self.n - 1)
        swept = self._lines.sweep(take(values.ravel(), self._cells), self._blocks, steps)
        return take(swept, self._packed)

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
