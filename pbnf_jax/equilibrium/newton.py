"""Damped Newton iteration for a critical point, with tests that do not depend on units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import Status, first_failure
from pbnf_jax.jet.program import Program

_EPS = np.finfo(float).eps
_MAX_STEPS = 150
_MIN_DAMPING = 1e-8
_RANK_CUTOFF = 1e-14  # of the equilibrated Hessian's largest eigenvalue


class CriticalPoint(NamedTuple):
    """Where the iteration ended. The numbers mean nothing unless ``status`` is OK."""

    z: Array
    energy: Array
    hessian: Array
    uncertainty: Array  # of each component of z
    degenerate: Array  # the Hessian is singular, as far as rounding lets us tell
    status: Array


class _Iterate(NamedTuple):
    z: Array
    energy: Array
    gradient: Array
    hessian: Array
    scale: Array
    inverse: Array  # pseudo-inverse of the Hessian in the variables z / scale
    singular: Array

    def correction(self, gradient: Array) -> Array:
        return -self.scale * (self.inverse * (self.scale * gradient)[None]).sum(axis=1)


class _State(NamedTuple):
    point: _Iterate
    unit: Array  # the scale at the guess: a fixed ruler, on which a runaway never looks slow
    damping: Array
    change: Array  # relative change of the Hessian over the last full step
    steps: Array
    done: Array


def derivatives(program: Program, z: Array) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian."""

    def gradient(z: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = program.value_and_grad(z)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(z)
    return value, slope, hessian


def equilibrate(hessian: Array) -> Array:
    """Scales s for which each non-zero row of s_i H_ij s_j has its largest entry near 1."""
    size = jnp.abs(jax.lax.stop_gradient(hessian))
    diagonal = jnp.diagonal(size)

    def improve(_: Array, scale: Array) -> Array:
        largest = (scale[:, None] * size * scale[None]).max(axis=1)
        return jnp.where(largest > 0, scale * jax.lax.rsqrt(largest), scale)

    return jax.lax.fori_loop(0, 8, improve, jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 1))


def iterate(program: Program, guess: Array, max_steps: int = _MAX_STEPS) -> CriticalPoint:
    """Follow Newton's method from ``guess``. The function is compiled in only once."""

    def reach(z: Array, unit: Array) -> Array:
        return _size(jnp.maximum(jnp.abs(z), jnp.abs(z - guess)) / unit)

    def advance(state: _State) -> _State:
        point, first, full = state.point, state.steps == 0, state.damping == 1
        step = point.correction(point.gradient)
        trial = _examine(program, point.z + state.damping * step)

        scaled = step / point.scale
        difference = point.scale[:, None] * (trial.hessian - point.hessian) * point.scale[None]
        relative = point.inverse @ difference
        stiffening = 1 + (scaled[:, None] * relative * scaled[None]).sum() / (scaled**2).sum()
        contraction = _size(point.correction(trial.gradient) / point.scale) / _size(scaled)
        # Bounding the change of curvature stops a leap to another well, or to a flat region.
        # Every comparison fails on NaN, so the step also backs away from undefined values.
        better = (contraction < 1 - state.damping / 4) & (stiffening > 0.1) & (stiffening < 10)

        # Over a step that leaves the Hessian as it was, the error is squared to nothing.
        change = jnp.where(full & ~first, _size(relative), state.change)
        negligible = _size(step / state.unit) <= 1e-12 * reach(point.z, state.unit)
        done = full & (change < 1e-9) & negligible
        accept = first | ((better | done) & jnp.isfinite(trial.energy))
        return _State(
            point=jax.tree.map(lambda new, old: jnp.where(accept, new, old), trial, point),
            unit=jnp.where(first, trial.scale, state.unit),
            damping=jnp.where(accept, jnp.minimum(1, 4 * state.damping), state.damping / 4),
            change=change,
            steps=state.steps + 1,
            done=done,
        )

    def unfinished(state: _State) -> Array:
        return ~state.done & (state.steps < max_steps) & (state.damping > _MIN_DAMPING)

    ones, zeros = jnp.ones(guess.size), jnp.zeros((guess.size, guess.size))
    no = jnp.bool(False)
    blank = _Iterate(guess, jnp.float64(0), 0 * ones, zeros, ones, zeros, no)
    start = _State(blank, ones, jnp.float64(1), jnp.float64(np.inf), jnp.int32(0), no)
    point, unit, _, change, _, _ = jax.lax.while_loop(unfinished, advance, start)

    step = point.correction(point.gradient)
    tolerance = 1e-10 * reach(point.z, unit)
    # At a degenerate point the steps die away but the Hessian never settles.
    settled = change < 1e-6
    # A singular Hessian leaves part of the gradient that no step removes.
    left = jnp.abs(point.gradient + (point.hessian * step[None]).sum(axis=1))
    allowed = jnp.where((point.hessian != 0).any(axis=1), tolerance / point.scale, 0)
    stranded = point.singular & (left > allowed).any()
    status = first_failure(
        (
            ~jnp.isfinite(point.energy + point.gradient.sum() + point.hessian.sum()),
            Status.NOT_FINITE,
        ),
        (~(settled | (_size(step / unit) <= tolerance)) | stranded, Status.NOT_CONVERGED),
    )
    uncertainty = 4 * (jnp.abs(step) + _EPS * jnp.abs(point.z))
    degenerate = point.singular | ~settled
    # The last step is not taken: it is rounding error, and the Hessian must belong to z exactly.
    return CriticalPoint(point.z, point.energy, point.hessian, uncertainty, degenerate, status)


def _examine(program: Program, z: Array) -> _Iterate:
    energy, gradient, hessian = derivatives(program, z)
    scale = equilibrate(hessian)
    values, vectors = jnp.linalg.eigh(scale[:, None] * hessian * scale[None])
    regular = jnp.abs(values) > _RANK_CUTOFF * _size(values)
    inverse = (vectors * jnp.where(regular, 1 / values, 0)[None]) @ vectors.T
    return _Iterate(z, energy, gradient, hessian, scale, inverse, ~regular.all())


def _size(x: Array) -> Array:
    return jnp.sqrt((x**2).sum())
