"""Sums of Poisson or Moyal brackets of homogeneous polynomials, from their coefficients.

The term of Moyal's bracket with r derivatives, for {x_k, y_k} = s_k and odd r, is

    (iħ/2)^(r-1) Σ_{|a|+|b|=r} s^a (-s)^b / (a! b!) · ∂_x^a ∂_y^b f · ∂_y^a ∂_x^b g,

and r = 1 gives Poisson's. Every monomial of one form's derivatives meets every monomial of the
other's. For a tile of such pairs, the sum over (a, b) is one matrix product, which is then added to
the monomials that the pairs make. All tiles have one shape, so one loop serves every degree.

A tile is a trilinear form in three ports: the two forms, and the sums. Any two of them give the
third by the same loop, and so the brackets and their transposes are one primitive.
"""

import collections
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
    degrees_up_to,
    exponents,
    exponents_up_to,
    factors_up_to,
    rank,
    rank_by_tail,
    rank_of_factors,
)
from pbnf_jax.polynomial.tables import add_at, constant, rows_from, take

FIRST, SECOND, SUMS = range(3)
_LARGEST_TILE = 34_000  # pairs, whose products must stay in the cache


class Bracket(NamedTuple):
    """Add {f, g} to the sums from ``target`` on. f and g are where two forms start in the table."""

    f: int
    f_degree: int
    g: int
    g_degree: int
    target: int


