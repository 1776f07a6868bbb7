"""Carrying an equilibrium from one parameter to another without leaving its branch."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import Status, first_failure
from pbnf_jax.equilibrium.diagonalize import diagonalize
from pbnf_jax.equilibrium.newton import CriticalPoint, iterate
from pbnf_jax.equilibrium.tracking import followed_matrix
from pbnf_jax.families.family import Family
from pbnf_jax.families.ruler import ruler
from pbnf_jax.families.stride import examine

_EPS = np.finfo(float).eps
_LANES = 8  # members that walk together: all wait for the slowest
_NEWTON_STEPS = 10
_MAX_CHANGE = 0.1  # of the equilibrated Hessian in one step, so that modes can be recognised
_SHORT = 1e-3  # of the ruler: such a step may change it more, as passing a zero curvature does
_MAX_LEAPS = 16  # tries at reaching over points that are degenerate within rounding
_MAX_TRIES = 20_000


class Anchor(NamedTuple):
    """A solved member, or the point at which its branch ended. A table has one more axis."""

    parameter: Array
    point: CriticalPoint
    reference: Array  # a symplectic matrix at or near the point, with modes in the first order
    slope: Array  # dz/d(parameter), as far as the last step has shown it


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
        nearest = jnp.argmin(jnp.where(_usable(anchors, target), distances, np.inf))
        start = jax.tree.map(lambda leaf: leaf[nearest], anchors)
        return _walk(family, start, target, widths, slot < len(distances))

    def abreast(anchors: Anchor, inputs: tuple[Array, Array]) -> tuple[Anchor, Anchor]:
        ends = jax.vmap(solve, (None, 0, 0))(anchors, *inputs)
        table = jax.tree.map(
            lambda old, new: old.at[inputs[1]].set(new, mode="drop"), anchors, ends
        )
        return table, ends

    # A CPU gains little from lanes, and one by one each anchor can set out from the last.
    lanes = 1 if jax.default_backend() == "cpu" else math.gcd(len(slots), _LANES)
    inputs = targets.reshape(-1, lanes, len(widths)), slots.reshape(-1, lanes)
    anchors, ends = jax.lax.scan(abreast, anchors, inputs)
    return anchors, jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), ends)


def _usable(anchors: Anchor, target: Array) -> Array:
    """The anchors from which to set out. One on a bifurcation does not know its branch."""
    usable = (anchors.point.status == Status.OK) & ~anchors.point.degenerate
    if len(target) > 1:
        return usable
    # With one parameter there is no way round a branch's end, so it need not be found again.
    stops = anchors.parameter[:, 0]
    beyond = jnp.sign(target[0] - stops) * jnp.sign(stops - stops[0]) > 0
    return usable | (beyond & (anchors.point.status == Status.OFF_BRANCH))


class _Walk(NamedTuple):
    here: Anchor
    share: Array  # of the way that is left, for the next step; zero on arrival
    tries: Array
    leaps: Array
    leaping: Array


def _walk(family: Family, start: Anchor, target: Array, widths: Array, is_anchor: Array) -> Anchor:
    """Predict and correct along the straight line to the target. The steps die out at a fold."""

    def is_within(share: float, step: Array, parameter: Array) -> Array:
        """Whether a step is below this share of the ruler, or lost in the parameter's rounding."""
        length = share * ruler(parameter, start.parameter, target)
        return (jnp.abs(step) <= jnp.maximum(length, _EPS / 2 * jnp.abs(parameter))).all()

    def attempt(walk: _Walk) -> _Walk:
        here, share, last = walk.here, walk.share, walk.share == 1
        parameter = jnp.where(last, target, here.parameter + share * (target - here.parameter))
        step = parameter - here.parameter
        guess = here.point.z + (here.slope * step[None]).sum(axis=1)
        found = iterate(family.at(parameter), guess, _NEWTON_STEPS)
        ends = jax.tree.map(lambda *both: jnp.stack(both), here.point, found)
        stride = examine(family, jnp.stack([here.parameter, parameter]), ends, start.point.z)

        short = is_within(_SHORT / 8, step / 8, parameter)  # which admits a few roundings
        recognisable = short | walk.leaping | (stride.change < _MAX_CHANGE)
        joined = jnp.where(
            here.point.degenerate, short, recognisable & (stride.steady | stride.exact)
        )
        # A walk may begin or end on a bifurcation. On its way, it reaches over one.
        good = jnp.where(found.degenerate, here.point.degenerate | last, joined)
        plausible = (found.status == Status.OK) & stride.linear
        good &= plausible
        leap = plausible & found.degenerate & ~good & (walk.leaps < _MAX_LEAPS)

        # Under vmap a cond takes both branches, whereas a loop that no member needs is skipped.
        _, reference = jax.lax.while_loop(
            lambda state: state[0],
            lambda state: (jnp.bool(False), followed_matrix(state[1], diagonalize(found.hessian))),
            (good & (is_anchor | ~last), here.reference),
        )
        dual = step / widths**2 / ((step / widths) ** 2).sum()  # dual @ step = 1
        slopes = stride.moves[:, :, None] * dual[None, None]
        slopes = jnp.where(jnp.isfinite(slopes), slopes, here.slope[None])
        slopes = slopes.at[0].multiply(~here.point.degenerate)
        forward = Anchor(parameter, found, reference, slopes[1])
        back = here._replace(slope=slopes[0])
        onward = jnp.where(last, 0, 1.5 * share / (1 - share))
        return _Walk(
            here=jax.tree.map(lambda a, b: jnp.where(good, a, b), forward, back),
            share=jnp.minimum(jnp.where(good, onward, share * jnp.where(leap, 2, 1 / 3)), 1),
            tries=walk.tries + 1,
            leaps=walk.leaps + leap,
            leaping=leap,
        )

    def unfinished(walk: _Walk) -> Array:
        possible = (start.point.status == Status.OK) & jnp.isfinite(target).all()
        step = walk.share * (target - walk.here.parameter)
        alive = (walk.share == 1) | ~is_within(_EPS**2, step, walk.here.parameter)
        return possible & alive & (walk.tries < _MAX_TRIES)

    begin = _Walk(start, jnp.float64(1), jnp.int32(0), jnp.int32(0), jnp.bool(False))
    end, share, *_ = jax.lax.while_loop(unfinished, attempt, begin)
    status = first_failure(
        (~jnp.isfinite(target).all(), Status.NOT_FINITE),
        (start.point.status != Status.OK, start.point.status),
        (share > 0, Status.OFF_BRANCH),
    )
    # A walk that fails beside its target may have met a bifurcation, and says nothing of the rest.
    beside = (share > 0) & is_within(_SHORT, target - end.parameter, target)
    return end._replace(
        parameter=jnp.where(beside, np.nan, end.parameter), point=end.point._replace(status=status)
    )
