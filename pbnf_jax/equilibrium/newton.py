"""Damped Newton iteration for a critical point, with tests that do not depend on units.

Along each principal axis of the Hessian, the point has converged once the gradient is within its
own rounding. That is at least what rounding z does to it. If the steps stall, the function has
more, which the misfit of the gradient over a short step then measures.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import Status, first_failure
from pbnf_jax.jet.derivatives import derivatives
from pbnf_jax.jet.series import generic_offsets
from pbnf_jax.recording.program import Program

_EPS = np.finfo(float).eps
_MAX_STEPS = 150
_MIN_DAMPING = 1e-8
_RANK_CUTOFF = 1e-14  # of the equilibrated Hessian's largest eigenvalue
_STRAIGHT = 1e-6  # over a step that changes the Hessian less than this, the gradient is linear
_DEGENERATE = 0.05  # a curvature that rounding changes by this share may as well be zero


class CriticalPoint(NamedTuple):
    """Where the iteration ended. The numbers mean nothing unless ``status`` is OK."""

    z: Array
    energy: Array
    hessian: Array
    uncertainty: Array  # of each component of z, from rounding
    degenerate: Array  # the Hessian is singular, as far as rounding lets us tell
    status: Array


class _Iterate(NamedTuple):
    """A point with its derivatives. In z / scale, the Hessian has these axes as its columns."""

    z: Array
    energy: Array
    gradient: Array
    hessian: Array
    scale: Array
    axes: Array
    compliance: Array  # the inverse curvature along each axis, or zero if it has none

    def along_axes(self, gradient: Array) -> Array:
        return (self.axes * (self.scale * gradient)[:, None]).sum(axis=0)

    def correction(self, forces: Array) -> Array:
        """The step that removes these components of the gradient along the axes."""
        return -self.scale * (self.axes * (self.compliance * forces)[None]).sum(axis=1)

    def rounding(self, measured: Array) -> Array:
        """The rounding in each component of the gradient along the axes."""
        from_z = _EPS / 2 * (jnp.abs(self.hessian) * jnp.abs(self.z)[None]).sum(axis=1)
        return self._replace(axes=jnp.abs(self.axes)).along_axes(jnp.maximum(from_z, measured))

    def forces(self, gradient: Array, measured: Array) -> Array:
        """The components of a gradient along the axes, without those that are only rounding."""
        forces = self.along_axes(gradient)
        return jnp.where(jnp.abs(forces) <= self.rounding(measured), 0, forces)


class _State(NamedTuple):
    point: _Iterate
    unit: Array  # the scale at the guess: a fixed ruler, on which a runaway never looks slow
    damping: Array
    change: Array  # relative change of the Hessian over the last full step
    measured: Array  # the rounding that has shown in each component of the gradient
    blur: Array  # the relative change of the curvatures within rounding, once that is reached
    steps: Array
    done: Array


def equilibrate(hessian: Array) -> Array:
    """Scales s for which each non-zero row of s_i H_ij s_j has its largest entry near 1."""
    size = jnp.abs(jax.lax.stop_gradient(hessian))
    diagonal = jnp.diagonal(size)

    def improve(_: Array, scale: Array) -> Array:
        largest = (scale[:, None] * size * scale[None]).max(axis=1)
        return jnp.where(largest > 0, scale * jax.lax.rsqrt(largest), scale)

    return jax.lax.fori_loop(0, 8, improve, jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 1))


def iterate(
    program: Program, guess: Array, max_steps: int = _MAX_STEPS, seed: Array | float = 0.0
) -> CriticalPoint:
    """Follow Newton's method from ``guess``. The function is compiled in only once.

    A ``seed`` other than zero adds a few more units of rounding to the gradient and the Hessian.
    """

    def reach(z: Array, unit: Array) -> Array:
        return _size(jnp.maximum(jnp.abs(z), jnp.abs(z - guess)) / unit)

    def advance(state: _State) -> _State:
        point, first, full = state.point, state.steps == 0, state.damping == 1
        forces = point.forces(point.gradient, state.measured)
        # With no force left, one last trial shows what rounding does to the curvatures.
        arrived = ~first & (forces * point.compliance == 0).all()
        shake = 2 * generic_offsets(guess.size) * point.rounding(state.measured)
        step = point.correction(jnp.where(arrived, shake, forces))
        move = jnp.where(arrived, 1, state.damping) * step
        trial = _examine(program, point.z + move, seed)

        scaled, bend = step / point.scale, trial.hessian - point.hessian
        difference = point.scale[:, None] * bend * point.scale[None]
        on_axes = point.axes.T @ difference @ point.axes
        relative = point.compliance[:, None] * on_axes
        heading = point.compliance * forces
        stiffening = 1 + (heading[:, None] * relative * heading[None]).sum() / (scaled**2).sum()
        following = point.correction(point.forces(trial.gradient, state.measured))
        contraction = _size(following / point.scale) / _size(scaled)
        # Bounding the change of curvature stops a leap to another well, or to a flat region.
        # Every comparison fails on NaN, so the step also backs away from undefined values.
        better = (contraction < 1 - state.damping / 4) & (stiffening > 0.1) & (stiffening < 10)

        # Over a step that leaves the Hessian as it was, the error is squared to nothing.
        change = jnp.where(full & ~first & ~arrived, _size(relative), state.change)
        negligible = _size(step / state.unit) <= 1e-12 * reach(point.z, state.unit)
        done = full & (change < 1e-9) & negligible
        accept = first | (~arrived & (better | done) & jnp.isfinite(trial.energy))

        # Only a stalled step is asked: a long one might have crossed a kink.
        straight = _size(difference) < _STRAIGHT
        expected = point.gradient + ((point.hessian + bend / 2) * move[None]).sum(axis=1)
        misfit = jnp.abs(trial.gradient - expected) - jnp.abs(bend * move[None]).sum(axis=1)
        # A gradient that does not answer to a part of the step is rounding as a whole.
        misfit = jnp.maximum(misfit, jnp.minimum(32 * misfit, 2 * jnp.abs(point.gradient)))
        stalled = straight & (state.damping < 0.1) & ~arrived
        measured = jnp.where(accept & ~straight, 0, state.measured)

        # An entry off the diagonal moves a curvature only at second order.
        blur = jnp.abs(jnp.diagonal(relative)) + jnp.abs(relative * relative.T).sum(axis=1)
        return _State(
            point=jax.tree.map(lambda new, old: jnp.where(accept, new, old), trial, point),
            unit=jnp.where(first, trial.scale, state.unit),
            damping=jnp.where(accept, jnp.minimum(1, 4 * state.damping), state.damping / 4),
            change=change,
            measured=jnp.where(stalled, jnp.fmax(measured, misfit), measured),
            blur=jnp.where(arrived, jnp.nan_to_num(blur.max(), nan=1.0), np.inf),
            steps=state.steps + 1,
            done=done | arrived,
        )

    def unfinished(state: _State) -> Array:
        return ~state.done & (state.steps < max_steps) & (state.damping > _MIN_DAMPING)

    ones, zeros = jnp.ones(guess.size), jnp.zeros((guess.size, guess.size))
    blank = _Iterate(guess, jnp.float64(0), 0 * ones, zeros, ones, zeros, 0 * ones)
    never = jnp.float64(np.inf)
    start = _State(
        blank, ones, jnp.float64(1), never, 0 * ones, never, jnp.int32(0), jnp.bool(False)
    )
    point, unit, _, change, measured, blur, _, _ = jax.lax.while_loop(unfinished, advance, start)

    forces, rounding = point.along_axes(point.gradient), point.rounding(measured)
    step = point.correction(forces)
    tolerance = 1e-10 * reach(point.z, unit)
    arrived, settled = blur < np.inf, change < _STRAIGHT
    # A singular Hessian leaves part of the gradient that no step removes.
    singular = (point.compliance == 0).any()
    left = jnp.abs(point.gradient + (point.hessian * step[None]).sum(axis=1))
    allowed = jnp.where((point.hessian != 0).any(axis=1), tolerance / point.scale, 0)
    stranded = singular & (left > allowed).any()
    status = first_failure(
        (
            ~jnp.isfinite(point.energy + point.gradient.sum() + point.hessian.sum()),
            Status.NOT_FINITE,
        ),
        (~(arrived | settled | (_size(step / unit) <= tolerance)) | stranded, Status.NOT_CONVERGED),
    )
    play = (jnp.abs(point.axes * point.compliance[None]) * rounding[None]).sum(axis=1)
    uncertainty = 4 * (jnp.abs(step) + _EPS * jnp.abs(point.z)) + point.scale * play
    # At a degenerate point the steps die away but the Hessian never settles.
    degenerate = singular | jnp.where(arrived, blur > _DEGENERATE, ~settled)
    # The last step is not taken: it is rounding error, and the Hessian must belong to z exactly.
    # A remnant of a component that should be zero is dropped if it is too small to change that.
    remnant = jnp.abs(point.z) <= jnp.minimum(uncertainty, _EPS * unit * reach(point.z, unit))
    z = jnp.where(remnant, 0, point.z)
    return CriticalPoint(z, point.energy, point.hessian, uncertainty, degenerate, status)


def _examine(program: Program, z: Array, seed: Array | float) -> _Iterate:
    energy, gradient, hessian, _ = derivatives(program, z)
    jitter = _EPS * jnp.sin(seed * np.arange(1, z.size + 1) ** 2)
    gradient += 2 * jitter * (jnp.abs(hessian) * jnp.abs(z)[None]).sum(axis=1)
    hessian += hessian * (jitter[:, None] + jitter[None])
    scale = equilibrate(hessian)
    values, axes = jnp.linalg.eigh(scale[:, None] * hessian * scale[None])
    compliance = jnp.where(jnp.abs(values) > _RANK_CUTOFF * _size(values), 1 / values, 0)
    return _Iterate(z, energy, gradient, hessian, scale, axes, compliance)


def _size(x: Array) -> Array:
    return jnp.sqrt((x**2).sum())
