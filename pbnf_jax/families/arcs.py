"""Whether two points of a continuation, one step apart, lie on the same branch.

The tests are those of a sweep's `stride`, with the Jacobian bordered by the tangent in the
Hessian's place, because that matrix is regular at a fold. An arc is

    steady   if the bordered Jacobian at one end is near that at the other, in ratio;
    exact    if the trapezoid rule for its tangents holds to rounding.

An arc that is neither is split. Round a true bifurcation the pieces soon become exact. At an
imperfect one they show the sharp bend that the step has missed.
"""

from typing import NamedTuple

import numpy as np

from pbnf_jax.families.curve import Curve, Point, tangent_of

MAX_TURN = 0.15  # of the tangent in one step, in radians
MIN_STEP = 1e-14
_MAX_BEND = 0.5  # of a ratio from 1
_SPLIT = 0.4472  # a share that is unlikely to fall on the bifurcation


class _End(NamedTuple):
    x: np.ndarray
    tangent: np.ndarray
    jacobian: np.ndarray


def ratios(a: Point | _End, b: Point | _End) -> np.ndarray:
    """The eigenvalues of b's bordered Jacobian over a's. One is negative past a bifurcation."""
    before, after = (np.vstack([end.jacobian, a.tangent]) for end in (a, b))
    sizes = np.abs(before).max(axis=1, keepdims=True)
    return pencil(after / sizes, before / sizes)


def is_steady(a: Point | _End, b: Point | _End) -> bool:
    """Whether the arc is short beside its distance from any singular point."""
    return bool((np.abs(ratios(a, b) - 1) <= _MAX_BEND).all())


def pencil(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The numbers r for which a - r b is singular."""
    from scipy.linalg import eigvals  # slow to import

    with np.errstate(all="ignore"):
        return eigvals(a, b)


def interpolate(a: Point | _End, b: Point | _End, share: complex) -> np.ndarray:
    """The cubic with the two ends' tangents, at a share of the way along their chord."""
    chord = b.x - a.x
    start, end = (p.tangent * (chord @ chord) / (p.tangent @ chord) - chord for p in (a, b))
    return a.x + share * (chord + (1 - share) * ((1 - share) * start - share * end))


def is_joined(curve: Curve, a: Point | _End, b: Point | _End) -> bool:
    """Whether one gently bending piece of the curve runs from a to b."""
    chord = b.x - a.x
    length = float(np.linalg.norm(chord))
    if length < MIN_STEP or not a.tangent @ b.tangent >= np.cos(MAX_TURN):
        return False
    if is_steady(a, b):
        return True
    normal, mean = chord / length, (a.tangent + b.tangent) / 2
    defect = np.linalg.norm(chord - mean * length / (mean @ normal))
    if any(defect <= curve.rounding(end.x, normal, length) for end in (a, b)):
        return True
    guess = interpolate(a, b, _SPLIT)
    x = curve.correct(guess, normal, length)
    if x is None or np.linalg.norm(x - guess) > MAX_TURN * length:
        return False
    jacobian = curve.evaluate(x)[2]
    middle = _End(x, tangent_of(jacobian, normal), jacobian)
    return is_joined(curve, a, middle) and is_joined(curve, middle, b)
