"""The Lie series exp(L) f, L = {·, χ}, with the generator χ chosen degree by degree.

This is Hori's scheme: one generator χ = χ₁ + χ₂ + ..., where χ_s has degree s + 2. Horner's rule

    exp(L) f = u₁,    u_j = f + L u_{j+1} / j

is expanded in steps s, the degree above the leading term f₀:

    u_j[s] = f[s] + ({f₀, χ_s} + Σ_{0<i<s} {u_{j+1}[i], χ_{s-i}}) / j.

Of S steps, stage j needs only S + 1 - j. Arrays of coefficients have the axes (step, monomial).

With Moyal's bracket, ħ has degree 2. A step then has a part for each power ħ^(2m), whose degree
in the coordinates is 4m lower, and the parts stand side by side.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.normalization.terms import unfold
from pbnf_jax.polynomial.brackets import Bracket, Brackets
from pbnf_jax.polynomial.monomials import count, count_up_to
from pbnf_jax.polynomial.tables import take


class Choice(NamedTuple):
    """How each χ_s follows from the remainder R, the part of u₁[s] that is free of it.

    Where ``gain`` is not zero, χ_s gets gain · R, which cancels R. It also has the part ``fixed``,
    whose bracket with f₀ is ``kick``.
    """

    gain: Array
    fixed: Array
    kick: Array

    def terms(self, remainder: Array) -> tuple[Array, Array]:
        """χ_s and {f₀, χ_s}."""
        cancelled = jnp.where(self.gain == 0, 0, remainder)
        return self.fixed + self.gain * remainder, self.kick - cancelled


class Algebra(NamedTuple):
    """The coordinates, in which f and χ must be real functions.

    Attributes:
        structure: the brackets {x_k, y_k}, which carry no derivative.
        to_mirror: for each step and monomial, how far on in its row its conjugate stands.
    """

    structure: Array
    to_mirror: Array


class _Shape(NamedTuple):
    """The number of variables, the degree of f₀, and the numbers of steps and of their parts."""

    n: int
    degree: int
    last: int
    parts: int

    @property
    def in_row(self) -> np.ndarray:
        """Where each part starts in a step's row, and where the last ends."""
        return np.cumsum([0] + [count(self.n, self.last + 2 - 4 * m) for m in range(self.parts)])

    @property
    def in_table(self) -> np.ndarray:
        """The same in a row of the table, where a part holds all its degrees."""
        below = [count_up_to(self.n, self.last - 4 * m) for m in range(self.parts)]
        return np.cumsum([0, *below]) + self.in_row


def lie_series(
    source: Array, degree: int, algebra: Algebra, choice: Choice, parts: int = 1
) -> tuple[Array, Array]:
    """The generator and exp(L) f.

    Args:
        source: f[1], ..., f[S].
        degree: that of f₀.
        algebra: the coordinates.
        choice: gives each χ_s.
        parts: how many even powers of ħ there are. With one, the bracket is Poisson's.
    """
    remainders = source
    if len(source) > 1:
        shape = _Shape(2 * len(algebra.structure), degree, len(source), parts)
        remainders, _ = _remainders(shape, source, algebra, choice)
    generator, kicks = choice.terms(remainders)
    return generator, remainders + kicks


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _remainders(
    shape: _Shape, source: Array, algebra: Algebra, choice: Choice
) -> tuple[Array, Array]:
    """Each step's remainder, and the table of χ and the stages."""

    def sums(table: Array, s: Array) -> Any:
        return sum(plan(table, table, algebra.structure, s) for plan in _plans(shape))

    return _horner(shape, source, algebra.to_mirror, choice, sums)


