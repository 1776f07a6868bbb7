"""The flow of a normal form, in normal coordinates."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import PbnfError, Status, is_concrete
from pbnf_jax.compilation.stage import Stage
from pbnf_jax.equilibrium import modes
from pbnf_jax.normalization.transform import Series, evaluate_series

_MAX_STEPS = 1_000_000


@Stage
def turn(kinds: Array, frequencies: Array, w: Array, times: Array) -> Array:
    """The flow of Σ frequency_k I_k from one point, with axes (*times, coordinate)."""
    rates, complexifier = modes.eigenvalues(kinds, frequencies), modes.complexifier(kinds)
    factors = jnp.exp(jnp.tensordot(times, jnp.concatenate([rates, -rates]), 0))
    start = complexifier @ w
    # A coordinate that is zero stays so, even where its factor overflows.
    factors = jnp.where(
        jnp.isfinite(factors) | jnp.broadcast_to(start != 0, factors.shape), factors, 0
    )
    return (factors @ (start[:, None] * complexifier.conj())).real


def resonant_flow(
    kinds: Array,
    frequencies: Array,
    vectors: Sequence[Sequence[int]],
    hamiltonian: Series,
    w: Array,
    times: Array,
) -> Array:
    """The flow of K, which has terms with these resonance vectors. It is NaN where it fails.

    Any Σ ν_k I_k with m·λ(ν) = 0 for every vector m commutes with K. With the ν nearest to the
    frequencies, its flow is the fast rotation, which is explicit, and that of the rest is slow.
    """
    d = len(frequencies)
    rates = modes.eigenvalues(np.tile(np.asarray(kinds), (d, 1)), np.eye(d))
    conditions = np.array(vectors) @ rates.T
    conditions = np.vstack([conditions.real, conditions.imag])
    commuting = np.eye(d) - np.linalg.pinv(conditions, 1e-10) @ conditions
    return _integrate(kinds, frequencies, commuting, hamiltonian, w, times)


def require_finite_orbit(orbit: Array, times: Array) -> None:
    """Raise if a known orbit has a point that is not finite."""
    if is_concrete(orbit) and (lost := ~np.isfinite(orbit).all(axis=-1)).any():
        time = min(np.asarray(times)[lost].ravel().tolist(), key=abs)
        raise PbnfError(
            f"The flow is not finite at t = {time:g}. The orbit escapes, as along a saddle, or z "
            f"or a time is not finite, or the resonant terms need over {_MAX_STEPS:,} steps. Ask "
            "for shorter times, or start nearer to the equilibrium.",
            Status.NOT_FINITE,
        )


@Stage
def _integrate(
    kinds: Array, frequencies: Array, commuting: Any, hamiltonian: Series, w: Array, times: Array
) -> Array:
    import diffrax

    fast, flat = jax.lax.stop_gradient(commuting @ frequencies), times.ravel()
    size = jax.lax.stop_gradient(jnp.abs(w).max()) + 1e-200

    def field(_: Any, state: Array, span: Array) -> Array:
        slope = jax.grad(lambda w: evaluate_series(hamiltonian, w) - fast @ modes.actions(kinds, w))
        by_q, by_p = jnp.split(slope(size * state), 2)
        return span / size * jnp.concatenate([by_p, -by_q])

    def one_way(sign: Array) -> Array:
        """The states at the times of this sign, in one pass. Others get the first state."""
        ahead = jnp.where(jnp.isfinite(flat) & ((flat >= 0) == (sign > 0)), sign * flat, 0)
        span = jax.lax.stop_gradient(ahead.max() + 1e-3 / jnp.abs(frequencies).max())
        order = jnp.argsort(ahead)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Dopri8(),
            *(0.0, 1.0, 0.25, w / size, sign * span),
            saveat=diffrax.SaveAt(ts=jnp.minimum(ahead[order] / span, 1)),
            stepsize_controller=diffrax.PIDController(rtol=1e-13, atol=1e-13),
            adjoint=diffrax.ForwardMode(),
            max_steps=_MAX_STEPS,
            throw=False,
        )
        return size * solution.ys[jnp.argsort(order)]

    if not flat.size:
        return jnp.zeros((*times.shape, w.size))
    later, earlier = jax.lax.map(one_way, np.array([1.0, -1.0]))
    slow = jnp.where(flat[:, None] >= 0, later, earlier)
    return jax.vmap(turn, (None, None, 0, 0))(kinds, fast, slow, flat).reshape(*times.shape, w.size)
