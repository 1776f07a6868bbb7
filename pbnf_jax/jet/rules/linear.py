"""Rules for steps that are linear in all their floating-point operands together."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.checks.status import is_inexact
from pbnf_jax.jet.interpreter import Jet, rule, terms_rule
from pbnf_jax.jet.kernels import total
from pbnf_jax.jet.values import DEGREE, Series, degree_of, nearby_of, padded, value_of
from pbnf_jax.recording.graph import Step

# Steps whose parameters hold just as well when the operands have three more axes at the end.
_UNCHANGED = {"neg", "real", "imag", "conj", "squeeze", "rev", "cumsum"}
_UNCHANGED |= {"concatenate", "stack", "unstack", "split"}
# Steps that need vmap for those axes.
_MAPPED = {"gather", "scatter", "scatter-add", "scatter-sub", "fft", "tile", "complex"}
_MAPPED |= {"dynamic_slice", "dynamic_update_slice", "reduce_window_sum"}
# A sum of up to this many arrays is written out, so that it vectorises along the directions.
SHORT_SUM = 8


def map_terms(f: Callable[..., Sequence[Array]], terms: Sequence[Array]) -> list[Array]:
    """Apply a linear function of values to every term."""
    tail = terms[0].shape[DEGREE:]
    flat = [each.reshape(*each.shape[:DEGREE], math.prod(tail)) for each in terms]
    return [y.reshape(*y.shape[:-1], *tail) for y in jax.vmap(f, -1, -1)(*flat)]


def sum_axis(terms: Array, axis: int) -> Array:
    if not 0 < terms.shape[axis] <= SHORT_SUM:
        return terms.sum(axis)
    return total(lax.index_in_dim(terms, i, axis, False) for i in range(terms.shape[axis]))


def linear(jet: Jet, step: Step, operands: Sequence[Any], f: Callable[..., Any]) -> list[Series]:
    """The results of a linear step, where ``f`` maps the terms of floating-point operands."""
    degree = max(map(degree_of, operands))
    terms = f(*(jet.terms(x, degree) for x in operands if is_inexact(value_of(x))))
    values, nearby = step(*map(value_of, operands)), step(*map(nearby_of, operands))
    return [Series(*parts) for parts in zip(values, terms, nearby, strict=True)]


@rule(*_UNCHANGED)
def _unchanged(jet: Jet, step: Step, *operands: Any) -> list[Series]:
    return linear(jet, step, operands, step)


@rule(*_MAPPED)
def _mapped(jet: Jet, step: Step, *operands: Any) -> list[Series]:
    # What fills a gather outside its range is a constant.
    changed = {"fill_value": 0} if step.name == "gather" else {}

    def on_term(*terms: Array) -> list[Array]:
        remaining = iter(terms)
        return step(
            *(next(remaining) if is_inexact(value_of(x)) else x for x in operands), **changed
        )

    return linear(jet, step, operands, lambda *terms: map_terms(on_term, terms))


@terms_rule("add", "add_any", "sub")
def _add(jet: Jet, step: Step, y: Array, a: Any, b: Any) -> Array:
    if not isinstance(b, Series):
        return a.terms
    other = -b.terms if step.name == "sub" else b.terms
    if not isinstance(a, Series):
        return other
    degree = max(degree_of(a), degree_of(b))
    return padded(a.terms, degree) + padded(other, degree)


@terms_rule("slice", elementwise=False)
def _slice(jet: Jet, step: Step, y: Array, u: Series) -> Array:
    start, limit, strides = (
        step.params[key] for key in ("start_indices", "limit_indices", "strides")
    )
    limit = (*limit, *u.terms.shape[DEGREE:])
    return lax.slice(u.terms, (*start, 0, 0, 0), limit, strides and (*strides, 1, 1, 1))


@terms_rule("broadcast_in_dim", elementwise=False)
def _broadcast(jet: Jet, step: Step, y: Array, u: Series) -> Array:
    axes = (*step.params["broadcast_dimensions"], *range(y.ndim, y.ndim + 3))
    return lax.broadcast_in_dim(u.terms, y.shape + u.terms.shape[DEGREE:], axes)


@terms_rule("transpose", "reshape", elementwise=False)
def _rearrange(jet: Jet, step: Step, y: Array, u: Series) -> Array:
    rank = np.ndim(u.value)
    axes = step.params.get("permutation") or step.params.get("dimensions") or range(rank)
    terms = lax.transpose(u.terms, (*axes, *range(rank, rank + 3)))
    return lax.reshape(terms, y.shape + terms.shape[DEGREE:])


@terms_rule("pad", elementwise=False)
def _pad(jet: Jet, step: Step, y: Array, u: Any, fill: Any) -> Array:
    if isinstance(fill, Series):
        degree = max(degree_of(u), degree_of(fill))
        return map_terms(step, [jet.terms(u, degree), jet.terms(fill, degree)])[0]
    padding = (*step.params["padding_config"], *[(0, 0, 0)] * 3)
    return lax.pad(u.terms, jnp.zeros((), y.dtype), padding)


@terms_rule("reduce_sum", elementwise=False)
def _sum(jet: Jet, step: Step, y: Array, u: Series) -> Array:
    terms = u.terms
    for axis in sorted(step.params["axes"], reverse=True):
        terms = sum_axis(terms, axis)
    return terms
