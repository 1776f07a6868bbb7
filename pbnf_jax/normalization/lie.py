"""The Lie series exp(L) f, L = {·, χ}, with the generator χ chosen degree by degree.

This is Hori's scheme: one generator χ = χ₁ + χ₂ + ..., where χ_s has degree s + 2. Horner's rule

    exp(L) f = u₁,    u_j = f + L u_{j+1} / j

is expanded in steps s, the degree above the leading term f₀:

    u_j[s] = f[s] + ({f₀, χ_s} + Σ_{0<i<s} {u_{j+1}[i], χ_{s-i}}) / j.

The sums are in `brackets`. Arrays of monomial coefficients have the axes (step, monomial).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.normalization.brackets import Brackets
from pbnf_jax.polynomial.forms import Forms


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


def lie_series(
    space: Forms, source: Array, degree: int, structure: Array, choice: Choice
) -> tuple[Array, Array]:
    """The generator and exp(L) f.

    Args:
        space: forms of the generator's highest degree, S + 2.
        source: f[1], ..., f[S].
        degree: that of f₀.
        structure: the brackets {x_k, y_k}, which carry no derivative.
        choice: gives each χ_s.
    """
    remainders = source
    if len(source) > 1:
        remainders, _ = _remainders(Brackets(space, degree), source, structure, choice)
    generator, kicks = choice.terms(remainders)
    return generator, remainders + kicks


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _remainders(
    brackets: Brackets, source: Array, structure: Array, choice: Choice
) -> tuple[Array, list[Array]]:
    """Each step's remainder, and the tables of gradients."""
    advance = functools.partial(brackets.gather, structure)
    remainders, tables, _ = _horner(brackets.space, source, choice, advance, brackets.tables())
    return remainders, tables


@_remainders.defjvp
def _linearised(brackets: Brackets, primals: Any, tangents: Any) -> Any:
    """The changes obey the same recursion. Reverse mode keeps only the final tables for it."""
    (_, structure, choice), (source, _, change) = primals, tangents
    remainders, tables = _remainders(brackets, *primals)
    choice = Choice(choice.gain, change.fixed + change.gain * remainders, change.kick)
    advance = functools.partial(brackets.scatter, structure, tables)
    changes, _, gradients = _horner(brackets.space, source, choice, advance, brackets.sums())
    return (remainders, tables), (changes, brackets.as_tables(gradients))


def _horner(
    space: Forms, source: Array, choice: Choice, advance: Callable[..., Any], memory: Any
) -> tuple[Array, Any, Any]:
    """The remainders, the final memory and the notes of every step.

    ``advance(memory, previous, s)`` gives the new memory, the sums of brackets and any notes. Row
    0 of ``previous`` is the form χ_{s-1}, and row j is u_{j+1}[s-1].
    """
    last, size = source.shape
    stages = np.arange(2, last + 1)[:, None]

    def step(carry: Any, inputs: tuple[Array, Array, Array, Choice]) -> tuple[Any, Any]:
        (remainder, sums, memory), (s, old_term, term, choice) = carry, inputs
        chi, lead, own = space.from_monomials(jnp.stack([*choice.terms(remainder), old_term]))
        deeper = own[None] + (lead[None] + jnp.pad(sums[1:], ((0, 1), (0, 0)))) * (1 / stages)
        memory, sums, notes = advance(memory, jnp.concatenate([chi[None], deeper]), s)
        remainder = term + space.to_monomials(sums[0])
        return (remainder, sums, memory), (remainder, notes)

    start = source[0], jnp.zeros((last - 1, size), complex), memory
    inputs = (
        jnp.arange(2, last + 1),
        source[:-1],
        source[1:],
        jax.tree.map(lambda x: x[:-1], choice),
    )
    (_, _, memory), (remainders, notes) = jax.lax.scan(step, start, inputs)
    return jnp.concatenate([source[:1], remainders]), memory, notes
