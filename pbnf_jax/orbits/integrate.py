"""Hamilton's equations with their variations, by Dormand and Prince's method of order 8.

The Hamiltonian is a function of x = (z, parameter), which comes as data where it can. So the loop
is compiled once for each size, and kept on disk, which a solver that closes over it could not be.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.compilation.stage import Effort, stage_for
from pbnf_jax.equilibrium.modes import apply_j
from pbnf_jax.jet.derivatives import derivatives
from pbnf_jax.recording.program import Program

_ROWS = 16  # arcs in one call
_TOLERANCE, _VARIATIONS = 1e-13, 1e-11  # of one step: for z, and for its derivatives
_MAX_STEPS, _SHORTEST = 20_000, 1e-9
_EPS = np.finfo(float).eps


class Arcs(NamedTuple):
    """Pieces of orbits. Each array has one more axis, first, for the piece.

    Attributes:
        moves: the change of z, which is NaN if the integration failed.
        variations: the end's derivatives in the first x.
        actions: ∫ p dq.
        energies, gradients: of the Hamiltonian, at the first x.
        finest: the shortest step that was needed, as a share of the duration.
    """

    moves: Any
    variations: Any
    actions: Any
    energies: Any
    gradients: Any
    finest: Any


def integrate(program: Program, starts: np.ndarray, duration: float, sizes: np.ndarray) -> Arcs:
    """Follow known points x for one duration. Errors are measured against the ``sizes`` of z."""
    parts = []
    for first in range(0, len(starts), _ROWS):
        rows = starts[first : first + _ROWS]
        arcs = adaptive(program, rows, duration, sizes)
        parts.append([np.asarray(each)[: len(rows)] for each in arcs])
    return Arcs(*map(np.concatenate, zip(*parts, strict=True)))


def adaptive(program: Program, rows: np.ndarray, duration: float, sizes: np.ndarray) -> Arcs:
    """One call's share of `integrate`, with its padding."""
    padded = np.resize(rows, (_ROWS, rows.shape[1]))
    return _adaptive(program, padded, np.int32(len(rows)), np.float64(duration), sizes)


@jax.jit(static_argnums=3)
def replay(program: Program, starts: Array, duration: Array, steps: int) -> tuple[Arcs, Array]:
    """`integrate` in equal steps, which can be differentiated, and z before each of them."""

    def one(start: Array) -> tuple[Arcs, Array]:
        @jax.checkpoint
        def advance(y: Array, nothing: None) -> tuple[Array, Any]:
            new, _, first = _step(program, start, y, duration / steps)
            return new, (start[:-1] + y[:-1, 0], first)

        y, (path, firsts) = jax.lax.scan(advance, _initial(len(start) - 1), length=steps)
        return _as_arc(y, firsts[0], 1 / steps), path

    return jax.lax.map(one, starts)


@stage_for(Effort.BEST)
def _adaptive(program: Program, starts: Any, count: Any, duration: Any, sizes: Any) -> Arcs:
    n = len(sizes)

    def one(k: Array, carry: tuple[Arcs, Array]) -> tuple[Arcs, Array]:
        start, ratios = starts[k], sizes[:, None] / sizes[None]
        allowed = _TOLERANCE * sizes + 4 * _EPS * jnp.abs(start[:-1])

        def attempt(state: Any) -> Any:
            y, done, share, finest, steps, first = state
            # The steps that are left are made equal, so that the last is not a short one.
            taken = (1 - done) / jnp.ceil((1 - done) / share)
            new, errors, slope = _step(program, start, y, taken * duration)
            weights = ratios * _VARIATIONS * jnp.abs(y[:-1, 1:-1] / ratios).max()
            weights = jnp.concatenate([allowed[:, None], weights], axis=1)
            fifth, third = ((errors[:, :-1, :-1] / weights[None]) ** 2).sum(axis=(1, 2))
            error = jnp.nan_to_num(fifth / jnp.sqrt(fifth + 0.01 * third + 1e-300), nan=np.inf)
            good, last = error <= 1, taken == 1 - done
            return (
                jnp.where(good, new, y),
                jnp.where(good, jnp.where(last, 1, done + taken), done),
                taken * jnp.clip(0.85 * error**-0.125, 0.2, 4),
                jnp.where(good, jnp.minimum(finest, taken), finest),
                steps + 1,
                jnp.where(steps == 0, slope, first),
            )

        def unfinished(state: Any) -> Array:
            return (state[1] < 1) & (state[2] > _SHORTEST) & (state[4] < _MAX_STEPS)

        state = _initial(n), 0.0, jnp.clip(carry[1], 1e-4, 1), 1.0, 0, jnp.zeros(n + 2)
        y, done, share, finest, _, first = jax.lax.while_loop(unfinished, attempt, state)
        arc = _as_arc(jnp.where(done < 1, np.nan, y), first, finest)
        return jax.tree.map(lambda rows, row: rows.at[k].set(row), carry[0], arc), share

    blank = _as_arc(_initial(n), jnp.zeros(n + 2), 1.0)
    arcs = jax.tree.map(lambda row: jnp.zeros((_ROWS, *jnp.shape(row))), blank)
    return jax.lax.fori_loop(0, count, one, (arcs, jnp.float64(0.5)))[0]


def _initial(n: int) -> Array:
    """The state: the move and the variations as columns, with the action in one more row."""
    return jnp.asarray(np.pad(np.eye(n), ((0, 1), (1, 1))))


def _as_arc(y: Array, first: Array, finest: Any) -> Arcs:
    return Arcs(y[:-1, 0], y[:-1, 1:], y[-1, 0], first[0], first[1:], finest)


def _step(program: Program, start: Array, y: Array, step: Array) -> tuple[Array, Array, Array]:
    """The new state, its errors of orders 5 and 3, and the energy and gradient before it."""
    n, weights = len(y) - 1, _tableau()

    def stage(sums: Array, inputs: Any) -> tuple[Array, Array]:
        """Row i of the sums is the state of stage i. The result and its errors follow."""
        state, column = sums[inputs[0]], inputs[1]
        x = start + jnp.append(state[:-1, 0], 0)
        value, gradient, hessian, _ = derivatives(program, x)
        changes = (hessian[:n, :n, None] * state[None, :-1, 1:]).sum(axis=1)
        changes += hessian[:n, n:] * np.eye(n + 1)[n:]
        rates = apply_j(jnp.concatenate([gradient[:n, None], changes], axis=1))
        action = (x[n // 2 : n] * gradient[n // 2 : n]).sum() * np.eye(1, n + 2)
        rates = jnp.where(jnp.isfinite(value), step, np.nan) * jnp.concatenate([rates, action])
        return sums + column[:, None, None] * rates[None], jnp.append(value, gradient)

    sums: Any = (np.arange(len(weights)) < len(weights) - 2)[:, None, None] * y[None]
    sums, firsts = jax.lax.scan(stage, sums, (np.arange(weights.shape[1]), weights.T))
    return sums[-3], sums[-2:], firsts[0]


@functools.cache
def _tableau() -> np.ndarray:
    from scipy.integrate import DOP853

    return np.vstack([DOP853.A, DOP853.B, DOP853.E5[:-1], DOP853.E3[:-1]])
