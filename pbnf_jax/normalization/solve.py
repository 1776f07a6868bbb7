"""From a Hamiltonian to its normalising transform: polish, diagonalise, expand, solve."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.memory import require_memory
from pbnf_jax.checks.staging import is_plain, stage_for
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
from pbnf_jax.equilibrium.implicit import implicit, newton
from pbnf_jax.equilibrium.linearize import linearize
from pbnf_jax.equilibrium.modes import eigenvalues
from pbnf_jax.equilibrium.newton import CriticalPoint
from pbnf_jax.jet.explain import diagnose
from pbnf_jax.jet.program import Program
from pbnf_jax.normalization.brackets import table_bytes
from pbnf_jax.normalization.expansion import Expansion, Site, expansion, prepare_expansion
from pbnf_jax.normalization.lie import Choice, lie_series
from pbnf_jax.normalization.resonance import InvariantCenter, Resonances
from pbnf_jax.normalization.terms import effort, fold, terms
from pbnf_jax.normalization.transform import Transform, action_coefficients, scaled_structure
from pbnf_jax.polynomial.forms import forms
from pbnf_jax.polynomial.monomials import count, count_up_to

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
        transform = _normalize_traced(program, z, rule, order)
        raise_on_failure(transform.status)
        return transform
    point = newton.prepare(program, z)
    spectrum = linearize.prepare(point, None)
    site = Site(program, z, point, spectrum)
    prepare_expansion(site, order, lambda series: _solve.prepare(*site[2:], series, rule, order))
    return _stages(program, z, newton(program, z), None, rule, order)


@functools.partial(jax.jit, static_argnames="order")
def _normalize_traced(program: Program, z: Array, rule: Rule, order: int) -> Transform:
    def compute(program: Program, z: Array, rule: Rule) -> Transform:
        return _stages(program, z, newton(program, z), None, rule, order)

    return isolate_failure(compute)(program, z, rule)


def normalize_at(
    program: Program, point: CriticalPoint, reference: Array, rule: Rule, order: int
) -> Transform:
    """The transform at a point already found, with modes in the order of a nearby matrix."""

    def compute(program: Program, found: CriticalPoint, reference: Array, rule: Rule) -> Transform:
        point = implicit(lambda _, found: found)(program, found)
        return _stages(program, point.z, point, reference, rule, order)

    return isolate_failure(compute)(program, point, reference, rule)


def _stages(
    program: Program,
    z: Array,
    point: CriticalPoint,
    reference: Array | None,
    rule: Rule,
    order: int,
) -> Transform:
    """Each stage is compiled apart, so that only two of them depend on the user's function."""
    spectrum = linearize(point, reference)
    _check(spectrum.status, program, z, order)
    series = expansion(Site(program, z, point, spectrum), order)
    _check(series.status, program, point.z, order, point.uncertainty)
    return _solve(point, spectrum, series, rule, order)


def _check(status: Array, program: Program, z: Array, order: int, spread: Any = None) -> None:
    """Raise for a known failure, naming the operation at fault if there is one."""
    if is_concrete(status) and int(status) in (Status.NOT_FINITE, Status.NOT_SMOOTH):
        around = () if spread is None else (np.diag(np.maximum(spread, 1e-150)), 1.0)
        code, message = diagnose(program, z, max(order, 4), *around)
        if message:
            raise PbnfError(message, code)
    raise_on_failure(status)


@stage_for(lambda point, spectrum, series, rule, order: effort(point.z.size, order))
def _solve(
    point: CriticalPoint, spectrum: Spectrum, series: Expansion, rule: Rule, order: int
) -> Transform:
    """Solve the homological equation K_s = R_s + {H₂, χ_s} at each degree.

    On a monomial, {H₂, ·} is multiplication by minus the divisor m·λ.
    """
    kinds, frequencies = spectrum.kinds, spectrum.frequencies
    table = terms(len(kinds), order)
    kept = rule.kept(table, spectrum)
    divisors = (table.vectors * eigenvalues(kinds, frequencies)[None]).sum(axis=1)
    inverses = table.to_rows(jnp.where(kept, 0, 1 / jnp.where(kept, 1, divisors)))
    choice = Choice(inverses, jnp.zeros_like(inverses), jnp.zeros_like(inverses))
    source, structure = table.to_rows(series.coefficients), scaled_structure(kinds, series.scales)
    generator, normal = lie_series(forms(table.n, order), source, 2, structure, choice)
    both = table.from_rows(generator + normal)
    status = jnp.where(spectrum.status == Status.OK, series.status, spectrum.status)
    transform = Transform(
        z=point.z,
        frequencies=frequencies,
        matrix=real_matrix(spectrum),
        coefficients=action_coefficients(both, point.energy, spectrum, series.scales, order),
        energy=point.energy,
        status=status,
        kind_codes=kinds,
        folded=fold(both),
        kept=kept,
        scales=series.scales,
        order=order,
    )
    return blank_unless(status == Status.OK, transform)
