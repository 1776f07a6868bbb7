"""Rules for functions that are smooth only in pieces: abs, max, floor, sort and their like."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.checks.status import is_inexact
from pbnf_jax.jet.interpreter import Jet, rule, terms_rule
from pbnf_jax.jet.rules.choices import on_boundary, piecewise_constant
from pbnf_jax.jet.rules.fallback import integrate, linearised
from pbnf_jax.jet.rules.linear import linear
from pbnf_jax.jet.rules.solves import unknown_nearby
from pbnf_jax.jet.values import Series, degree_of, nan_where, spoil, value_of, wide
from pbnf_jax.recording.graph import Step
from pbnf_jax.recording.tangent import tangent_graph


@terms_rule("abs")
def _abs(jet: Jet, step: Step, y: Array, u: Series) -> Array:
    if jnp.iscomplexobj(u.value):
        return jet.call(lambda u: jnp.sqrt(u.real**2 + u.imag**2), u).terms
    return nan_where(jet.reaches_zero(u.value, u.terms, u), wide(jnp.sign(u.value)) * u.terms)


@terms_rule("max", "min")
def _max(jet: Jet, step: Step, y: Array, a: Any, b: Any) -> Array:
    first, second = (jet.terms(x, max(degree_of(a), degree_of(b))) for x in (a, b))
    terms = jnp.where(wide(y == value_of(a)), first, second)
    return nan_where(jet.reaches_zero(value_of(a) - value_of(b), first - second, a, b), terms)


@rule("clamp")
def _clamp(jet: Jet, step: Step, *operands: Any) -> list[Any]:
    return [jet.call(lambda low, u, high: lax.min(lax.max(low, u), high), *operands)]


@rule("reduce_max", "reduce_min", "argmax", "argmin")
def _extreme(jet: Jet, step: Step, u: Series) -> list[Any]:
    axes, (result,) = step.params["axes"], step(u.value)
    extreme = jnp.max if "max" in step.name else jnp.min
    best = extreme(u.value, axes, keepdims=True)
    # Of tied entries, any will do: if their terms differ, the result is NaN.
    terms = jnp.max(jnp.where(wide(u.value == best), u.terms, -np.inf), axes, keepdims=True)
    nearby = extreme(u.nearby, axes, keepdims=True)
    if step.name.startswith("arg"):
        rivals = on_boundary(jet, u, Series(best, terms, nearby)).any(axes)
        return [piecewise_constant(jet, result, rivals)]
    crosses = jet.reaches_zero(u.value - best, u.terms - terms, u, best).any(axes)
    return [Series(result, nan_where(crosses, terms.squeeze(axes)), nearby.squeeze(axes))]


@rule("sort", "top_k", "cummax", "cummin", "scatter-max", "scatter-min")
@rule("reduce_window_max", "reduce_window_min")
def _order_statistics(jet: Jet, step: Step, *operands: Any) -> list[Any]:
    """Steps that pick entries by rank. A tie between any two entries counts as a kink."""
    varying = [i for i, x in enumerate(operands) if isinstance(x, Series)]
    values = step(*map(value_of, operands))
    terms = iter(linearised(jet, tangent_graph(step, varying), operands))
    results = [unknown_nearby(y, next(terms)) if is_inexact(y) else y for y in values]
    keys = [x for x in operands[: step.params.get("num_keys")] if is_inexact(value_of(x))]
    if not any(isinstance(key, Series) for key in keys):
        return results
    if step.name.startswith(("scatter", "reduce_window")):
        lines = jet.call(lambda *keys: jnp.concatenate([key.ravel() for key in keys]), *keys)
    else:
        axis = step.params.get("dimension", step.params.get("axis", -1))
        lines = jet.call(
            lambda *keys: jnp.moveaxis(jnp.stack(keys, -1), axis % keys[0].ndim, -1), *keys
        )
    order = jnp.argsort(lines.value, axis=-1)
    ranked = jet.call(lambda u, order: jnp.take_along_axis(u, order, -1), lines, order)
    tied = on_boundary(jet, jet.call(jnp.diff, ranked), np.zeros(())).any()
    return [spoil(jet.activate(result), tied) for result in results]


@rule("sign")
def _sign(jet: Jet, step: Step, u: Series) -> list[Any]:
    if jnp.iscomplexobj(u.value):
        return [jet.call(lambda u: u / jnp.abs(u), u)]
    return [piecewise_constant(jet, step(u.value)[0], on_boundary(jet, u, np.zeros(())))]


@rule("floor", "ceil", "round")
def _round(jet: Jet, step: Step, u: Series) -> list[Any]:
    edge = jnp.floor(u.value) + 0.5 if step.name == "round" else jnp.round(u.value)
    return [piecewise_constant(jet, step(u.value)[0], on_boundary(jet, u, edge))]


@rule("rem")
def _remainder(jet: Jet, step: Step, a: Any, b: Any) -> list[Any]:
    (value,) = step(value_of(a), value_of(b))
    quotient = jnp.round((value_of(a) - value) / value_of(b))
    smooth = jet.call(lambda a, b, quotient: a - quotient * b, a, b, quotient)
    return [spoil(smooth._replace(value=value), _truncation_jumps(jet, jet.call(jnp.divide, a, b)))]


@rule("convert_element_type")
def _convert(jet: Jet, step: Step, u: Series) -> list[Any]:
    if is_inexact(step.output_types[0]):
        return linear(jet, step, [u], step)
    (value,) = step(u.value)
    jumps = on_boundary(jet, u, np.zeros(())) if value.dtype == bool else _truncation_jumps(jet, u)
    return [piecewise_constant(jet, value, jumps)]


def _truncation_jumps(jet: Jet, u: Series) -> Array:
    edge = jnp.round(u.value)
    return on_boundary(jet, u, edge) & (edge != 0)


@rule("atan2")
def _angle(jet: Jet, step: Step, y: Any, x: Any) -> list[Any]:
    (angle,) = integrate(jet, step, y, x)
    if not isinstance(angle, Series):
        return [angle]
    y_crosses, x_crosses = (on_boundary(jet, u, np.zeros(())) for u in (y, x))
    on_cut = y_crosses & (x_crosses | (value_of(x) <= 0))
    return [spoil(angle, on_cut | (x_crosses & (value_of(y) == 0)))]


@rule("bessel_i1e")
def _scaled_bessel(jet: Jet, step: Step, u: Series) -> list[Any]:
    """exp(−|u|) I₁(u), whose kink at zero JAX's rule passes over."""
    (y,) = integrate(jet, step, u)
    return [spoil(jet.activate(y), on_boundary(jet, u, np.zeros(())))]
