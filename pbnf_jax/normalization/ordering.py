"""From the Weyl symbol of K to the operator function K(Î).

The operator of the symbol (x y)^k is a polynomial w_k in that of x y, where

    w_(k+1)(P) = P w_k(P) ± (ħ k / 2)² w_(k-1)(P),

with the upper sign at a centre. See Waalkens, Schubert and Wiggins, *Wigner's dynamical transition
state theory in phase space: classical and quantum*, Nonlinearity 21 (2008) R1.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import array_module
from pbnf_jax.compilation.stage import Stage
from pbnf_jax.equilibrium.modes import CENTER, to_actions
from pbnf_jax.normalization.accuracy import EPS
from pbnf_jax.normalization.transform import Transform, action_unit, products_of
from pbnf_jax.polynomial.monomials import count_up_to, exponents_up_to, rank
from pbnf_jax.polynomial.tables import add_at, take


class ActionTerms(NamedTuple):
    """The terms ``values · ħ^hbar_powers · Π I^powers`` of K, by degree, with their errors.

    The last two arrays have any batch axes first.
    """

    powers: np.ndarray
    hbar_powers: np.ndarray
    values: Any
    errors: Any


def action_terms(transform: Transform) -> ActionTerms:
    """Those of a classical form, or of a quantum form's operator function."""
    d, order = transform.frequencies.shape[-1], transform.order
    powers, parts = _rows(d, order, len(transform.parts))
    xp, both = array_module(transform), (transform.coefficients, transform.accuracy.coefficients)
    if parts.any():
        pairs = zip(both, transform.derive(_hbar_terms), strict=True)
        both = tuple(xp.concatenate(pair, axis=-1) for pair in pairs)
    by_degree = np.argsort(powers.sum(axis=1) + 2 * parts, kind="stable")
    values, errors = (xp.asarray(each)[..., by_degree] for each in both)
    return ActionTerms(powers[by_degree], 2 * parts[by_degree], values, errors)


@functools.cache
def weyl_polynomials(highest: int) -> np.ndarray:
    """Entry (k, j): the coefficient of P^j in w_k, at a centre and for ħ = 1."""
    table = np.eye(highest + 1)
    for k in range(1, highest):
        table[k + 1] = np.roll(table[k], 1) + k**2 / 4 * table[k - 1]
    return table


def _rows(d: int, order: int, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The powers of the actions and of ħ² in all terms, part by part."""
    tables = [exponents_up_to(d, order // 2 - 2 * m).astype(int) for m in range(parts)]
    return np.concatenate(tables), np.repeat(np.arange(parts), list(map(len, tables)))


@Stage
def _hbar_terms(transform: Transform) -> tuple[Array, Array]:
    """The coefficients of the terms with ħ, in the order of `_rows`, and their errors."""
    kinds, order, parts = transform.kind_codes, transform.order, len(transform.parts)
    powers, part_of = _rows(len(kinds), order, parts)
    sources, lowered, weights = _reordering(powers, order)
    degrees, size = powers.sum(axis=1) + 2 * part_of, count_up_to(len(kinds), order // 2 - 2)
    targets = (part_of[sources] + lowered.sum(axis=1)) * len(powers)
    targets += rank(powers[sources] - 2 * lowered)

    def collect(terms: Array) -> Array:
        rows = add_at(jnp.zeros(parts * len(powers), terms.dtype), targets, terms)
        return rows.reshape(parts, -1)[1:, :size]

    symbol = jnp.concatenate([products_of(transform, m) for m in range(parts)])
    signs = 1 - 2 * ((lowered * (kinds != CENTER)[None]).sum(axis=1) & 1)
    terms = take(symbol, sources) * weights * signs
    values = jax.vmap(lambda row: to_actions(row, kinds, order // 2 - 2))(collect(terms))
    # Moyal's bracket weighs the errors of a degree's monomials much as the reordering does.
    noise = transform.accuracy.terms[2 * degrees[sources]] * weights + 32 * EPS * jnp.abs(terms)
    errors = jax.lax.stop_gradient(collect(noise))

    chosen = part_of > 0
    half = action_unit(transform.scales) ** (-degrees[chosen] / 2)
    places = part_of[chosen] - 1, rank(powers[chosen])
    return values[places] * half * half, errors[places] * half * half


def _reordering(powers: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each way to trade pairs of actions for ħ²: the row, the pairs in each mode, the weight."""
    table, found = weyl_polynomials(order // 2), []
    for row, each in enumerate(powers.tolist()):
        for pairs in itertools.product(*(range(k // 2 + 1) for k in each)):
            weight = math.prod(table[k, k - 2 * j] for k, j in zip(each, pairs, strict=True) if j)
            found.append((row, pairs, weight))
    rows, lowered, weights = map(np.array, zip(*found, strict=True))
    return rows, lowered, weights
