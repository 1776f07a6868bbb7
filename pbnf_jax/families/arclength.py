"""Pseudo-arclength continuation with adaptive steps."""

from typing import NamedTuple

import numpy as np

from pbnf_jax.families.arcs import MAX_TURN, MIN_STEP, is_joined, ratios
from pbnf_jax.families.curve import Curve, Point
from pbnf_jax.families.events import Event, Watch
from pbnf_jax.families.ruler import ruler

REASONS = {
    "left-interval": "the parameter reached an end of its interval",
    "closed": "the branch closed on itself",
    "chart-ended": "no step succeeds, because the chart ends or the function is singular",
    "max-steps": "it took max_steps steps",
}

_EPS = np.finfo(float).eps
_PARAMETER_STEP = 0.02  # the largest, as a share of the interval
_MAX_CHANGE = 0.05  # of the rates in one step, as shares of the largest
_MAX_GROWTH = 1.25  # of the largest rate
_EVENT_STEP = 2e-3  # a step over a bifurcation is cut to this length
_SINGULAR = 1e-4  # a step that cuts a curvature to this share of itself ends on a bifurcation


class Course(NamedTuple):
    """Where a continuation is to go."""

    start: float
    stop: float
    bounds: tuple[float, float]
    max_steps: int

    def span(self, parameter: float) -> float:
        """The parameter's natural size at this value."""
        return float(ruler(parameter, self.start, self.stop))


def follow(first: Point, course: Course, watch: Watch) -> tuple[list[Point], list[Event], str]:
    """The points from ``first`` on, the events among them, and the reason for stopping."""
    points, events = [first], list[Event]()
    length = _EVENT_STEP
    while len(points) <= course.max_steps:
        here = points[-1]
        longest = _PARAMETER_STEP * abs(course.stop - course.start) / here.curve.sizes[-1]
        length = min(length, min(longest, 0.1) / max(abs(here.tangent[-1]), 1e-99))
        x, reason = _advance(here, length, course.bounds, first if len(points) > 8 else None)
        if x is not None and reason and np.linalg.norm(x - here.x) <= _shortest(here):
            return points, events, reason

        there = None if x is None else _arrive(here, x, length, watch, last=bool(reason))
        found = None if there is None else watch.events(here, there, len(points) - 1)
        if there is None or found is None:
            length /= 2
            if length < _shortest(here):
                return points, events, "chart-ended"
            continue
        events += found
        if reason:
            return [*points, there], events, reason
        points.append(_remeasured(there, course))
        length *= 1.5 * np.linalg.norm(there.tangent * there.curve.sizes / points[-1].curve.sizes)
    return points, events, "max-steps"


def _shortest(here: Point) -> float:
    """A step below this length is lost in rounding."""
    return max(MIN_STEP, 4 * _EPS * float(np.abs(here.tangent) @ np.abs(here.x)))


def _advance(
    here: Point, length: float, bounds: tuple[float, float], home: Point | None
) -> tuple[np.ndarray | None, str | None]:
    """The next x, if one is near the prediction, and the reason if it is to be the last."""
    curve, normal = here.curve, here.tangent
    guess, reason = here.x + length * normal, None
    if home is not None and np.linalg.norm(home.y / curve.sizes - here.x) <= length:
        home = home.rescaled(curve)
        way = home.x - here.x
        on_course = way @ normal > np.cos(MAX_TURN) * np.linalg.norm(way)
        if on_course and home.tangent @ normal > np.cos(MAX_TURN):
            guess, reason = home.x, "closed"

    low, high = np.array(bounds) / curve.sizes[-1]
    # h may be undefined beyond the bounds.
    x = curve.correct(guess, normal, length) if low <= guess[-1] <= high else guess
    if x is not None and reason is None and not low <= x[-1] <= high:
        # End on the boundary itself.
        edge, reason = np.clip(x[-1], low, high), "left-interval"
        guess = here.x + (x - here.x) * (edge - here.x[-1]) / (x[-1] - here.x[-1])
        if (x := curve.correct(guess, np.eye(len(x))[-1], length)) is not None:
            x[-1] = edge
    near = x is not None and np.linalg.norm(x - guess) < MAX_TURN * length
    return x if near else None, reason


def _arrive(here: Point, x: np.ndarray, length: float, watch: Watch, last: bool) -> Point | None:
    """The point at x, or None if the step to it is too long to be trusted."""
    there = here.curve.point(x, here.tangent, here.matrix)
    # On a bifurcation there is no tangent to go on with.
    if np.abs(ratios(here, there)).min() < _SINGULAR:
        if not last:
            return None
        there = there._replace(tangent=here.tangent)
    if length > _EVENT_STEP and (_rates_jump(here, there) or watch.bifurcates(here, there)):
        return None
    return there if is_joined(here.curve, here, there) else None


def _rates_jump(here: Point, there: Point) -> bool:
    if not (here.regular and there.regular):
        return False
    rates = np.abs([here.eigenvalues, there.eigenvalues])
    largest = rates.max(axis=1, keepdims=True)
    grown = largest.max() > _MAX_GROWTH * largest.min()
    return bool(grown or np.ptp(rates / largest, axis=0).max() > _MAX_CHANGE)


def _remeasured(point: Point, course: Course) -> Point:
    """The point in fresh sizes, if the parameter or the curvatures have outgrown the old ones."""
    span = course.span(point.y[-1])
    fitting = 0.25 < span / point.curve.sizes[-1] < 4 and np.abs(point.jacobian[:, :-1]).max() < 1e3
    if fitting or not point.regular:
        return point
    return point.rescaled(Curve.through(point.curve.family, point.y, span))
