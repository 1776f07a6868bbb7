"""Rules for comparisons and for what they select.

A comparison on its boundary is marked unsure. That does no harm until it chooses between series
that differ, which then become NaN.
"""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.checks.status import is_inexact
from pbnf_jax.jet.interpreter import CHOICE_RULES, Jet, rule, with_rank
from pbnf_jax.jet.values import (
    TERM_AXES,
    Choice,
    Series,
    degree_of,
    is_active,
    nan_where,
    nearby_of,
    spoil,
    value_of,
    wide,
)
from pbnf_jax.recording.graph import Step

_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "eq_to")
_ELEMENTWISE = ("not", "xor", "add", "sub", "mul", "div", "rem", "neg", "max", "min", "clamp")
_MOVES = ("broadcast_in_dim", "reshape", "transpose", "squeeze", "slice", "rev", "concatenate")


def on_boundary(jet: Jet, a: Any, b: Any) -> Array:
    """Where a − b has a zero within rounding or the margin, and is not zero throughout."""
    between, rank = (a, b), max(np.ndim(value_of(a)), np.ndim(value_of(b)))
    a, b, degree = with_rank(a, rank), with_rank(b, rank), max(degree_of(a), degree_of(b))
    gap, terms = value_of(a) - value_of(b), jet.terms(a, degree) - jet.terms(b, degree)
    moves = jet.reaches_zero(gap, terms, *between).any(TERM_AXES)
    jumps = jnp.isnan(value_of(a)) | jnp.isnan(value_of(b))
    return moves | jumps | ((gap == 0) & (nearby_of(a) != nearby_of(b)))


def piecewise_constant(jet: Jet, value: Array, unsure: Any) -> Series | Choice:
    return spoil(jet.activate(value), jnp.broadcast_to(unsure, value.shape))


@rule(*_COMPARISONS)
def _compare(jet: Jet, step: Step, a: Any, b: Any) -> list[Choice]:
    unsure = jnp.isnan(a.value) if a is b else on_boundary(jet, a, b)
    return [Choice(step(value_of(a), value_of(b))[0], unsure)]


@rule("is_finite")
def _is_finite(jet: Jet, step: Step, u: Series) -> list[Choice]:
    (finite,) = step(u.value)
    return [Choice(finite, ~finite & (jnp.isnan(u.value) | (u.value != u.nearby)))]


@rule("select_n")
@rule("select_n", table=CHOICE_RULES)
def _select(jet: Jet, step: Step, which: Any, *cases: Any) -> list[Any]:
    values = list(map(value_of, cases))
    (value,) = step(value_of(which), *values)
    index = jnp.broadcast_to(value_of(which), value.shape)
    unsure = _unsure(which, value.shape)
    jumps = unsure & _any(case != values[0] for case in values[1:]) if is_active(which) else False
    if not is_inexact(value):
        return [
            Choice(value, jumps | lax.select_n(index, *(_unsure(c, value.shape) for c in cases)))
        ]
    if not any(map(is_active, cases)):
        return [piecewise_constant(jet, value, jumps)]
    options = [jet.terms(case, max(map(degree_of, cases))) for case in cases]
    terms = lax.select_n(jnp.broadcast_to(wide(index), options[0].shape), *options)
    result = Series(value, terms, lax.select_n(index, *map(nearby_of, cases)))
    if not is_active(which):
        return [result]
    bends = wide(unsure) & _any(option != options[0] for option in options[1:])
    nearby = nan_where(unsure, result.nearby)
    return [spoil(Series(value, nan_where(bends, terms), nearby), jumps)]


@rule("and", "or", table=CHOICE_RULES)
def _and_or(jet: Jet, step: Step, a: Any, b: Any) -> list[Choice]:
    (value,) = step(value_of(a), value_of(b))
    unsure = [_unsure(x, value.shape) for x in (a, b)]
    if value.dtype != bool:
        return [Choice(value, _any(unsure))]
    # One operand that is surely false settles an `and`.
    decisive = step.name == "or"
    settled = _any(~u & (value_of(x) == decisive) for u, x in zip(unsure, (a, b), strict=True))
    return [Choice(value, _any(unsure) & ~settled)]


@rule("reduce_and", "reduce_or", table=CHOICE_RULES)
def _all_any(jet: Jet, step: Step, u: Choice) -> list[Choice]:
    axes = step.params["axes"]
    settled = (~u.where_unsure & (u.value == (step.name == "reduce_or"))).any(axes)
    return [
        Choice(step(u.value)[0], u.where_unsure.any(axes) & ~(settled & (u.value.dtype == bool)))
    ]


@rule(*_COMPARISONS, *_ELEMENTWISE, "convert_element_type", table=CHOICE_RULES)
def _elementwise(jet: Jet, step: Step, *operands: Any) -> list[Any]:
    (value,) = step(*map(value_of, operands))
    return [piecewise_constant(jet, value, _any(_unsure(x, value.shape) for x in operands))]


@rule(*_MOVES, table=CHOICE_RULES)
def _move(jet: Jet, step: Step, *operands: Any) -> list[Choice]:
    unsure = step(*(_unsure(x, np.shape(value_of(x))) for x in operands))
    return [Choice(step(*map(value_of, operands))[0], unsure[0])]


def _unsure(operand: Any, shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(operand.where_unsure if isinstance(operand, Choice) else False, shape)


def _any(masks: Any) -> Any:
    return functools.reduce(operator.or_, masks, False)
