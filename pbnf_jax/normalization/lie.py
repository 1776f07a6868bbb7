"""The Lie series exp(L) f, L = {·, χ}, with the generator χ chosen degree by degree.

This is Hori's scheme: one generator χ = χ₁ + χ₂ + ..., where χ_s has degree s + 2. Horner's rule

    exp(L) f = u₁,    u_j = f + L u_{j+1} / j

is expanded in steps s, the degree above the leading term f₀:

    u_j[s] = f[s] + ({f₀, χ_s} + Σ_{0<i<s} {u_{j+1}[i], χ_{s-i}}) / j.

Of S steps, stage j needs only S + 1 - j. Arrays of coefficients have the axes (step, monomial).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.polynomial.brackets import Bracket, Brackets
from pbnf_jax.polynomial.monomials import count_up_to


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


def lie_series(source: Array, degree: int, structure: Array, choice: Choice) -> tuple[Array, Array]:
    """The generator and exp(L) f.

    Args:
        source: f[1], ..., f[S].
        degree: that of f₀.
        structure: the brackets {x_k, y_k}, which carry no derivative.
        choice: gives each χ_s.
    """
    remainders = source
    if len(source) > 1:
        remainders, _ = _remainders(degree, source, structure, choice)
    generator, kicks = choice.terms(remainders)
    return generator, remainders + kicks


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _remainders(
    degree: int, source: Array, structure: Array, choice: Choice
) -> tuple[Array, Array]:
    """Each step's remainder, and the table of χ and the stages."""
    plan = _plan(2 * len(structure), degree, *source.shape)
    return _horner(plan, degree, source, choice, lambda table, s: plan(table, table, structure, s))


@_remainders.defjvp
def _linearised(degree: int, primals: Any, tangents: Any) -> Any:
    """The changes obey the same recursion. Reverse mode keeps only the final table for it."""
    (_, structure, choice), (source, _, change) = primals, tangents
    remainders, table = _remainders(degree, *primals)
    plan = _plan(2 * len(structure), degree, *source.shape)
    choice = Choice(choice.gain, change.fixed + change.gain * remainders, change.kick)

    def sums(changes: Array, s: Array) -> Array:
        return plan(changes, table, structure, s) + plan(table, changes, structure, s)

    return (remainders, table), _horner(plan, degree, source, choice, sums)


@functools.lru_cache(maxsize=16)
def _plan(n: int, degree: int, last: int, width: int) -> Brackets:
    """The sums Σ {u_{j+1}[i], χ_{s-i}} for s ≥ 2. Row 0 of the table is χ, and row j is u_{j+1}."""
    steps = tuple(
        tuple(
            Bracket(j, 0, low, degree + s + 2 - low, j - 1)
            for j in range(1, last + 2 - s)
            for low in range(degree + 1, (degree + s) // 2 + 2)
        )
        for s in range(2, last + 1)
    )
    return Brackets(n, steps, (last, count_up_to(n, last) + width), (last - 1, width))


def _horner(
    plan: Brackets, degree: int, source: Array, choice: Choice, sums_of: Callable[..., Array]
) -> tuple[Array, Array]:
    """The remainders, and the final table. ``sums_of(table, s - 2)`` gives the brackets."""
    last = len(source)
    stages = np.arange(2, last + 1)[:, None]
    places = [[count_up_to(plan.n, k + s - 1) for k in (2, degree)] for s in range(1, last)]

    def step(carry: Any, inputs: tuple[Array, Array, Array, Array, Choice]) -> tuple[Any, Array]:
        """Finish step s - 1, enter it in the table, and find the remainder of step s."""
        (remainder, sums, table), (index, place, old_term, term, choice) = carry, inputs
        chi, lead = choice.terms(remainder)
        deeper = old_term[None] + (lead[None] + jnp.pad(sums[1:], ((0, 1), (0, 0)))) * (1 / stages)
        table = jax.lax.dynamic_update_slice(table, chi[None], (0, place[0]))
        table = jax.lax.dynamic_update_slice(table, deeper, (1, place[1]))
        sums = sums_of(table, index)
        return (term + sums[0], sums, table), term + sums[0]

    start = source[0], jnp.zeros(plan.sums_shape, complex), jnp.zeros(plan.table_shape, complex)
    earlier = jax.tree.map(lambda x: x[:-1], choice)
    inputs: Any = np.arange(last - 1), np.array(places), source[:-1], source[1:], earlier
    (_, _, table), remainders = jax.lax.scan(step, start, inputs)
    return jnp.concatenate([source[:1], remainders]), table
