"""Functions defined by an equation, with derivatives of every order."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.reduction.solve import scaled_solve

# One more Newton step follows, which takes this residual down to rounding.
_TOLERANCE = 1e-11
_MAX_STEPS = 200


def implicit_root(f: Callable[[Array], Array], guess: Array, size: Array) -> Array:
    """The root of ``f`` that damped Newton steps reach from ``guess``, or NaN.

    Args:
        f: a map between vectors of one length.
        guess: where the steps start.
        size: for each equation, the size of its terms that do not depend on the unknown.
    """
    size = jax.lax.stop_gradient(size)

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        jacobian = jax.jacfwd(linear)(jnp.zeros(right.shape))
        return scaled_solve(jacobian, right, _weights(jacobian))

    return jax.lax.custom_root(f, guess, lambda f, x: _newton(f, x, size), solve_linear)


def _weights(jacobian: Array) -> Array:
    """Factors that bring the rows and columns of a Hessian to one unit."""
    diagonal = jnp.abs(jnp.diagonal(jax.lax.stop_gradient(jacobian)))
    return jnp.where(diagonal > 0, diagonal**-0.5, 1.0)


def _newton(f: Callable[[Array], Array], guess: Array, size: Array) -> Array:
    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, x, step, previous = state
        trial = x + step
        jacobian, value = jax.jacfwd(lambda x: (f(x),) * 2, has_aux=True)(trial)
        weights = _weights(jacobian)
        residual = jnp.linalg.norm(weights * value)
        terms = jnp.linalg.norm(weights * (jnp.abs(jacobian) @ jnp.abs(trial) + size))
        done = residual <= _TOLERANCE * terms
        better = done | (residual < jnp.linalg.norm(weights * previous))
        accepted = trial, -scaled_solve(jacobian, value, weights), value
        halved = x, step / 2, previous
        return (
            count + 1,
            done,
            *jax.tree.map(lambda a, b: jnp.where(better, a, b), accepted, halved),
        )

    start = 0, False, guess, jnp.zeros(guess.shape), jnp.full(guess.shape, np.inf)
    _, done, x, step, _ = jax.lax.while_loop(lambda s: (s[0] < _MAX_STEPS) & ~s[1], iterate, start)
    return jnp.where(done, x + step, np.nan)
