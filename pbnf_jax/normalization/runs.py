"""A run of the method with its forecast errors, and the errors that further runs show."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import Status, blank_unless, first_failure
from pbnf_jax.compilation.stage import Stage, stage_for
from pbnf_jax.equilibrium.diagonalize import Spectrum, real_matrix
from pbnf_jax.equilibrium.implicit import UNSEEDED
from pbnf_jax.equilibrium.modes import eigenvalues
from pbnf_jax.equilibrium.newton import CriticalPoint
from pbnf_jax.normalization.accuracy import (
    EPS,
    FORECAST_DIGITS,
    SURE,
    TINY,
    Accuracy,
    digits_left,
    forecast,
    growth_rate,
    largest_by_degree,
)
from pbnf_jax.normalization.expansion import Expansion
from pbnf_jax.normalization.homological import Solution
from pbnf_jax.normalization.terms import fold, terms
from pbnf_jax.normalization.transform import (
    Quantum,
    Transform,
    action_coefficients,
    action_unit,
    unscale_actions,
)
from pbnf_jax.polynomial.monomials import degrees_up_to

_REPEATS = 2
_SAFETY = 2.0  # an error is taken to be this many times the larger of the differences


class Start(NamedTuple):
    """Where Newton's method starts, the series' first scales, and the seed of added rounding."""

    guess: Array
    scales: Any
    seed: Any = UNSEEDED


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


@stage_for(lambda point, spectrum, series, *_: series.coefficients.size > 5000)
def assess(
    point: CriticalPoint,
    spectrum: Spectrum,
    series: Expansion,
    solution: Solution,
    hbar: Array | None,
    order: int,
) -> Run:
    """Put the steps' results together, with a forecast of their errors."""
    kinds, scales, unit = spectrum.kinds, series.scales, action_unit(series.scales)
    table, lowest = terms(len(kinds), order), jnp.append(point.energy, spectrum.frequencies)
    higher = action_coefficients(solution.coefficients, kinds, order)[len(lowest) :]
    scaled = jnp.concatenate([lowest.at[1:].multiply(unit), higher])

    gaps = jnp.where(solution.kept, np.inf, jnp.abs(solution.divisors))
    remainders = jnp.abs(solution.coefficients) * jnp.where(solution.kept, 1, gaps)
    seen = point, spectrum, scales, series.noise, jnp.abs(series.coefficients), remainders, gaps
    energy, rates, by_degree, sizes = forecast(table, *jax.lax.stop_gradient(seen))
    errors = by_degree[2 * degrees_up_to(table.d, order // 2)[len(lowest) :]]
    both = jnp.stack([scaled, jnp.concatenate([energy[None], rates * unit, errors])])
    both = jax.lax.stop_gradient(both)
    accuracy = _in_units(point.uncertainty, both, by_degree, sizes, scales, kinds)

    status = jnp.where(spectrum.status == Status.OK, series.status, spectrum.status)
    quantum = None
    if hbar is not None:
        quantum = Quantum(hbar, fold(jnp.concatenate([np.zeros(0), *solution.corrections])))
        sound = (hbar > 0) & (hbar < np.inf) & jnp.isfinite(quantum.folded).all()
        status = first_failure((status != Status.OK, status), (~sound, Status.NOT_FINITE))
    transform = Transform(
        z=point.z,
        energy=point.energy,
        frequencies=spectrum.frequencies,
        matrix=real_matrix(spectrum),
        coefficients=unscale_actions(scaled, scales, order).at[: len(lowest)].set(lowest),
        status=status,
        kind_codes=kinds,
        folded=fold(solution.coefficients),
        kept=solution.kept,
        scales=scales,
        accuracy=jax.lax.stop_gradient(accuracy),
        order=order,
        quantum=quantum,
    )
    again = (status == Status.OK) & (accuracy.digits.min() < FORECAST_DIGITS)
    return Run(blank_unless(status == Status.OK, transform), both, sizes, jnp.int32(0), again)


@Stage
def other_rounding(run: Run) -> Start:
    """A start from which every step rounds differently."""
    transform, seed = run.transform, run.repeats + 1.0
    growth = growth_rate(run.sizes)
    w = transform.scales * jnp.cos(seed * np.arange(1, transform.z.size + 1) ** 2)
    aside = jnp.where(growth > 0, 1e-9 / growth, 0) * (transform.matrix @ w)
    return Start(transform.z + aside, transform.scales * (1 + 0.03 * jnp.sin(4 * seed)), seed)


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

    moved = second.folded * jnp.exp(table.weigh(jnp.log(ratios)))
    by_term = jnp.where(first.kept, spread(first.folded, moved, 0.0), 0)
    by_degree = largest_by_degree(by_term, table.n, table.order)
    floor = EPS * run.sizes[:-1]
    earlier = jnp.where(run.repeats > 0, first.accuracy.terms, floor)
    by_degree = jnp.maximum(by_degree, earlier)

    degrees = degrees_up_to(table.d, table.order // 2)
    errors = spread(run.scaled[0], other.scaled[0] * action_unit(ratios) ** degrees, run.scaled[1])
    errors = jnp.maximum(errors, jnp.maximum(4 * EPS * jnp.abs(run.scaled[0]), floor[2 * degrees]))
    scaled = jnp.stack([run.scaled[0], errors.at[0].max(run.scaled[1, 0])])
    accuracy = _in_units(
        first.accuracy.z, scaled, by_degree, run.sizes, first.scales, first.kind_codes
    )
    transform = dataclasses.replace(first, accuracy=accuracy)
    return Run(transform, scaled, run.sizes, run.repeats + 1, run.repeats + 1 < _REPEATS)


def _in_units(
    z: Array, scaled: Array, by_degree: Array, sizes: Array, scales: Array, kinds: Array
) -> Accuracy:
    """The errors in the user's units, from those in the scaled coordinates."""
    d, order = len(z) // 2, len(by_degree) - 1
    values, errors = (unscale_actions(row, scales, order) for row in scaled)
    # A coefficient that leaves the range of float64 has lost all its digits.
    lost = ~jnp.isfinite(values) | ((jnp.abs(values) < TINY) & (scaled[0] != 0))
    known = jnp.where(lost & (jnp.abs(scaled[0]) > SURE * scaled[1]), np.inf, scaled[1])
    errors = jnp.where(lost, jnp.maximum(jnp.abs(values), TINY), errors)
    # The β of a focus-focus pair may be zero, and is measured by the whole eigenvalue.
    measures = scaled[0].at[1 : d + 1].set(jnp.abs(eigenvalues(kinds, scaled[0, 1 : d + 1])))
    return Accuracy(z, errors, by_degree, digits_left(measures, known, by_degree, sizes, d))
