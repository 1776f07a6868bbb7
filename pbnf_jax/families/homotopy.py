"""Carrying an equilibrium from one parameter to another without leaving its branch."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import Status, first_failure
from pbnf_jax.equilibrium.diagonalize import diagonalize
from pbnf_jax.equilibrium.newton import CriticalPoint, equilibrate, iterate
from pbnf_jax.equilibrium.tracking import followed_matrix
from pbnf_jax.families.family import Family

_LANES = 8  # members that walk together: all wait for the slowest
_NEWTON_STEPS = 7
_MAX_CHANGE = 0.1  # of the equilibrated Hessian in one step
_MAX_TRIES = 2000
_MIN_STEP = 1e-9


class Anchor(NamedTuple):
    """A solved member. A table of anchors has one more leading axis."""

    parameter: Array
    point: CriticalPoint
    reference: Array  # a symplectic matrix at or near the point, with modes in the first order


def walk_all(
    family: Family, anchors: Anchor, widths: Array, targets: Array, slots: Any
) -> tuple[Anchor, Anchor]:
    """Solve each target from its nearest anchor. Gives the new table, and the solutions.

    Args:
        family: the Hamiltonians.
        anchors: the table.
        widths: the range of each parameter, by which distances are measured.
        targets: axes (member, component).
        slots: for each target, the row of the table that it is to fill, or one past the end.
    """

    def solve(anchors: Anchor, target: Array, slot: Array) -> Anchor:
        distances = (((anchors.parameter - target[None]) / widths[None]) ** 2).sum(axis=1)
        nearest = jnp.argmin(jnp.where(anchors.point.status == Status.OK, distances, np.inf))
        start = jax.tree.map(lambda leaf: leaf[nearest], anchors)
        return _walk(family, start, target, slot < len(distances))

    def abreast(anchors: Anchor, inputs: tuple[Array, Array]) -> tuple[Anchor, Anchor]:
        ends = jax.vmap(solve, (None, 0, 0))(anchors, *inputs)
        table = jax.tree.map(
            lambda old, new: old.at[inputs[1]].set(new, mode="drop"), anchors, ends
        )
        return table, ends

    lanes = math.gcd(len(slots), _LANES)
    inputs = targets.reshape(-1, lanes, len(widths)), slots.reshape(-1, lanes)
    anchors, ends = jax.lax.scan(abreast, anchors, inputs)
    return anchors, jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), ends)


class _Walk(NamedTuple):
    here: Anchor
    fraction: Array
    step: Array
    tries: Array


def _walk(family: Family, start: Anchor, target: Array, is_anchor: Array) -> Anchor:
    """Predict and correct along the straight line to the target. The steps die out at a fold."""
    line = target - start.parameter

    def attempt(walk: _Walk) -> _Walk:
        point = walk.here.point
        fraction = jnp.minimum(walk.fraction + walk.step, 1)
        parameter = jnp.where(fraction == 1, target, start.parameter + fraction * line)

        scale = equilibrate(point.hessian)
        _, force = jax.jvp(
            lambda parameter: family.at(parameter).value_and_grad(point.z)[1],
            (walk.here.parameter,),
            (parameter - walk.here.parameter,),
        )
        # The shift lets a walk start at a singular point, such as a symmetric bifurcation.
        stiffness = scale[:, None] * point.hessian * scale[None] + 1e-12 * np.eye(len(scale))
        move = -jnp.linalg.solve(stiffness, scale * force)
        found = iterate(family.at(parameter), point.z + scale * move, _NEWTON_STEPS)

        # Another branch would show as a long correction, or as a different Hessian.
        correction = jnp.abs((found.z - point.z) / scale - move).max()
        change = jnp.abs(scale[:, None] * (found.hessian - point.hessian) * scale[None]).max()
        short = (correction <= 0.3 * jnp.abs(move).max()) | (change < 1e-4)
        good = (found.status == Status.OK) & short & (change < _MAX_CHANGE)

        # Under vmap a cond takes both branches, whereas a loop that no member needs is skipped.
        _, reference = jax.lax.while_loop(
            lambda state: state[0],
            lambda state: (jnp.bool(False), followed_matrix(state[1], diagonalize(found.hessian))),
            (good & (is_anchor | (fraction < 1)), walk.here.reference),
        )
        forward = _Walk(Anchor(parameter, found, reference), fraction, 1.5 * walk.step, walk.tries)
        back = walk._replace(step=(fraction - walk.fraction) / 3)
        walk = jax.tree.map(lambda a, b: jnp.where(good, a, b), forward, back)
        return walk._replace(tries=walk.tries + 1)

    def unfinished(walk: _Walk) -> Array:
        possible = (start.point.status == Status.OK) & jnp.isfinite(line).all()
        return possible & (walk.fraction < 1) & (walk.step > _MIN_STEP) & (walk.tries < _MAX_TRIES)

    begin = _Walk(start, jnp.float64(0), jnp.float64(1), jnp.int32(0))
    end, fraction, _, _ = jax.lax.while_loop(unfinished, attempt, begin)
    status = first_failure(
        (~jnp.isfinite(target).all(), Status.NOT_FINITE),
        (start.point.status != Status.OK, start.point.status),
        (fraction < 1, Status.OFF_BRANCH),
    )
    return end._replace(point=end.point._replace(status=status))
