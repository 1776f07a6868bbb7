"""Pseudo-arclength continuation with adaptive steps."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from pbnf_jax.checks.inputs import as_real
from pbnf_jax.checks.status import PbnfError, is_concrete
from pbnf_jax.families.arcs import MAX_TURN, MIN_STEP, is_joined, ratios
from pbnf_jax.families.curve import Curve, Point
from pbnf_jax.families.events import Event
from pbnf_jax.families.ruler import ruler

REASONS = {
    "left-interval": "the parameter reached an end of its interval",
    "closed": "the branch closed on itself",
    "chart-ended": "no step succeeds, because the chart ends or the function is singular",
    "max-steps": "it took max_steps steps",
}
TRACED = "continuation cannot run under jit, vmap or grad. Use sweep there."

_EPS = np.finfo(float).eps
_PARAMETER_STEP = 0.02  # the largest, as a share of the interval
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

    @classmethod
    def checked(cls, start: Any, stop: Any, bounds: Any, max_steps: int) -> "Course":
        """From the user's numbers."""
        ends = as_real([start, stop], "start and stop")
        limits = ends if bounds is None else as_real(bounds, "bounds")
        if not is_concrete(ends, limits):
            raise PbnfError(TRACED)
        if ends.shape != (2,) or not np.isfinite(ends).all() or start == stop:
            raise PbnfError(
                f"start and stop must be two different numbers, not {start} and {stop}."
            )
        start, stop = np.asarray(ends).tolist()
        if (
            limits.shape != (2,)
            or not np.asarray(limits).min() <= start <= np.asarray(limits).max()
        ):
            raise PbnfError(f"bounds must be two numbers that enclose start, not {bounds}.")
        low, high = sorted(np.asarray(limits).tolist())
        return cls(start, stop, (low, high), max_steps)

    def setting_out(self, curve: Curve, x: np.ndarray) -> Any:
        """The first point, heading for ``stop``, or None if no single curve passes through x."""
        jacobian = curve.evaluate(x)[2]
        if np.linalg.matrix_rank(jacobian, rtol=1e-12) < len(jacobian):
            return None
        heading = np.linalg.svd(jacobian)[2][-1]
        return curve.point(
            x, heading * np.copysign(1, heading[-1] * (self.stop - self.start)), None
        )


class Watcher(Protocol):
    """The tests for the events within a step."""

    def is_eventful(self, a: Any, b: Any) -> bool:
        """Whether the step must be a short one."""

    def events(self, a: Any, b: Any, index: int) -> list[Event] | None:
        """The events from a to b, in order, or None if the step is too long to resolve them."""


def follow(
    first: Point,
    course: Course,
    watch: Watcher,
    arrived: Callable[[Point], str | None] = lambda point: None,
) -> tuple[list[Any], list[Event], str]:
    """The points from ``first`` on, the events among them, and the reason for stopping.

    ``arrived`` is told of each new point, and may give a reason to stop there.
    """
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
        if reason := arrived(there) or reason:
            return [*points, there], events, reason
        points.append(there.curve.remeasured(there, course.span(there.y[-1])))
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


def _arrive(here: Point, x: np.ndarray, length: float, watch: Watcher, last: bool) -> Point | None:
    """The point at x, or None if the step to it is too long to be trusted."""
    there = here.curve.point(x, here.tangent, here)
    # On a bifurcation there is no tangent to go on with.
    if np.abs(ratios(here, there)).min() < _SINGULAR:
        if not last:
            return None
        there = dataclasses.replace(there, tangent=here.tangent)
    if length > _EVENT_STEP and watch.is_eventful(here, there):
        return None
    return there if is_joined(here.curve, here, there) else None
