"""The flow of a normal form, in normal coordinates."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.staging import Stage
from pbnf_jax.equilibrium import modes
from pbnf_jax.normalization.transform import Series, evaluate_series


@Stage
def turn(kinds: Array, frequencies: Array, w: Array, times: Array) -> Array:
    """The flow of Σ frequency_k I_k from one point, with axes (*times, coordinate)."""
    rates, complexifier = modes.eigenvalues(kinds, frequencies), modes.complexifier(kinds)
    factors = jnp.exp(jnp.tensordot(times, jnp.concatenate([rates, -rates]), 0))
    return (factors @ ((complexifier @ w)[:, None] * complexifier.conj())).real


@Stage
def resonant_flow(
    kinds: Array, frequencies: Array, hamiltonian: Series, w: Array, times: Array
) -> Array:
    """The flow of K, integrated in the frame that turns with these frequencies, where it is slow.

    The result is NaN for a time that the integration cannot reach.
    """
    import diffrax

    def rest(w: Array) -> Array:
        return evaluate_series(hamiltonian, w) - frequencies @ modes.actions(kinds, w)

    def field(fraction: Any, state: Array, time: Array) -> Array:
        gradient = jax.grad(lambda w: rest(turn(kinds, frequencies, w, fraction * time)))(state)
        by_q, by_p = jnp.split(gradient, 2)
        return time * jnp.concatenate([by_p, -by_q])

    def reach(time: Array) -> Array:
        size = jax.lax.stop_gradient(jnp.abs(w).max()) + 1e-200
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, time: field(t, size * y, time) / size),
            diffrax.Dopri8(),
            *(0.0, 1.0, 0.25, w / size, time),
            stepsize_controller=diffrax.PIDController(rtol=1e-13, atol=1e-13),
            adjoint=diffrax.ForwardMode(),
            max_steps=100_000,
            throw=False,
        )
        state = jnp.where(diffrax.is_successful(solution.result), size * solution.ys[0], np.nan)
        return turn(kinds, frequencies, state, time)

    return jax.lax.map(reach, times.ravel()).reshape(*times.shape, w.size)
