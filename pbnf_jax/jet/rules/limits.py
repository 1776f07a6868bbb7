"""The results of a loop whose stopping test depends on the point.

Such a loop usually iterates to a tolerance. It stops when its values have converged, which may be
long before its derivatives have, or even before its first pass. So it is run on past its stop, and
each number that it carries is judged by what it does then:

- One that settles at the value that it had stands for that limit, and gets the limit's series.
- One that runs on or fades away, like a sum of steps or an angle being halved, is not converging to
  anything useful. It keeps the series of the passes that were taken.
- Any other is NaN: the tolerance is too loose, or the iteration has no derivative.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.jet.interpreter import Jet
from pbnf_jax.jet.rounding import magnitude
from pbnf_jax.jet.rules.solves import unknown_nearby
from pbnf_jax.jet.values import DIRECTION, PLANE, Series, spoil, wide

_MOST_PASSES = 1000
# A number has settled after so many passes in a row that change it by less than this fraction.
_QUIET_PASSES, _QUIET = 8, 1e-13
# At the last pass, this much change is taken for noise.
_NOISE = 1e-11
# The value at the stop must be the limit to this fraction, or it runs on if it moves by that one.
_AGREEMENT, _FAR = 1e-6, 1e-2
# Terms that have shrunk by this factor have faded, and a value this far below its terms is zero.
_NEGLIGIBLE = 1e-9


class _Course(NamedTuple):
    """What each number of one carried array has done since the stop."""

    quiet: Array  # for how many passes in a row
    settled: Array
    excursion: Array  # the furthest that its value has been from that at the stop
    runs_on: Array
    done: Array


def peak(so_far: Array, value: Array) -> Array:
    """The larger magnitude, passing over anything that is not finite."""
    return jnp.where(jnp.isfinite(value), jnp.maximum(so_far, magnitude(value)), so_far)


def in_the_limit(
    jet: Jet,
    advance: Callable[[Jet, list[Any]], list[Any]],
    stopped: list[Any],
    peaks: Sequence[Array],
    unsure: Array,
) -> list[Any]:
    """The results of a loop.

    Args:
        jet: the settings.
        advance: one pass of its body.
        stopped: what it carried when its test first failed or was unsure.
        peaks: for each `Series` among them, the largest magnitudes that it had until then.
        unsure: whether the test was unsure.
    """
    places = [i for i, x in enumerate(stopped) if isinstance(x, Series)]
    # A bisection settles too, but only by branching ever closer to the point.
    margin = _QUIET ** np.arange(1.0, jet.order + 1).reshape(-1, 1, 1)
    wary = dataclasses.replace(jet, margin=jnp.maximum(jet.margin, margin))

    def go_on(state: tuple[Array, list[Any], list[_Course]]) -> Array:
        passes, _, courses = state
        return (passes < _MOST_PASSES) & ~jnp.array([c.done.all() for c in courses]).all()

    def one_pass(state: tuple[Array, list[Any], list[_Course]]) -> Any:
        passes, old, courses = state
        new = advance(wary, old)
        watched = zip(places, courses, peaks, strict=True)
        courses = [_watch(c, passes + 1, stopped[i], old[i], new[i], p) for i, c, p in watched]
        return passes + 1, new, courses

    blank = [
        _Course(*(jnp.zeros(p.shape, t) for t in (int, bool, float, bool, bool))) for p in peaks
    ]
    _, last, courses = lax.while_loop(go_on, one_pass, (jnp.array(0), stopped, blank))
    counts = jnp.array([c.runs_on.any() for c in courses]).any()
    results = [spoil(jet.activate(x), unsure) for x in stopped]
    for i, course in zip(places, courses, strict=True):
        results[i] = _judge(stopped[i], last[i], course, counts, unsure)
    return results


def _sizes(terms: Array) -> Array:
    """The largest term of each degree, with axes (..., degree)."""
    return magnitude(terms).max((PLANE, DIRECTION))


def _watch(
    course: _Course, passes: Array, stopped: Series, old: Series, new: Series, reached: Array
) -> _Course:
    step, change = magnitude(new.value - old.value), _sizes(new.terms - old.terms)
    sizes = peak(_sizes(new.terms), _NEGLIGIBLE * _sizes(stopped.terms))
    slope = peak(jnp.zeros_like(step), sizes[..., 0])
    scale = magnitude(new.value) + slope + _NEGLIGIBLE * reached
    is_quiet = (step <= _QUIET * scale) & (change <= _QUIET * sizes).all(-1)
    quiet = jnp.where(is_quiet, course.quiet + 1, 0)
    settled = (step <= _NOISE * scale) & (change.max(-1) <= _NOISE * sizes.max(-1))

    excursion = peak(course.excursion, new.value - stopped.value)
    # At a root of zero, all values are small, and only the terms tell what a long way is.
    is_steady = passes * step >= 0.999 * excursion
    is_far = excursion > _FAR * reached + jnp.where(is_steady, _QUIET, _AGREEMENT) * slope
    is_finite = jnp.isfinite(step + change.sum(-1))
    runs_on = jnp.where(is_finite, is_far & ~settled, course.runs_on)
    done = (quiet >= _QUIET_PASSES) | ~is_finite | (runs_on & is_steady & (passes >= _QUIET_PASSES))
    return _Course(quiet, settled & is_finite, excursion, runs_on, done)


def _judge(stopped: Series, last: Series, course: _Course, counts: Array, unsure: Array) -> Series:
    """The limit, the series at the stop, or NaN. The loop ``counts`` if anything in it runs on."""
    before, after = _sizes(stopped.terms), _sizes(last.terms)
    allowed = _AGREEMENT * magnitude(last.value) + _NEGLIGIBLE * after[..., 0]
    agrees = magnitude(last.value - stopped.value) <= allowed
    fades = after.max(-1) < _NEGLIGIBLE * before.max(-1)
    unchanged = _sizes(last.terms - stopped.terms).max(-1) <= _NOISE * before.max(-1)
    # Beside something that counts, a number may rest at the point and yet be meant to move nearby.
    is_limit = course.settled & agrees & (unchanged | ~(fades | counts))
    as_written = (course.runs_on | (fades & ~agrees)) & ~unsure
    value = jnp.where(is_limit, last.value, stopped.value)
    terms = jnp.where(wide(is_limit), last.terms, stopped.terms)
    return spoil(unknown_nearby(value, terms), ~(is_limit | as_written))
