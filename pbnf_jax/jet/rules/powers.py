"""Rules for powers and roots."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.jet.interpreter import Jet, terms_rule
from pbnf_jax.jet.kernels import exponential, power
from pbnf_jax.jet.rules.products import multiply
from pbnf_jax.jet.values import DEGREE, TERM_AXES, Series, nan_where, value_of, wide
from pbnf_jax.recording.graph import Step

_ROOTS = {"sqrt": 1 / 2, "rsqrt": -1 / 2, "cbrt": 1 / 3}


def _wide(exponent: Any) -> Any:
    return wide(exponent) if np.ndim(exponent) else exponent


def _real_power(jet: Jet, y: Array, u: Series, exponent: Any) -> Array:
    return power(wide(y), wide(u.value), u.terms, _wide(exponent), jet.doubt(u), order=jet.order)


def off_the_cut(jet: Jet, terms: Array, u: Series) -> Array:
    """The terms of a root or logarithm of u: NaN where a complex u crosses the negative axis."""
    if not jnp.iscomplexobj(u.value):
        return terms
    crosses = jet.reaches_zero(u.value.imag, u.terms.imag, u).any(TERM_AXES)
    return nan_where(wide(crosses & (u.value.real < 0)), terms)


@terms_rule(*_ROOTS)
def _root(jet: Jet, step: Step, y: Array, u: Series) -> Array:
    return off_the_cut(jet, _real_power(jet, y, u, _ROOTS[step.name]), u)


@terms_rule("integer_pow", "square")
def _integer_power(jet: Jet, step: Step, y: Array, u: Series) -> Array:
    exponent = step.params.get("y", 2)
    if exponent <= 0:
        return _real_power(jet, y, u, float(exponent)) if exponent else jet.terms(y, 1)
    # Square and multiply: unlike the recurrence, it holds at and near u = 0.
    value, terms = u.value, u.terms
    for bit in f"{exponent:b}"[1:]:
        value, terms = value * value, multiply(jet, value, terms, value, terms)
        if bit == "1":
            value, terms = value * u.value, multiply(jet, value, terms, u.value, u.terms)
    return terms


@terms_rule("pow", "fractional_pow")
def _power(jet: Jet, step: Step, y: Array, u: Any, exponent: Any) -> Array:
    if isinstance(exponent, Series):
        logarithm = jet.call(lambda u, exponent: exponent * jnp.log(u), u, exponent)
        return exponential(wide(y), jet.activate(logarithm).terms, order=jet.order)
    exponent = value_of(exponent).astype(y.dtype)
    if step.name == "fractional_pow":
        return off_the_cut(jet, _real_power(jet, y, u, exponent), u)
    whole = (exponent == jnp.round(exponent.real)) & (exponent.real >= 0)
    # Where it is not used, the recurrence gets a harmless base, to keep gradients finite.
    base = wide(jnp.where(whole, 1, u.value)), jnp.where(wide(whole), 0, u.terms)
    terms = power(wide(y), *base, _wide(exponent), jet.doubt(u), order=jet.order)
    terms = off_the_cut(jet, terms, u)
    return jnp.where(wide(whole), _binomial_series(jet, u, jnp.where(whole, exponent, 0)), terms)


def _binomial_series(jet: Jet, u: Series, n: Array) -> Array:
    """The terms of ``u^n = Σ C(n, m) u(0)^(n − m) (u − u(0))^m`` for whole n, even at u(0) = 0."""
    base, n = jnp.broadcast_arrays(u.value[None], n[None])
    m = np.arange(1.0, jet.order + 1).reshape(-1, *[1] * np.ndim(u.value))
    binomials = jnp.cumprod((n - m + 1) / m, axis=0)
    idle = ((n == m) & (base == 0)) | ((n.real < m) & ~jnp.isfinite(base ** (n - m - 2)))
    coefficients = binomials * jnp.where(idle, 1, base) ** (n - m)
    zero = jnp.zeros_like(u.value)

    def horner(terms: Array, coefficient: Array) -> tuple[Array, None]:
        return multiply(jet, coefficient, terms, zero, u.terms), None

    start = jnp.zeros((*n.shape[1:], jet.order, *u.terms.shape[DEGREE + 1 :]), u.terms.dtype)
    return lax.scan(horner, start, coefficients, reverse=True)[0]
