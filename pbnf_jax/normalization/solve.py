"""From a Hamiltonian to its normalising transform: polish, diagonalise, expand, solve."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.memory import require_memory
from pbnf_jax.checks.staging import is_plain, repeat, stage_for
from pbnf_jax.checks.status import (
    PbnfError,
    Status,
    blank_unless,
    is_concrete,
    isolate_failure,
    raise_on_failure,
)
from pbnf_jax.equilibrium.diagonalize import Spectrum, real_matrix
from pbnf_jax.equilibrium.find import trace_hamiltonian
from pbnf_jax.equilibrium.implicit import UNSEEDED, seeded_newton
from pbnf_jax.equilibrium.linearize import linearize
from pbnf_jax.equilibrium.modes import eigenvalues
from pbnf_jax.equilibrium.newton import CriticalPoint
from pbnf_jax.jet.explain import diagnose
from pbnf_jax.jet.program import Program
from pbnf_jax.normalization.accuracy import (
    EPS,
    FORECAST_DIGITS,
    forecast,
)
from pbnf_jax.normalization.brackets import table_bytes
from pbnf_jax.normalization.expansion import Expansion, Site, expansion, prepare_expansion
from pbnf_jax.normalization.lie import Choice, lie_series
from pbnf_jax.normalization.resonance import InvariantCenter, Resonances
from pbnf_jax.normalization.runs import Run, Start, compare, other_rounding, unscaled_accuracy
from pbnf_jax.normalization.terms import effort, fold, terms
from pbnf_jax.normalization.transform import (
    Transform,
    action_coefficients,
    action_unit,
    scaled_structure,
    unscale_actions,
)
from pbnf_jax.polynomial.forms import forms
from pbnf_jax.polynomial.monomials import count, count_up_to, exponents_up_to

Rule = Resonances | InvariantCenter


def memory_estimate(n: int, order: int) -> int:
    """The bytes that one normalisation in ``n`` variables needs, roughly."""
    return table_bytes(n, order) + 60 * n * count_up_to(n, order) + 200 * order * count(n, order)


def require_room(n: int, order: int) -> None:
    """Refuse a size that would exhaust memory. Call this before building any table."""
    require_memory(memory_estimate(n, order), f"Order {order} with {n // 2} degrees of freedom")


def normalize(
    h: Callable[..., Any], z: Array, order: int, args: Sequence[Any], rule: Rule
) -> Transform:
    """The transform at the equilibrium near ``z`` that leaves the terms which ``rule`` keeps."""
    program = trace_hamiltonian(h, z, args)
    if not is_plain(program, z):
        transform = _normalize_traced(program, z, np.int32(Status.OK), None, rule, order)
        raise_on_failure(transform.status)
        return transform
    point = seeded_newton.prepare(program, z, UNSEEDED)
    spectrum = linearize.prepare(point, None)
    site = Site(program, z, point, spectrum, np.float64(1))
    prepare_expansion(site, order, lambda series: _solve.prepare(*site[2:4], series, rule, order))
    return _measured(program, z, None, rule, order)


def normalize_at(
    program: Program, point: CriticalPoint, reference: Array, rule: Rule, order: int
) -> Transform:
    """The transform at a point already found, with modes in the order of a nearby matrix."""
    return _normalize_traced(program, point.z, point.status, reference, rule, order)


@functools.partial(jax.jit, static_argnames="order")
def _normalize_traced(
    program: Program, z: Array, status: Array, reference: Array | None, rule: Rule, order: int
) -> Transform:
    measured = jax.custom_jvp(functools.partial(_measured, order=order))

    @measured.defjvp
    def first_run_alone(primals: Any, tangents: Any) -> tuple[Transform, Transform]:
        def first(program: Program, z: Array, reference: Any, rule: Rule) -> Transform:
            return _run(program, reference, rule, order, Start(z)).transform

        transform, change = jax.jvp(first, primals, tangents)
        # Unless the errors are asked for, this second pass is never compiled.
        accuracy = measured(*jax.lax.stop_gradient(primals)).accuracy
        return dataclasses.replace(transform, accuracy=accuracy), change

    def compute(program: Program, z: Array, status: Array, *rest: Any) -> Transform:
        transform = measured(program, z, *rest)
        status = jnp.where(status == Status.OK, transform.status, status)
        return blank_unless(status == Status.OK, dataclasses.replace(transform, status=status))

    return isolate_failure(compute)(program, z, status, reference, rule)


def _measured(
    program: Program, z: Array, reference: Array | None, rule: Rule, order: int
) -> Transform:
    run = functools.partial(_run, program, reference, rule, order)
    return repeat(run, Start(z), other_rounding, compare, (program, z)).transform


def _run(program: Program, reference: Array | None, rule: Rule, order: int, start: Start) -> Run:
    """Each stage is compiled apart, so that only two of them depend on the user's function."""
    point = seeded_newton(program, start.guess, start.seed)
    spectrum = linearize(point, reference)
    strict = is_concrete(start) and not start.seed
    if strict:
        _check(spectrum.status, program, start.guess, order)
    series = expansion(Site(program, start.guess, point, spectrum, start.unit), order)
    if strict:
        _check(series.status, program, point.z, order, point.uncertainty)
    return _solve(point, spectrum, series, rule, order)


