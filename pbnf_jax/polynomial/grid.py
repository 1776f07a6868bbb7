"""Recovery of a polynomial from the values of its homogeneous parts along directions.

The monomial x^α of a form goes with the point (1, ξ_α₂, ..., ξ_αₙ), where the ξ are Leja nodes.
Along each variable but the first, divided differences give Newton's coefficients, and Horner's
rule turns those into monomial ones. The first node is zero, so neither step changes an entry
along a variable that its monomial lacks. Pass r therefore treats every entry along its own r-th
variable, and however many variables there are, ``order`` passes suffice.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.polynomial.monomials import count, factors_up_to, rank_of_factors
from pbnf_jax.polynomial.tables import constant, take


class Grid:
    """Directions in ``n`` variables that determine a Taylor polynomial of this order.

    Real directions are four times cheaper than complex ones and as accurate up to order 8.

    Attributes:
        labels: a row for each direction, which `points` turns into its components. Those for a
            lower degree come first.
    """

    def __init__(self, n: int, order: int, real: bool) -> None:
        self.n, self.order, self.real = n, order, real
        self.nodes = _leja_nodes(order + 1, real)
        self.labels = factors_up_to(n - 1, order)

    def points(self, labels: Any) -> Array:
        """The directions with these labels, with axes (direction, variable)."""
        powers = (labels[:, None, :] == np.arange(1, self.n)[None, :, None]).sum(axis=-1)
        return jnp.pad(take(self.nodes, powers), ((0, 0), (1, 0)), constant_values=1)

    def after(self, extra: Any) -> Callable[[Array], Array]:
        """From numbers to directions: first some extra ones, and then the grid's."""
        labels, first = constant(self.labels), len(extra)

        def directions(numbers: Array) -> Array:
            points = self.points(take(labels, jnp.maximum(numbers - first, 0)))
            others = take(extra, jnp.minimum(numbers, first - 1))
            return jnp.where(numbers[:, None] < first, others, points)

        return directions

    def coefficients(self, values: Array) -> Array:
        """The packed coefficients of the parts that take ``values``, with axes (degree, point)."""
        packed = jnp.concatenate([values[k, : count(self.n, k)] for k in range(self.order + 1)])
        passes = min(self.n - 1, self.order)
        if not passes:
            return packed
        powers, lower, higher = map(constant, self._lines)
        nodes, index = self.nodes, np.arange(self.order + 1)
        behind = index[None] - index[:, None]
        gaps = np.where(behind >= 0, nodes[None] - nodes[np.maximum(behind, 0)], 1)
        slopes = 1 / np.where(gaps == 0, 1, gaps)
        # The r-th variable of a monomial has a power of at most order - r.
        steps = [(r, k) for r in range(passes) for k in range(1, self.order - r + 1)]

        def divide(x: Array, step: Any) -> tuple[Array, None]:
            power, level = powers[step[0]], step[1]
            difference = (x - take(x, lower[step[0]])) * take(take(slopes, level), power)
            return jnp.where(power >= level, difference, x), None

        def expand(x: Array, step: Any) -> tuple[Array, None]:
            following, level = higher[step[0]], step[1]
            moved = x - take(nodes, level) * take(x, following)
            return jnp.where((powers[step[0]] >= level) & (following > 0), moved, x), None

        packed, _ = jax.lax.scan(divide, packed, np.array(steps))
        steps = [(r, k) for r, k in reversed(steps) if k < self.order - r]
        return jax.lax.scan(expand, packed, np.array(steps))[0] if steps else packed

    @functools.cached_property
    def _lines(self) -> tuple[np.ndarray, ...]:
        """For each pass and entry: its variable's power, and its neighbours along that variable.

        They trade one factor of it with the first variable. Zero stands for no neighbour.
        """
        factors = factors_up_to(self.n, self.order)
        opens = (np.diff(factors, axis=1, prepend=np.int16(0)) > 0) & (factors > 1)
        places, rows = np.cumsum(opens, axis=1, dtype=np.int16), np.arange(len(factors))
        first = (factors == 1).argmax(axis=1)
        tables = []
        for r in range(1, min(self.n - 1, self.order) + 1):
            power, column = (places == r).sum(axis=1, dtype=np.int16), (places == r).argmax(axis=1)
            lower, higher = factors.copy(), factors.copy()
            lower[rows, column], higher[rows, first] = 1, factors[rows, column]
            lower, higher = (rank_of_factors(each, self.n) for each in (lower, higher))
            tables.append((power, lower, np.where(factors[rows, first] == 1, higher, 0)))
        return tuple(map(np.stack, zip(*tables, strict=True)))


@functools.lru_cache(maxsize=8)
def grid(n: int, order: int, real: bool = False) -> Grid:
    """The shared ``Grid`` of this size."""
    return Grid(n, order, real)


def _leja_nodes(size: int, real: bool) -> np.ndarray:
    """Zero, then points of [-1, 1] or of the unit circle, each far from those before it.

    With zero first, a coefficient is recovered from points on which the variables that it does
    not contain vanish, so it is spared their rounding errors.
    """
    circle = np.exp(2j * np.pi * np.arange(4096) / 4096)
    candidates = np.round(circle.real if real else circle, 15)
    nodes = np.zeros(size, candidates.dtype)
    product = np.abs(candidates)
    for k in range(1, size):
        nodes[k] = candidates[np.argmax(product >= product.max() * (1 - 1e-9))]
        product = product * np.abs(candidates - nodes[k])
        product /= product.max()
    return nodes
