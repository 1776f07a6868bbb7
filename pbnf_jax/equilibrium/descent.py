"""Descent from a rough guess, for when Newton's method alone fails."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pbnf_jax.checks.status import Status
from pbnf_jax.equilibrium.newton import CriticalPoint, equilibrate, iterate
from pbnf_jax.jet.derivatives import derivatives
from pbnf_jax.recording.program import Program

_STEPS = 400


def descend_and_iterate(program: Program, guess: Array) -> CriticalPoint:
    """Newton's method from up to three starts, until one converges.

    The starts are the guess, the end of a descent on |∇h|², which finds saddles too, and the
    end of a descent on h, which reaches a minimum from beyond an inflection.
    """

    def unfinished(state: tuple[Array, CriticalPoint]) -> Array:
        attempt, point = state
        return (attempt < 3) & (point.status == Status.NOT_CONVERGED)

    def retry(state: tuple[Array, CriticalPoint]) -> tuple[Array, CriticalPoint]:
        attempt, _ = state
        start = _descend(program, guess, attempt == 2, jnp.where(attempt == 0, 0, _STEPS))
        return attempt + 1, iterate(program, start)

    square = jnp.zeros((guess.size, guess.size))
    failed = CriticalPoint(
        guess, jnp.float64(0), square, guess, jnp.bool(False), jnp.int32(Status.NOT_CONVERGED)
    )
    return jax.lax.while_loop(unfinished, retry, (jnp.int32(0), failed))[1]


def _descend(program: Program, guess: Array, on_energy: Array, steps: Array) -> Array:
    """Rprop, whose steps use only the gradient's signs and so do not depend on units."""
    import optax  # slow to import, and most searches never come here

    optimiser = optax.rprop(0.01, min_step_size=1e-12, max_step_size=0.1)

    def advance(k: Array, carry: Any) -> Any:
        (z, trial, state), rulers = carry
        value, gradient, hessian, _ = derivatives(program, trial)
        # The first step sets the scales, which spares compiling the derivatives once more.
        scale = equilibrate(hessian)
        unit = scale * jnp.linalg.norm(scale * gradient)
        unit = jnp.where(guess == 0, unit, jnp.minimum(unit, jnp.abs(guess)))
        scale, unit = rulers = jnp.where(k == 0, jnp.stack([scale, unit]), rulers)

        slope = jnp.where(on_energy, gradient, hessian @ (scale**2 * gradient))
        update, adapted = optimiser.update(jnp.sign(slope), state)
        forward = trial, trial + unit * update, adapted
        back = z, (z + trial) / 2, state
        defined = jnp.isfinite(value + slope.sum())
        return jax.tree.map(lambda a, b: jnp.where(defined, a, b), forward, back), rulers

    start = (guess, guess, optimiser.init(guess)), jnp.ones((2, guess.size))
    return jax.lax.fori_loop(0, steps, advance, start)[0][0]