def _check(status: Array, program: Program, z: Array, order: int, spread: Any = None) -> None:
    """Raise for a known failure, naming the operation at fault if there is one."""
    suspect = Status.NOT_FINITE, Status.NOT_SMOOTH, Status.ZERO_EIGENVALUE
    if is_concrete(status) and int(status) in suspect:
        around = () if spread is None else (np.diag(np.maximum(spread, 1e-150)), 1.0)
        code, message = diagnose(program, z, max(order, 4), *around)
        if message:
            raise PbnfError(message, code)
    raise_on_failure(status)


@stage_for(lambda point, spectrum, series, rule, order: effort(point.z.size, order))
def _solve(
    point: CriticalPoint, spectrum: Spectrum, series: Expansion, rule: Rule, order: int
) -> Run:
    """Solve the homological equation K_s = R_s + {H₂, χ_s} at each degree.

    On a monomial, {H₂, ·} is multiplication by minus the divisor m·λ.
    """
    z, kinds, frequencies = point.z, spectrum.kinds, spectrum.frequencies
    table = terms(len(kinds), order)
    kept = rule.kept(table, spectrum)
    divisors = (table.vectors * eigenvalues(kinds, frequencies)[None]).sum(axis=1)
    inverses = table.to_rows(jnp.where(kept, 0, 1 / jnp.where(kept, 1, divisors)))
    choice = Choice(inverses, jnp.zeros_like(inverses), jnp.zeros_like(inverses))
    source, structure = table.to_rows(series.coefficients), scaled_structure(kinds, series.scales)
    generator, normal = lie_series(forms(table.n, order), source, 2, structure, choice)
    both = table.from_rows(generator + normal)
    status = jnp.where(spectrum.status == Status.OK, series.status, spectrum.status)
    scales, d = series.scales, table.d
    higher = action_coefficients(both, kinds, order).at[: d + 1].set(0)
    lowest = jnp.append(point.energy, frequencies)
    coefficients = unscale_actions(higher, scales, order).at[: d + 1].set(lowest)

    scaled = higher.at[: d + 1].set(lowest.at[1:].multiply(action_unit(scales)))
    gaps = jnp.where(kept, np.inf, jnp.abs(divisors))
    remainders = jnp.abs(both) * jnp.where(kept, 1, gaps)
    inputs = point, spectrum, scales, series.noise, jnp.abs(series.coefficients), remainders, gaps
    rates, by_degree, sizes = forecast(table, *jax.lax.stop_gradient(inputs))
    point, scaled = jax.lax.stop_gradient((point, scaled))
    energy = 4 * EPS * jnp.abs(point.energy)
    energy += point.uncertainty @ jnp.abs(point.hessian) @ point.uncertainty
    errors = by_degree[2 * exponents_up_to(d, order // 2).sum(axis=1)]
    errors = errors.at[: d + 1].set(jnp.append(energy, rates * action_unit(scales)))
    scaled = jnp.stack([scaled, errors])
    accuracy = unscaled_accuracy(point.uncertainty, scaled, by_degree, sizes, scales)

    transform = Transform(
        z=z,
        frequencies=frequencies,
        matrix=real_matrix(spectrum),
        coefficients=coefficients,
        energy=coefficients[0],
        status=status,
        kind_codes=kinds,
        folded=fold(both),
        kept=kept,
        scales=scales,
        accuracy=jax.lax.stop_gradient(accuracy),
        order=order,
    )
    again = (status == Status.OK) & (accuracy.digits.min() < FORECAST_DIGITS)
    return Run(blank_unless(status == Status.OK, transform), scaled, sizes, jnp.int32(0), again)
