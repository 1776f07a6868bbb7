"""From a Hamiltonian to its normalising transform, in the steps of ``docs/method.md``."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_real, require_function, require_known_to
from pbnf_jax.checks.memory import require_memory
from pbnf_jax.checks.status import (
    PbnfError,
    Status,
    isolate_failure,
    raise_on_failure,
)
from pbnf_jax.compilation.stage import rehearsal, repeat, under_transforms
from pbnf_jax.compilation.waiting import announced
from pbnf_jax.equilibrium.find import trace_hamiltonian
from pbnf_jax.equilibrium.implicit import newton
from pbnf_jax.equilibrium.linearize import Guide, linearize
from pbnf_jax.jet.explain import diagnose
from pbnf_jax.normalization.expansion import Site, expansion
from pbnf_jax.normalization.homological import solve_homological
from pbnf_jax.normalization.resonance import Rule
from pbnf_jax.normalization.runs import Run, Start, assess, compare, other_rounding
from pbnf_jax.normalization.symbol import Symbol, expand_symbol
from pbnf_jax.normalization.transform import Transform
from pbnf_jax.polynomial.monomials import count, count_up_to
from pbnf_jax.recording.program import Program, trace


def _run(
    program: Program,
    symbol: Symbol | None,
    guide: Guide,
    rule: Rule,
    order: int,
    start: Start,
) -> Run:
    """The method, once through. A failure at any step ends up in the result's status."""
    # 1. Polish the equilibrium.
    point = newton(program, start.guess, start.seed)
    # 2. Diagonalise its quadratic part.
    spectrum = linearize(point, guide)
    # 3. Expand h in the normal coordinates, and for a quantum form, its terms in ħ.
    series = expansion(Site(program, start.guess, point, spectrum), start.scales, order)
    corrections = expand_symbol(symbol, point.z, spectrum, series.scales, order)
    # 4. Normalise, degree by degree.
    solution = solve_homological(series, corrections, spectrum, rule, order)
    # 5. Estimate the errors.
    return assess(point, spectrum, series, solution, symbol and symbol.hbar, order)


def _differentiable(measured: Callable[..., Transform]) -> Callable[..., Transform]:
    """The runs that only measure rounding have no derivative, and nor has a failed member."""
    with_rule = jax.custom_jvp(measured, nondiff_argnums=(0,))

    @with_rule.defjvp
    def first_run_alone(order: int, primals: Any, tangents: Any) -> tuple[Transform, Transform]:
        def first(program: Program, z: Array, rule: Rule, symbol: Any, guide: Any) -> Transform:
            start = Start(z, np.ones(z.size))
            return _run(program, symbol, guide, rule, order, start).transform

        transform, change = jax.jvp(first, primals, tangents)
        # Unless the errors are asked for, this second computation is never compiled.
        accuracy = with_rule(order, *jax.lax.stop_gradient(primals)).accuracy
        return dataclasses.replace(transform, accuracy=accuracy), change

    @jax.jit(static_argnums=0)
    def isolated(order: int, *inputs: Any) -> Transform:
        return isolate_failure(functools.partial(with_rule, order))(*inputs)

    return isolated


@under_transforms(_differentiable)
def transform_near(
    order: int,
    program: Program,
    z: Array,
    rule: Rule,
    symbol: Symbol | None,
    guide: Guide,
) -> Transform:
    """The transform at the equilibrium near z, with its modes as the guide has them.

    If the first run leaves its accuracy in doubt, more follow with other rounding.
    """
    inputs, start = (program, symbol, guide, rule, order), Start(z, np.ones(z.size))
    with rehearsal(_run, *inputs, start):
        run = functools.partial(_run, *inputs)
        return repeat(run, start, other_rounding, compare, inputs).transform


def normalize(
    h: Callable[..., Any],
    z: Array,
    order: int,
    args: Sequence[Any],
    rule: Rule,
    symbol: Symbol | None = None,
    conserved: Callable[..., Any] | None = None,
) -> Transform:
    """The transform that leaves the terms which ``rule`` keeps. A plain call raises on failure."""
    require_known_to(h, order)
    with announced(f"order {order} with {z.size // 2} degrees of freedom"):
        program = trace_hamiltonian(h, z, args)
        guide = None if conserved is None else _trace_conserved(conserved, z, args)
        transform = transform_near(order, program, z, rule, symbol, guide)
        raise_on_failure(
            transform.status, functools.partial(_name_the_operation, program, z, order)
        )
    return transform


def _trace_conserved(conserved: Callable[..., Any], z: Array, args: Sequence[Any]) -> Program:
    try:
        require_function(conserved, 1 + len(args), "conserved(z, *args)")
    except PbnfError:
        require_function(conserved, 1, "conserved(z)")
        args = ()
    return trace(lambda *inputs: as_real(conserved(*inputs), "conserved").reshape(()), z, args)


def _name_the_operation(program: Program, z: Array, order: int, status: Status) -> None:
    """If h is not finite or not smooth, raise with the operation that is at fault."""
    if status not in (Status.NOT_FINITE, Status.NOT_SMOOTH, Status.ZERO_EIGENVALUE):
        return
    around: tuple[Any, ...] = ()
    if status == Status.NOT_SMOOTH:
        point = newton(program, z)
        z, around = point.z, (np.diag(np.maximum(point.uncertainty, 1e-150)), 1.0)
    code, message = diagnose(program, z, max(order, 4), *around)
    if message:
        raise PbnfError(message, code)


def memory_estimate(n: int, order: int) -> int:
    """The bytes that one normalisation in ``n`` variables needs, roughly."""
    return (400 + 16 * n) * count_up_to(n, order) + 250 * order * count(n, order)


def require_room(n: int, order: int) -> None:
    """Refuse a size that would exhaust memory. Call this before building any table."""
    require_memory(memory_estimate(n, order), f"Order {order} with {n // 2} degrees of freedom")
