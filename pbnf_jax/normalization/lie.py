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
from pbnf_jax.polynomial.monomials import count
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


class _Layout(NamedTuple):
    """Where the forms stand. The table holds χ, and then the stages from u₂ on, step by step.

    Attributes:
        n: the number of variables.
        degree: that of f₀.
        last: the number of steps, S.
        parts: how many even powers of ħ there are.
    """

    n: int
    degree: int
    last: int
    parts: int

    def in_row(self, leading: int, s: int, part: int | None = None) -> int:
        """Where a part starts in the row of a step, or without one, where the row ends."""
        earlier = range(self.parts if part is None else part)
        return sum(count(self.n, leading + s - 4 * m) for m in earlier)

    def in_sums(self, j: int, s: int) -> int:
        return (j - 1) * self.in_row(self.degree, s)

    def chi(self, s: int) -> int:
        """Where χ_s starts in the table."""
        return sum(self.in_row(2, i) for i in range(1, s))

    def u(self, j: int, s: int) -> int:
        """Where u_j[s] starts in the table."""
        earlier = sum(self.in_sums(self.last + 1 - i, i) for i in range(1, s))
        return (
            self.chi(self.last - 1) + self.in_row(2, self.last) + earlier + self.in_sums(j - 1, s)
        )

    @property
    def sums_size(self) -> int:
        return max(self.in_sums(self.last + 2 - s, s) for s in range(1, self.last + 1))

    @property
    def table_size(self) -> int:
        return self.u(2, self.last - 1) + self.sums_size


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
        at = _Layout(2 * len(algebra.structure), degree, len(source), parts)
        remainders, _ = _remainders(at, source, algebra, choice)
    generator, kicks = choice.terms(remainders)
    return generator, remainders + kicks


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _remainders(
    at: _Layout, source: Array, algebra: Algebra, choice: Choice
) -> tuple[Array, Array]:
    """Each step's remainder, and the table of χ and the stages."""

    def sums(table: Array, s: Array) -> Any:
        return sum(plan(table, table, algebra.structure, s) for plan in _plans(at))

    return _horner(at, source, algebra.to_mirror, choice, sums)


@_remainders.defjvp
def _linearised(at: _Layout, primals: Any, tangents: Any) -> Any:
    """The changes obey the same recursion. Reverse mode keeps only the final table for it."""
    (_, (structure, to_mirror), choice), (source, _, change) = primals, tangents
    remainders, table = _remainders(at, *primals)
    choice = Choice(choice.gain, change.fixed + change.gain * remainders, change.kick)

    def sums(changes: Array, s: Array) -> Any:
        pairs = (changes, table), (table, changes)
        return sum(plan(*pair, structure, s) for plan in _plans(at) for pair in pairs)

    return (remainders, table), _horner(at, source, to_mirror, choice, sums)


@functools.lru_cache(maxsize=16)
def _plans(at: _Layout) -> tuple[Brackets, ...]:
    """The sums Σ {u_{j+1}[i], χ_{s-i}} for s ≥ 2, with a plan for each term of the bracket."""
    u, chi = functools.cache(at.u), functools.cache(at.chi)

    def brackets(s: int, r: int) -> Iterator[Bracket]:
        stages, parts = range(1, at.last + 2 - s), range(at.parts)
        for j, i, k, m in itertools.product(stages, range(1, s), parts, parts):
            a, b = at.degree + i - 4 * k, 2 + s - i - 4 * m
            if min(a, b) >= r:
                f, g = u(j + 1, i) + at.in_row(at.degree, i, k), chi(s - i) + at.in_row(2, s - i, m)
                yield Bracket(
                    f, a, g, b, at.in_sums(j, s) + at.in_row(at.degree, s, k + m + r // 2)
                )

    plans = []
    for r in range(1, 2 * at.parts, 2):
        steps = tuple(tuple(brackets(s, r)) for s in range(2, at.last + 1))
        plans.append(Brackets(at.n, steps, at.table_size, at.sums_size, r))
    return tuple(plans)


def _horner(
    at: _Layout, source: Array, to_mirror: Array, choice: Choice, sums_of: Callable[..., Array]
) -> tuple[Array, Array]:
    """The remainders, and the final table. ``sums_of(table, s - 2)`` gives the brackets, folded."""

    def enter(table: Array, forms: Array, place: Array) -> Array:
        planes = jnp.stack([forms.real, forms.imag])
        return jax.lax.dynamic_update_slice_in_dim(table, planes, place, 1)

    def read(sums: Array, places: Array, to_mirror: Array) -> Array:
        return unfold(take(sums, places), take(sums, places + to_mirror))

    def step(carry: Any, inputs: Any) -> tuple[Any, Array]:
        """Finish step s, enter it in the table, and find the next remainder."""
        (remainder, sums, table), (numbers, terms, to_mirror, choice) = carry, inputs
        s, width, next_width, chi_place, u_place = numbers
        chi, lead = choice.terms(remainder)
        # The sums hold the stages one after another. Past the last, the table is never read.
        places = jnp.minimum(width + jnp.arange(at.sums_size), (at.last + 1 - s) * width - 1)
        j, i = jax.lax.div(places, width) + 1, jax.lax.rem(places, width)
        brackets = take(lead, i) + read(sums, places, take(to_mirror[0], i))
        table = enter(enter(table, chi, chi_place), take(terms[0], i) + brackets * (1 / j), u_place)
        sums, places = sums_of(table, s - 1), jnp.arange(len(chi))
        first = read(sums, jnp.minimum(places, next_width - 1), to_mirror[1])
        remainder = terms[1] + jnp.where(places < next_width, first, 0)
        return (remainder, sums, table), remainder

    numbers = [
        (s, at.in_sums(2, s), at.in_sums(2, s + 1), at.chi(s), at.u(2, s))
        for s in range(1, at.last)
    ]
    now_and_next = [(rows[:-1], rows[1:]) for rows in (source, to_mirror)]
    inputs: Any = np.array(numbers), *now_and_next, jax.tree.map(lambda x: x[:-1], choice)
    start = source[0], jnp.zeros(at.sums_size), jnp.zeros((2, at.table_size))
    (_, _, table), remainders = jax.lax.scan(step, start, inputs)
    return jnp.concatenate([source[:1], remainders]), table
