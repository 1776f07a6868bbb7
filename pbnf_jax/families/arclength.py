"""Pseudo-arclength continuation with adaptive steps."""

import numpy as np

from pbnf_jax.families.curve import Curve, Point
from pbnf_jax.families.events import Event, Watch

_PARAMETER_STEP = 0.02  # the largest, as a share of the interval
_MAX_TURN = 0.15  # of the tangent in one step, in radians
_MAX_CHANGE = 0.05  # of the spectrum in one step, relative to its largest rate
_EVENT_STEP = 2e-3  # a step over a bifurcation is cut to this length
_MIN_STEP = 1e-9


def follow(
    curve: Curve, first: Point, bounds: tuple[float, float], watch: Watch, max_steps: int
) -> tuple[list[Point], list[Event], str]:
    """The points from ``first`` on, the events among them, and the reason for stopping."""
    points, events = [first], list[Event]()
    low, high = (bound / curve.sizes[-1] for bound in bounds)
    length = _EVENT_STEP
    while len(points) <= max_steps:
        here = points[-1]
        length = min(length, _PARAMETER_STEP / max(abs(here.tangent[-1]), 1e-9))
        guess, normal, reason = here.x + length * here.tangent, here.tangent, None
        to_start = first.x - here.x
        if len(points) > 8 and np.linalg.norm(to_start) <= length and to_start @ normal > 0:
            on_course = to_start @ normal > np.cos(_MAX_TURN) * np.linalg.norm(to_start)
            if on_course and first.tangent @ normal > np.cos(_MAX_TURN):
                guess, reason = first.x, "closed"

        x = curve.correct(guess, normal)
        if x is not None and reason is None and not low <= x[-1] <= high:
            # End on the boundary itself.
            edge = np.clip(x[-1], low, high)
            guess = here.x + (x - here.x) * (edge - here.x[-1]) / (x[-1] - here.x[-1])
            x, reason = curve.correct(guess, np.eye(len(x))[-1]), "left-interval"
        if x is not None and reason and np.linalg.norm(x - here.x) < 1e-12:
            return points, events, reason

        found = None
        if x is not None and np.linalg.norm(x - guess) < _MAX_TURN * length:
            there = curve.point(x, here.tangent, here.matrix)
            if _is_smooth(here, there, length) and (
                length <= _EVENT_STEP or not watch.bifurcates(here, there)
            ):
                found = watch.events(curve, here, there, len(points) - 1)
        if found is None:
            length /= 2
            if length < _MIN_STEP:
                return points, events, "chart-ended"
            continue
        points.append(there)
        events += found
        if reason:
            return points, events, reason
        length *= 1.5
    return points, events, "max-steps"


def _is_smooth(here: Point, there: Point, length: float) -> bool:
    if here.tangent @ there.tangent < np.cos(_MAX_TURN):
        return False
    if length <= _EVENT_STEP or not (here.regular and there.regular):
        return True
    rates = np.abs([here.eigenvalues, there.eigenvalues])
    return np.ptp(rates, axis=0).max() < _MAX_CHANGE * rates.max()
