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

from pbnf_jax.compilation.stage import Effort, Stage, stage_for
from pbnf_jax.compilation.steps import scan, shared_sum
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
        """Where the brackets of u_j[s] start in the sums of that step."""
        return (j - 1) * self.in_row(self.degree, s)

    def chi(self, s: int) -> int:
        """Where χ_s starts in the table."""
        return sum(self.in_row(2, i) for i in range(1, s))

    def u(self, j: int, s: int) -> int:
        """Where u_j[s] starts in the table."""
        first = self.chi(self.last - 1) + self.in_row(2, self.last)
        earlier = sum(self.in_sums(self.last + 1 - i, i) for i in range(1, s))
        return first + earlier + self.in_sums(j - 1, s)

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
        algebra: the coordinates, in which f and χ are real.
        choice: gives each χ_s.
        parts: how many even powers of ħ there are. With one, the bracket is Poisson's.
    """
    at = _Layout(2 * len(algebra.structure), degree, len(source), parts)
    later = _remainders(at, source, algebra, choice)[0] if at.last > 1 else source[1:]
    return _results(source, later, choice)


@Stage
def _results(source: Array, later: Array, choice: Choice) -> tuple[Array, Array]:
    remainders = jnp.concatenate([source[:1], later])
    generator, kicks = choice.terms(remainders)
    return generator, remainders + kicks


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _remainders(
    at: _Layout, source: Array, algebra: Algebra, choice: Choice
) -> tuple[Array, Array]:
    """The remainders from the second on, and the table of χ and the stages."""

    def sums(table: Array, s: Array) -> Array:
        return shared_sum(_sums, at, table, algebra.structure, s)

    return _horner(at, source, algebra.to_mirror, choice, sums)


@_remainders.defjvp
def _linearised(at: _Layout, primals: Any, tangents: Any) -> Any:
    """The changes obey the same recursion. Reverse mode keeps only the final table for it."""
    (values, (structure, to_mirror), choice), (source, _, change) = primals, tangents
    later, table = _remainders(at, *primals)
    remainders = jnp.concatenate([values[:1], later])
    choice = Choice(choice.gain, change.fixed + change.gain * remainders, change.kick)

    def sums(changes: Array, s: Array) -> Any:
        pairs = (changes, table), (table, changes)
        return sum(plan(*pair, structure, s - 2) for plan in _plans(at) for pair in pairs)

    return (later, table), _horner(at, source, to_mirror, choice, sums)


@stage_for(Effort.BEST)
def _sums(at: _Layout, table: Array, structure: Array, s: Any, share: Any) -> Any:
    return sum(plan(table, table, structure, s - 2, share) for plan in _plans(at))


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
                target = at.in_sums(j, s) + at.in_row(at.degree, s, k + m + r // 2)
                yield Bracket(f, a, g, b, target)

    plans = []
    for r in range(1, 2 * at.parts, 2):
        steps = tuple(tuple(brackets(s, r)) for s in range(2, at.last + 1))
        plans.append(Brackets(at.n, steps, at.table_size, at.sums_size, r))
    return tuple(plans)


def _horner(
    at: _Layout, source: Array, to_mirror: Array, choice: Choice, sums_of: Callable[..., Array]
) -> tuple[Array, Array]:
    """As `_remainders`. ``sums_of(table, s)`` gives the brackets of a step, folded."""

    def step(carry: Any, inputs: tuple[_Step, _Step, Choice]) -> tuple[Any, Array]:
        (remainder, sums, table), (this, following, choice) = carry, inputs
        table = _enter(remainder, sums, table, this, choice)
        sums = sums_of(table, following.s)
        remainder = _remainder(sums, following)
        return (remainder, sums, table), remainder

    (_, _, table), remainders = scan(step, *_begin(at, source, to_mirror, choice))
    return remainders, table


class _Step(NamedTuple):
    """A step's f[s] and `Algebra.to_mirror`, the length of its row, and its places in the table."""

    term: Array
    to_mirror: Array
    s: Array
    width: Array
    stages: Array
    chi: Array
    u: Array

    def read(self, sums: Array, places: Array, monomials: Array) -> Array:
        return unfold(take(sums, places), take(sums, places + take(self.to_mirror, monomials)))


@Stage
def _begin(at: _Layout, source: Array, to_mirror: Array, choice: Choice) -> tuple[Any, Any]:
    numbers = range(1, at.last + 1)
    rows = [(s, at.in_sums(2, s), at.last + 1 - s, at.chi(s), at.u(2, s)) for s in numbers]
    steps = _Step(source, to_mirror, *np.array(rows, np.int32).T)
    this, choice = jax.tree.map(lambda x: x[:-1], (steps, choice))
    start = source[0], jnp.zeros(at.sums_size), jnp.zeros((2, at.table_size))
    return start, (this, jax.tree.map(lambda x: x[1:], steps), choice)


@stage_for(Effort.OPTIMISED)
def _enter(remainder: Array, sums: Array, table: Array, step: _Step, choice: Choice) -> Array:
    """The table with a step's χ and its stages from u₂ on."""
    chi, lead = choice.terms(remainder)
    # The sums hold the stages one after another. Past the last, the table is never read.
    places = step.width + jnp.arange(len(sums), dtype=np.int32)
    places = jnp.minimum(places, step.stages * step.width - 1)
    j, i = jax.lax.div(places, step.width).astype(float) + 1, jax.lax.rem(places, step.width)
    stages = take(step.term, i) + (take(lead, i) + step.read(sums, places, i)) * (1 / j)
    for forms, place in (chi, step.chi), (stages, step.u):
        planes = jnp.stack([forms.real, forms.imag])
        table = jax.lax.dynamic_update_slice_in_dim(table, planes, place, 1)
    return table


@stage_for(Effort.OPTIMISED)
def _remainder(sums: Array, step: _Step) -> Array:
    places = jnp.arange(len(step.term))
    inside = jnp.minimum(places, step.width - 1)
    return step.term + jnp.where(places < step.width, step.read(sums, inside, inside), 0)