@dataclasses.dataclass(frozen=True)
class Brackets:
    """A plan for sums of brackets, in steps.

    Attributes:
        n: the number of variables z = (x, y).
        steps: the brackets of each step.
        table_size: the length of the table of forms, with axes (real or imaginary, place).
        sums_size: the length of a step's result.
        derivatives: r, which picks the term of Moyal's bracket.
    """

    n: int
    steps: tuple[tuple[Bracket, ...], ...]
    table_size: int
    sums_size: int
    derivatives: int = 1

    def __call__(
        self, first: Array, second: Array, structure: Array, step: Any, share: Any = (0, 1)
    ) -> Array:
        """Re c + Im c for the coefficients c of one step's sums, which is half the work.

        For real functions that is all there is to know: see `fold`.

        Each bracket takes its lower form from the first table. So pass one table twice, or pass it
        with its change both ways round, for the change of the sums. The ``structure`` s carries no
        derivative, and ħ is 1/|s₀|. A ``share`` is (k, of how many), and all shares add up.
        """
        r, structure = self.derivatives, jax.lax.stop_gradient(structure)
        size = jnp.abs(structure[0])
        factors = factors_up_to(self.n, r)[count_up_to(self.n, r - 1) :] - 1
        phases = take(jnp.concatenate([structure, -structure]) / size, factors).prod(axis=1)
        factorials = _repeats(factors).prod(axis=1, dtype=float)
        weights = size * phases * ((1 - 1j) * (-0.25) ** (r // 2) / factorials)
        (start, end), (k, count) = rows_from(_tiles(self).starts, step, 2), share
        span = start + (end - start) * jnp.array([k, k + 1], int) // count
        return _port_p.bind(first.ravel(), second.ravel(), weights, span, plan=self, port=SUMS)

    def size(self, port: int) -> int:
        return self.sums_size if port == SUMS else 2 * self.table_size


def derivatives(form: Array, degree: Any, n: int, order: int) -> Array:
    """The partial derivatives of a form of degree up to ``order``, with axes (variable, monomial).

    The form and its derivatives are padded with zeros, to the sizes for ``order``.
    """
    # A row omits the power of the first variable, which is the degree less the others.
    rest, (raised, powers) = exponents_up_to(n - 1, order - 1), _raised(n - 1, order - 1, 1)
    first = (degree - rest.sum(axis=1)) * form[: len(rest)]
    return jnp.concatenate([first[None], constant(powers.T) * take(form, constant(raised.T))])


def _raised(n: int, order: int, r: int) -> tuple[np.ndarray, np.ndarray]:
    """For each monomial β and each γ of degree r: the rank of β + γ, and (β + γ)!/β!.

    Row β of the derivative ∂^γ is the second times the coefficient that the first picks.
    """
    rows, powers = factors_up_to(n, order), exponents_up_to(n, order)
    columns = factors_up_to(n, r)[count_up_to(n, r - 1) :]
    products = np.empty((len(rows), len(columns), order + r), np.int16)
    products[..., :order], products[..., order:] = rows[:, None], columns[None]
    weights = (powers[:, columns - 1] + _repeats(columns)).prod(axis=-1, dtype=float)
    return rank_of_factors(products, n), weights


def _repeats(factors: np.ndarray) -> np.ndarray:
    """For each factor of each monomial, how often its variable has occurred up to there."""
    return np.tril(factors[:, :, None] == factors[:, None]).sum(axis=2, dtype=np.int16)


class _Tiles:
    """The tiles of a plan, and the tables with which they find their monomials.

    Attributes:
        sides: for the low form and the high one: `_raised` and `_rank_of_products`, by row.
    """

    def __init__(self, plan: Brackets) -> None:
        n, r, steps = plan.n, plan.derivatives, list(map(_in_twos, plan.steps))
        degrees = np.array([two[:2] for two in itertools.chain(*steps)]) - r
        self.shape = _tile_shape(np.vectorize(count)(n, degrees), count(n, r))
        cuts = [[tile for two in step for tile in self._cut(n, r, *two)] for step in steps]
        self.tiles = np.array(list(itertools.chain(*cuts)), np.int32)
        self.starts = np.cumsum([0, *map(len, cuts)], dtype=np.int32)

        low, high = degrees.max(axis=0).tolist()
        ranks, weights = _raised(n, high, r)
        below = np.array([count_up_to(n, k + r - 1) for k in range(high + 1)], np.int32)
        second = ranks - below[degrees_up_to(n, high), None], weights
        partners = rank(np.roll(exponents(n, r), n // 2, axis=1)) - count_up_to(n, r - 1)
        first = [table[: count_up_to(n, low), partners] for table in second]
        codes = _rank_of_products(exponents_up_to(n, high), low)
        self.sides = [
            [np.pad(table, ((0, length), (0, 0))) for table in (*tables, code)]
            for tables, code, length in zip((first, second), codes, self.shape, strict=True)
        ]

    def _cut(self, n: int, r: int, low: int, high: int, *rest: int) -> list[tuple[int, ...]]:
        """Rows with each side's first and end row, and then the rest of `_in_twos`."""
        sides = []
        for degree, length in zip((low - r, high - r), self.shape, strict=True):
            start, end = count_up_to(n, degree - 1), count_up_to(n, degree)
            sides.append([(first, end) for first in range(start, end, length)])
        return [(*first, *second, *rest) for second in sides[1] for first in sides[0]]


def _in_twos(brackets: Sequence[Bracket]) -> list[tuple[int, ...]]:
    """Brackets that make the same monomials are added, two at a time, before they are filed.

    A row has the low and the high degree, the target, and for each of the two its sign and the
    places of its low and high form.
    """
    alike = collections.defaultdict(list)
    for f, a, g, b, target in brackets:
        alike[min(a, b), max(a, b), target].append((-1, f, g) if a <= b else (1, g, f))
    return [
        (*key, *first, *(second or (0, *first[1:])))
        for key, group in alike.items()
        for first, second in itertools.zip_longest(group[::2], group[1::2])
    ]


def _tile_shape(sizes: np.ndarray, depth: int) -> tuple[int, int]:
    """The shape with the least work, for brackets whose derivatives have these numbers of rows."""

    def work(shape: tuple[int, int]) -> float:
        tiles = np.ceil(sizes / shape).prod(axis=1).sum()
        return tiles * (3000 + math.prod(shape) + 4 * depth * sum(shape))  # in the time of one pair

    lengths = {-(-size // parts) for size in np.unique(sizes).tolist() for parts in range(1, 9)}
    choices = sorted({min(length, 1024) for length in lengths | {64, 128, 256, 512}})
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


def _port(a: Array, b: Array, weights: Array, span: Array, *, plan: Brackets, port: int) -> Array:
    """One port from the other two, over a span of tiles. Any batch axes lead on all but that."""
    if a.ndim > 1:
        one = functools.partial(_port, plan=plan, port=port)
        return jax.vmap(one, (0, 0, 0, None))(a, b, weights, span)
    layout = _tiles(plan)
    tiles, lows = constant(layout.tiles), list(map(constant, layout.sides[FIRST]))
    highs = [constant(np.ascontiguousarray(table.T)) for table in layout.sides[SECOND]]
    given = dict(zip([p for p in range(3) if p != port], (a, b), strict=True))
    shapes = (layout.shape[0], -1), (-1, layout.shape[1]), layout.shape
    turns = jnp.array([[weights.real, -weights.imag], [-weights.imag, -weights.real]])

    def window(tables: list[Array], axis: int, start: Array, end: Array) -> list[Array]:
        used = start + np.arange(layout.shape[axis], dtype=np.int32) < end
        parts = (rows_from(table, start, len(used), axis) for table in tables)
        return [jnp.where(jnp.expand_dims(used, 1 - axis), part, 0) for part in parts]

    def add_tile(k: Array, result: Array) -> Array:
        """The low side has the axes (row, plane, form, derivative), and the high its row last."""
        rows, (target,), both = jnp.split(take(tiles, k), [4, 5])
        signs, *places = both.reshape(2, 3).T
        i, u, left = window(lows, 0, *rows[:2])
        j, v, right = window(highs, 1, *rows[2:])
        planes = np.array([[0], [plan.table_size]], np.int32)
        index = (
            i[:, None, None] + (places[0][None] + planes)[None, :, :, None],
            j[None, None] + (places[1][None] + planes)[:, :, None, None],
            target + (left.astype(float) @ right.astype(float)).astype(np.int32),
        )
        u = u[None, :, None, None] * (turns[:, :, None] * signs[None, None, :, None])[:, None]

        def weigh(port: int, x: Array) -> Array:
            """On the low side, the conjugate of a complex product, which is its own transpose."""
            if port == FIRST:
                return u[0] * x[:, :1] + u[1] * x[:, 1:]
            return x * v[None, None] if port == SECOND else x

        x = {p: weigh(p, take(given[p], index[p])).reshape(shapes[p]) for p in given}
        if port == SUMS:
            values = x[FIRST] @ x[SECOND]
        else:
            values = x[SUMS] @ x[SECOND].T if port == FIRST else x[FIRST].T @ x[SUMS]
        values = weigh(port, values.reshape(index[port].shape))
        return add_at(result, index[port].ravel(), values.ravel())

    return jax.lax.fori_loop(span[0], span[1], add_tile, jnp.zeros(plan.size(port)))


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


_port_p = Primitive("brackets")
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
