"""Runs of the normalisation that differ only in their rounding, and the errors that they show."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.staging import Stage
from pbnf_jax.equilibrium.implicit import UNSEEDED
from pbnf_jax.normalization.accuracy import (
    EPS,
    SURE,
    TINY,
    Accuracy,
    digits_left,
    growth_rate,
    largest_by_degree,
)
from pbnf_jax.normalization.terms import terms
from pbnf_jax.normalization.transform import Transform, action_unit, unscale_actions
from pbnf_jax.polynomial.monomials import exponents_up_to

_REPEATS = 2
_SAFETY = 2.0  # an error is taken to be this many times the larger of the differences


class Start(NamedTuple):
    """Where Newton's method starts, the seed of its added rounding, and the series' scale."""

    guess: Array
    seed: Any = UNSEEDED
    unit: Any = np.float64(1)


class Run(NamedTuple):
    """A transform, with what is needed to measure its errors.

    Attributes:
        scaled: the action coefficients and their errors, in the scaled coordinates.
        sizes: of the scaled terms of each degree.
        repeats: how many runs with other rounding have been merged into it.
        again: whether one more is wanted.
    """

    transform: Transform
    scaled: Array
    sizes: Array
    repeats: Array
    again: Array


@Stage
def other_rounding(run: Run) -> Start:
    """A start from which every step rounds differently."""
    transform, seed = run.transform, run.repeats + 1.0
    growth = growth_rate(run.sizes)
    w = transform.scales * jnp.cos(seed * np.arange(1, transform.z.size + 1) ** 2)
    aside = jnp.where(growth > 0, 1e-9 / growth, 0) * (transform.matrix @ w)
    return Start(transform.z + aside, seed, 1 + 0.03 * jnp.sin(4 * seed))


@Stage
def compare(run: Run, other: Run) -> Run:
    """Let the differences from a run with other rounding stand for the errors."""
    first, second = run.transform, other.transform
    table = terms(first.kind_codes.size, first.order)
    ratios = first.scales / second.scales

    def spread(a: Array, b: Array, earlier: Any) -> Array:
        # If the other run failed, rounding decides whether there is a form at all.
        difference = jnp.where(jnp.isfinite(b), _SAFETY * jnp.abs(a - b), jnp.abs(a))
        return jnp.maximum(difference, jnp.where(run.repeats > 0, earlier, 0))

    moved = second.folded * jnp.exp(table.powers @ jnp.log(ratios))
    by_term = jnp.where(first.kept, spread(first.folded, moved, 0.0), 0)
    by_degree = largest_by_degree(by_term, table.n, table.order)
    floor = EPS * run.sizes[:-1]
    earlier = jnp.where(run.repeats > 0, first.accuracy.terms, floor)
    by_degree = jnp.maximum(by_degree, earlier)

    degrees = exponents_up_to(table.d, table.order // 2).sum(axis=1)
    errors = spread(run.scaled[0], other.scaled[0] * action_unit(ratios) ** degrees, run.scaled[1])
    errors = jnp.maximum(errors, jnp.maximum(4 * EPS * jnp.abs(run.scaled[0]), floor[2 * degrees]))
    scaled = jnp.stack([run.scaled[0], errors.at[0].max(run.scaled[1, 0])])
    accuracy = unscaled_accuracy(first.accuracy.z, scaled, by_degree, run.sizes, first.scales)
    transform = dataclasses.replace(first, accuracy=accuracy)
    return Run(transform, scaled, run.sizes, run.repeats + 1, run.repeats + 1 < _REPEATS)


def unscaled_accuracy(
    z: Array, scaled: Array, by_degree: Array, sizes: Array, scales: Array
) -> Accuracy:
    """The errors in the user's units, from those in the scaled coordinates."""
    d, order = len(z) // 2, len(by_degree) - 1
    values, errors = (unscale_actions(row, scales, order) for row in scaled)
    # A coefficient that leaves the range of float64 has lost all its digits.
    lost = ~jnp.isfinite(values) | ((jnp.abs(values) < TINY) & (scaled[0] != 0))
    known = jnp.where(lost & (jnp.abs(scaled[0]) > SURE * scaled[1]), np.inf, scaled[1])
    errors = jnp.where(lost, jnp.maximum(jnp.abs(values), TINY), errors)
    return Accuracy(z, errors, by_degree, digits_left(scaled[0], known, by_degree, sizes, d))