@_remainders.defjvp
def _linearised(shape: _Shape, primals: Any, tangents: Any) -> Any:
    """The changes obey the same recursion. Reverse mode keeps only the final table for it."""
    (_, (structure, to_mirror), choice), (source, _, change) = primals, tangents
    remainders, table = _remainders(shape, *primals)
    choice = Choice(choice.gain, change.fixed + change.gain * remainders, change.kick)

    def sums(changes: Array, s: Array) -> Any:
        pairs = (changes, table), (table, changes)
        return sum(plan(*pair, structure, s) for plan in _plans(shape) for pair in pairs)

    return (remainders, table), _horner(shape, source, to_mirror, choice, sums)


@functools.lru_cache(maxsize=16)
def _plans(shape: _Shape) -> tuple[Brackets, ...]:
    """The sums Σ {u_{j+1}[i], χ_{s-i}} for s ≥ 2, with a plan for each term of the bracket.

    Row 0 of the table is χ, and row j is u_{j+1}.
    """
    (n, degree, last, parts), in_row, in_table = shape, shape.in_row, shape.in_table

    def brackets(s: int, r: int) -> Iterator[Bracket]:
        for j, k, m in itertools.product(range(1, last + 2 - s), range(parts), range(parts)):
            total = degree + s + 2 - 4 * (k + m)
            # The degrees that u, with ħ^2k, and χ, with ħ^2m, have after their leading terms.
            degrees = range(max(degree + 1 - 4 * k, r), total + 1 - max(3 - 4 * m, r))
            for low in sorted({min(each, total - each) for each in degrees}):
                target = (j - 1) * in_row[-1] + in_row[k + m + r // 2]
                yield Bracket(j * in_table[-1] + in_table[k], in_table[m], low, total - low, target)

    plans = []
    for r in range(1, 2 * parts, 2):
        steps = tuple(tuple(brackets(s, r)) for s in range(2, last + 1))
        plans.append(Brackets(n, steps, last * int(in_table[-1]), (last - 1) * int(in_row[-1]), r))
    return tuple(plans)


def _horner(
    shape: _Shape, source: Array, to_mirror: Array, choice: Choice, sums_of: Callable[..., Array]
) -> tuple[Array, Array]:
    """The remainders, and the final table. ``sums_of(table, s - 2)`` gives the brackets."""
    (n, degree, last, parts), width = shape, source.shape[1]
    stages = np.arange(2, last + 1)[:, None]
    places = shape.in_table[None, None, :-1] + [
        [[count_up_to(n, k + s - 1 - 4 * m) for m in range(parts)] for k in (2, degree)]
        for s in range(1, last)
    ]

    def enter(table: Array, forms: Array, row: int, places: Array) -> Array:
        planes = jnp.split(jnp.stack([forms.real, forms.imag]), shape.in_row[1:-1], axis=2)
        for part, place in zip(planes, places, strict=True):
            table = jax.lax.dynamic_update_slice(table, part, (0, row, place))
        return table

    def step(carry: Any, inputs: Any) -> tuple[Any, Array]:
        """Finish step s - 1, enter it in the table, and find the remainder of step s."""
        (remainder, sums, table), (index, place, old_term, term, to_mirror, choice) = carry, inputs
        chi, lead = choice.terms(remainder)
        deeper = old_term[None] + (lead[None] + jnp.pad(sums[1:], ((0, 1), (0, 0)))) * (1 / stages)
        table = enter(enter(table, chi[None], 0, place[0]), deeper, 1, place[1])
        folded = sums_of(table, index).reshape(-1, width)
        mirror = to_mirror + jnp.arange(width, dtype=np.int32)
        sums = unfold(folded, take(folded, (slice(None), mirror)))
        return (term + sums[0], sums, table), term + sums[0]

    start = source[0], jnp.zeros_like(source[1:]), jnp.zeros((2, last, shape.in_table[-1]))
    earlier = jax.tree.map(lambda x: x[:-1], choice)
    inputs: Any = np.arange(last - 1), places, source[:-1], source[1:], to_mirror[1:], earlier
    (_, _, table), remainders = jax.lax.scan(step, start, inputs)
    return jnp.concatenate([source[:1], remainders]), table
