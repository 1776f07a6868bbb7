"""Rules for exponential and trigonometric functions.

Logarithms, inverse functions and special functions need none: their derivatives are integrated.
"""

import math

import jax.numpy as jnp
from jax import Array

from pbnf_jax.jet.interpreter import Jet, terms_rule
from pbnf_jax.jet.kernels import Doubt, exponential, quotient, rotation
from pbnf_jax.jet.rounding import magnitude
from pbnf_jax.jet.values import Series, wide
from pbnf_jax.recording.graph import Step


@terms_rule("exp", "expm1", "exp2")
def _exp(jet: Jet, step: Step, y: Array, u: Series) -> Array:
    value = jnp.exp(u.value) if step.name == "expm1" else y
    terms = math.log(2) * u.terms if step.name == "exp2" else u.terms
    return exponential(wide(value), terms, order=jet.order)


@terms_rule("sin", "cos", "sinh", "cosh")
def _sine_or_cosine(jet: Jet, step: Step, y: Array, u: Series) -> Array:
    odd, even, sign = (jnp.sinh, jnp.cosh, 1) if step.name[-1] == "h" else (jnp.sin, jnp.cos, -1)
    key = sign, step.inputs
    if key not in jet.memo:
        values = wide(odd(u.value)), wide(even(u.value))
        jet.memo[key] = rotation(*values, u.terms, sign=sign, order=jet.order)
    return jet.memo[key][int(step.name.startswith("cos"))]


@terms_rule("tan", "tanh", "logistic")
def _tangent(jet: Jet, step: Step, y: Array, u: Series) -> Array:
    # Near a pole, the value is the reciprocal of the distance to it.
    has_poles = step.name == "tan" or jnp.iscomplexobj(y)
    doubt = jet.margin, wide(magnitude(y) * jet.rounding(u)) if has_poles else None
    if step.name == "tan":
        return _addition_formula(jet, y, 1 / jnp.cos(u.value) ** 2, u.terms, -1, doubt)
    # logistic(u) = (1 + tanh(u/2))/2.
    half = 0.5 if step.name == "logistic" else 1.0
    angle = half * u.value
    decay = jnp.exp(-2 * jnp.where(angle.real < 0, -angle, angle))
    slope = 4 * decay / (1 + decay) ** 2
    return _addition_formula(jet, jnp.tanh(angle), half * slope, half * u.terms, 1, doubt)


def _addition_formula(
    jet: Jet, value: Array, slope: Array, a: Array, sign: int, doubt: Doubt
) -> Array:
    """``tanh(u + a) − tanh u = slope sinh a / (cosh a + value sinh a)``, or the same for tan."""
    zero = wide(jnp.zeros_like(value))
    odd, even = rotation(zero, zero + 1, a, sign=sign, order=jet.order)
    denominator = even + sign * wide(value) * odd
    return quotient(zero, wide(slope) * odd, zero + 1, denominator, doubt, order=jet.order)
