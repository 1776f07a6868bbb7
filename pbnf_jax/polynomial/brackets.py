"""Sums of Poisson brackets of homogeneous polynomials, from their monomial coefficients.

Every monomial of one form's gradient meets every monomial of the other's. For a tile of such
pairs, the sum over the variables is one matrix product, which is then added to the monomials that
the pairs make. All tiles have one shape, so one loop serves every degree.

A tile is a trilinear form in three ports: the two gradients, and the sums. Any two of them give the
third by the same loop, and so the brackets and their transposes are one primitive.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from pbnf_jax.polynomial.monomials import (
    count,
    count_up_to,
    exponents_up_to,
    factors_up_to,
    rank_by_tail,
    rank_of_factors,
)
from pbnf_jax.polynomial.tables import add_at, constant, real_product, rows_from, take

FIRST, SECOND, SUMS = range(3)
_LARGEST_TILE = 20_000  # pairs, whose products must stay in the cache


class Bracket(NamedTuple):
    """The part of {f, g} in which one form has the low degree and the other the high one.

    Both ways round make the same monomials, so they are added before they are filed. f and g are
    rows of the table, and ``target`` is a row of the sums.
    """

    f: int
    g: int
    low: int
    high: int
    target: int


@dataclasses.dataclass(frozen=True)
class Brackets:
    """A plan for sums of brackets, in steps.

    Attributes:
        n: the number of variables z = (x, y).
        steps: the brackets of each step. Those of one step have one degree.
        table_shape: (row, packed monomial), of the table that holds the forms.
        sums_shape: (row, monomial of the step's degree), of a step's result.
    """

    n: int
    steps: tuple[tuple[Bracket, ...], ...]
    table_shape: tuple[int, int]
    sums_shape: tuple[int, int]

    def __call__(self, first: Array, second: Array, structure: Array, step: Any) -> Array:
        """The sums of one step, for {x_k, y_k} = structure[k], which carries no derivative.

        Each bracket takes one form from either table. So pass one table twice, or pass it with
        its change both ways round, for the change of the sums.
        """
        operands = first.ravel(), second.ravel(), jax.lax.stop_gradient(structure), step
        return _port_p.bind(*operands, plan=self, port=SUMS).reshape(self.sums_shape)

    def size(self, port: int) -> int:
        return math.prod(self.sums_shape if port == SUMS else self.table_shape)


def derivatives(form: Array, degree: Any, n: int, order: int) -> Array:
    """The partial derivatives of a form of degree up to ``order``, with axes (variable, monomial).

    The form and its derivatives are padded with zeros, to the sizes for ``order``.
    """
    # A row omits the power of the first variable, which is the degree less the others.
    rest, raised = exponents_up_to(n - 1, order - 1), _raised(n - 1, order - 1)
    first = (degree - rest.sum(axis=1)) * form[: len(rest)]
    return jnp.concatenate([first[None], constant(rest.T + 1) * take(form, constant(raised.T))])


def _raised(n: int, order: int) -> np.ndarray:
    """The rank of each monomial times each variable, with axes (monomial, variable)."""
    factors = factors_up_to(n, order)
    products = (np.pad(factors, ((0, 0), (0, 1)), constant_values=v + 1) for v in range(n))
    return np.column_stack([rank_of_factors(product, n) for product in products])


class _Tiles:
    """The tiles of a plan, and the tables with which they find their monomials."""

    def __init__(self, plan: Brackets) -> None:
        n, every = plan.n, list(itertools.chain(*plan.steps))
        sides = np.array([[count(n, b.low - 1), count(n, b.high - 1)] for b in every])
        self.shape = _tile_shape(sides, n)
        steps = [np.concatenate([self._cut(plan, b) for b in step]) for step in plan.steps]
        self.tiles = np.concatenate(steps).astype(np.int32)
        self.starts = np.cumsum([0, *map(len, steps)], dtype=np.int32)

        # Row β of a gradient is (β_v + 1) times the form's coefficient of β + e_v.
        top = max(b.high for b in every) - 1
        powers = exponents_up_to(n, top)
        codes = _rank_of_products(powers, max(b.low for b in every) - 1)
        spare = (0, max(self.shape)), (0, 0)
        self.rows = [np.pad(table, spare) for table in (_raised(n, top), powers + 1, *codes)]

    def _cut(self, plan: Brackets, bracket: Bracket) -> np.ndarray:
        """Rows (copies, the places of target, f and g, then each side's first and end row)."""
        sides = []
        for degree, length in zip((bracket.low, bracket.high), self.shape, strict=True):
            start, end = (count_up_to(plan.n, degree - k) for k in (2, 1))
            sides.append([(first, end) for first in range(start, end, length)])
        width, copies = plan.table_shape[1], 1 + (bracket.low == bracket.high)
        head = copies, bracket.target * plan.sums_shape[1], bracket.f * width, bracket.g * width
        return np.array([(*head, *low, *high) for high in sides[1] for low in sides[0]])


def _tile_shape(sides: np.ndarray, n: int) -> tuple[int, int]:
    """The shape with the least work, for brackets whose gradients have these numbers of rows."""

    def work(shape: tuple[int, int]) -> float:
        tiles = np.ceil(sides / shape).prod(axis=1).sum()
        return tiles * (600 + math.prod(shape) + n * sum(shape))  # in the time of one pair

    lengths = {-(-size // parts) for size in np.unique(sides).tolist() for parts in range(1, 9)}
    choices = sorted({min(length, 512) for length in lengths | {64, 128, 256}})
    return min(((a, b) for a in choices for b in choices if a * b <= _LARGEST_TILE), key=work)


def _rank_of_products(powers: np.ndarray, low: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows with u[α] · v[β] = rank(α + β) within its degree, for α of degree up to ``low``.

    The rank is Σ_k T_k(a_k + b_k), where a_k and b_k are the degrees in the last k variables.
    Newton's forward differences split each term: T(a + b) = Σ_i C(a, i) Δⁱ T(b).
    """
    n, tails = powers.shape[1], np.cumsum(powers[:, :0:-1], axis=1)
    tables, lows = rank_by_tail(n - 1, tails.max() + low), tails[: count_up_to(n, low)]
    u, v = [np.ones(len(lows))], [tables[np.arange(n - 1), tails].sum(axis=1)]
    for k, table in enumerate(tables):
        for i in range(1, min(k + 1, low) + 1):
            u.append(np.array([math.comb(a, i) for a in range(low + 1)])[lows[:, k]])
            v.append(np.diff(table, i)[tails[:, k]])
    return np.array(u, np.int32).T, np.array(v, np.int32).T


_tiles = functools.lru_cache(maxsize=8)(_Tiles)


def _port(a: Array, b: Array, structure: Array, step: Array, *, plan: Brackets, port: int) -> Array:
    """One port from the other two, in order. Any batch axes lead on all but the step."""
    if a.ndim > 1:
        one = functools.partial(_port, plan=plan, port=port)
        return jax.vmap(one, (0, 0, 0, None))(a, b, structure, step)
    layout, d = _tiles(plan), plan.n // 2
    tiles, raised, powers, *codes = map(constant, (layout.tiles, *layout.rows))
    given = dict(zip([p for p in range(3) if p != port], (a, b), strict=True))

    def side(port: int, places: Array, start: Array, end: Array) -> tuple[Array, Array, Array]:
        """Indices and weights with axes (form, variable, row), and codes, for two gradients."""
        length, tables = layout.shape[port], (raised, powers, codes[port])
        used = (start + np.arange(length, dtype=np.int32) < end)[None]
        parts = (jnp.where(used, rows_from(x, start, length).T, 0) for x in tables)
        index, weight, code = parts
        return places[:, None, None] + index[None], weight[None].astype(float), code.astype(float)

    def add_tile(k: Array, result: Array) -> Array:
        tile = take(tiles, k)
        copies, target, places = tile[0], tile[1], tile[2:4]
        i, u, left = side(FIRST, places, tile[4], tile[5])
        j, v, right = side(SECOND, places[::-1], tile[6], tile[7])
        # {f, g} = Σ structure_k (∂f/∂x_k ∂g/∂y_k − ∂f/∂y_k ∂g/∂x_k) = −{g, f}.
        signs = np.array([[1.0], [-1.0]]) * jnp.concatenate([-structure, structure])[None] / copies
        i, u = jnp.roll(i, d, axis=1), jnp.roll(u, d, axis=1) * signs[:, :, None]
        index, weights = (i, j, target + (left.T @ right).astype(np.int32)), (u, v, 1)
        x = {
            p: (take(given[p], index[p]) * weights[p]).reshape(-1, index[p].shape[-1])
            for p in given
        }
        if port == SUMS:
            values = real_product(x[FIRST].T, x[SECOND])
        else:
            values = real_product(x[1 - port], x[SUMS].T if port == FIRST else x[SUMS])
        values = weights[port] * values.reshape(index[port].shape)
        return add_at(result, index[port].ravel(), values.ravel())

    start, end = rows_from(layout.starts, step, 2)
    return jax.lax.fori_loop(start, end, add_tile, jnp.zeros(plan.size(port), complex))


def _shape(a: Any, *_: Any, plan: Brackets, port: int) -> Any:
    return a.update(shape=(*a.shape[:-1], plan.size(port)), weak_type=False)


def _transpose(cotangent: Any, a: Any, b: Any, *rest: Any, plan: Brackets, port: int) -> list[Any]:
    ports = dict(zip([p for p in range(3) if p != port], (a, b), strict=True))
    (wanted,) = (p for p, x in ports.items() if ad.is_undefined_primal(x))
    known = ports | {port: ad.instantiate_zeros(cotangent)}
    others = (known[p] for p in range(3) if p != wanted)
    result = _port_p.bind(*others, *rest, plan=plan, port=wanted)
    return [*(result if p == wanted else None for p in ports), None, None]


def _batch(operands: Sequence[Any], axes: Sequence[Any], **params: Any) -> tuple[Array, int]:
    pairs = list(zip(operands[:3], axes, strict=False))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    leading = (batching.bdim_at_front(x, axis, size) for x, axis in pairs)
    return _port_p.bind(*leading, operands[3], **params), 0


_port_p = Primitive("poisson_brackets")
_port_p.def_impl(jax.jit(_port, static_argnames=("plan", "port")))
_port_p.def_abstract_eval(_shape)
mlir.register_lowering(_port_p, mlir.lower_fun(_port, multiple_results=False))
ad.defjvp(
    _port_p,
    lambda change, _, *rest, **params: _port_p.bind(change, *rest, **params),
    lambda change, a, _, *rest, **params: _port_p.bind(a, change, *rest, **params),
    None,
    None,
)
ad.primitive_transposes[_port_p] = _transpose
batching.primitive_batchers[_port_p] = _batch
