"""Rules for functions with a pole or a cut that their first derivative does not show.

Most need none. The derivative of arcsin is a power of 1 − u², whose own rule finds the ends.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.jet.interpreter import Jet, rule
from pbnf_jax.jet.rules.choices import on_boundary
from pbnf_jax.jet.rules.fallback import integrate
from pbnf_jax.jet.values import Series, nan_where, value_of, wide
from pbnf_jax.recording.graph import Step

# Where a complex argument u is on the cut: one part of it vanishes, and the other is in a range.
_CUTS: dict[str, tuple[Any, Any]] = {
    "log": (jnp.imag, lambda u: u.real < 0),
    "log2": (jnp.imag, lambda u: u.real < 0),
    "log1p": (jnp.imag, lambda u: u.real < -1),
    "log2p1": (jnp.imag, lambda u: u.real < -1),
    "atanh": (jnp.imag, lambda u: jnp.abs(u.real) > 1),
    "atan": (jnp.real, lambda u: jnp.abs(u.imag) > 1),
}


def _except_at(singular: Array, results: list[Any]) -> list[Any]:
    (y,) = results
    if not isinstance(y, Series):
        return results
    return [y._replace(terms=nan_where(wide(jnp.broadcast_to(singular, y.value.shape)), y.terms))]


@rule(*_CUTS)
def _with_a_cut(jet: Jet, step: Step, u: Series) -> list[Any]:
    results = integrate(jet, step, u)
    if not jnp.iscomplexobj(u.value):
        return results
    part, in_range = _CUTS[step.name]
    return _except_at(
        on_boundary(jet, jet.call(part, u), np.zeros(())) & in_range(u.value), results
    )


@rule("acosh")
def _inverse_cosh(jet: Jet, step: Step, u: Series) -> list[Any]:
    """For a complex u with a negative real part, JAX's derivative has the wrong sign."""
    if not jnp.iscomplexobj(u.value):
        return integrate(jet, step, u)
    return [jet.call(lambda u: jnp.log(u + jnp.sqrt(u + 1) * jnp.sqrt(u - 1)), u)]


@rule("lgamma", "digamma", "polygamma", "zeta")
def _gamma(jet: Jet, step: Step, *operands: Any) -> list[Any]:
    """These have poles where their last operand is 0, −1, −2 and so on."""
    results, u = integrate(jet, step, *operands), operands[-1]
    if not isinstance(u, Series):
        return results
    return _except_at(on_boundary(jet, u, jnp.minimum(jnp.round(value_of(u)), 0)), results)


@rule("erf_inv")
def _inverse_error_function(jet: Jet, step: Step, u: Series) -> list[Any]:
    end = jnp.where(u.value < 0, -1.0, 1.0)
    return _except_at(on_boundary(jet, u, end), integrate(jet, step, u))
