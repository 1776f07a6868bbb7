"""Detecting and locating the special points within one step of a continuation."""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import numpy as np
from numpy.polynomial import polynomial

from pbnf_jax.equilibrium.modes import CENTER, FOCUS
from pbnf_jax.families.arcs import interpolate, is_steady, pencil, ratios
from pbnf_jax.families.curve import Curve, Point
from pbnf_jax.normalization.terms import terms

KINDS = "fold", "zero-eigenvalue", "hamiltonian-hopf", "resonance"

# The curve is sampled around an event and interpolated, because Newton's method loses half of
# its digits at a bifurcation itself.
_NODES = np.array([-1, -0.6, -0.2, 0.2, 0.6, 1])
_STENCIL = 2e-3
_LOCATED = 1e-7  # an error below this share of its stencil needs no finer one
_SAME = 1e-7  # events this close along the curve are one
_PERSISTENT = 1e-9

Path = Callable[[float], np.ndarray]
# From a path, and the distances along it that the step spans, to an event's distance.
Locator = Callable[[Path, float, float], float | None]


@dataclasses.dataclass(frozen=True, eq=False)
class Event:
    """A special point of a branch.

    Attributes:
        kind: "fold", "zero-eigenvalue", "hamiltonian-hopf" or "resonance".
        parameter: where it occurs.
        z: the equilibrium there.
        error: an estimate of the error in ``parameter``.
        index: the event lies between the branch's points ``index`` and ``index + 1``.
        vector: for a resonance, the m with m·ω = 0, in the mode order that `normal_form` uses.
    """

    kind: str
    parameter: float
    z: np.ndarray = dataclasses.field(repr=False)
    error: float
    index: int = dataclasses.field(repr=False)
    vector: tuple[int, ...] | None = None


class Watch:
    """The tests for events, with the resonance vectors up to an order."""

    def __init__(self, d: int, order: int) -> None:
        vectors = np.unique(terms(d, order).vectors, axis=0).astype(int)
        vectors = vectors[len(vectors) // 2 + 1 :]  # one of each pair ±m
        vectors = vectors[(np.gcd.reduce(vectors, axis=1) == 1) & ((vectors != 0).sum(axis=1) > 1)]
        self.vectors = vectors[np.argsort(np.abs(vectors).sum(axis=1), kind="stable")]

    def bifurcates(self, a: Point, b: Point) -> bool:
        """Whether the step holds a change of the spectrum's type."""
        changed = a.regular and b.regular and sorted(a.kinds) != sorted(b.kinds)
        return changed or _turns(a, b) or bool(_singular_fractions(a, b))

    def events(self, a: Point, b: Point, index: int) -> list[Event] | None:
        """The events from a to b, in order, or None if the step is too long to resolve them."""
        curve = a.curve
        tests: list[tuple[str, Locator, np.ndarray | None]] = []
        # At a fold the Hessian is singular too, but not the bordered Jacobian.
        turns, fractions = _turns(a, b), _singular_fractions(a, b)
        if turns and (ratios(a, b).real > 0).all():
            if not is_steady(a, b):
                return None
            tests.append(("fold", _turning_point, None))
        else:
            tests += [("zero-eigenvalue", _turning_point, None)] * turns
            tests += [("zero-eigenvalue", _zero(curve, t), None) for t in fractions]
        tests += [("hamiltonian-hopf", _hopf(curve, center), None) for center in _collisions(a, b)]
        tests += [("resonance", _resonance(curve, a, m), m) for m in self._crossed(a, b)]

        found: dict[float, Event] = {}
        for kind, locator, vector in tests:
            located = _locate(curve, a, b, locator, found)
            # A resonance can also be the echo of a lower one, or of a frequency passing zero.
            if located is None or _is_among(located[0], found):
                continue
            distance, x, error = located
            point, standard = curve.point(x, a.tangent, a.matrix), None
            if vector is not None:
                if (point.kinds[vector != 0] != CENTER).any():
                    return None  # the modes left the axis and came back within the step
                placed = vector[np.argsort(point.places)]
                standard = max(tuple(placed.tolist()), tuple((-placed).tolist()))
            y = x * curve.sizes
            found[distance] = Event(
                kind, float(y[-1]), y[:-1], float(error * curve.sizes[-1]), index, standard
            )
        return [found[distance] for distance in sorted(found)]

    def _crossed(self, a: Point, b: Point) -> np.ndarray:
        """The vectors among the centres whose m·ω changes sign, and is not zero all along."""
        if not (a.regular and b.regular):
            return self.vectors[:0]
        centers = (a.kinds == CENTER) & (b.kinds == CENTER)
        vectors = self.vectors[~self.vectors[:, ~centers].any(axis=1)]
        before, after = vectors @ a.frequencies, vectors @ b.frequencies
        floor = _PERSISTENT * np.abs(vectors) @ np.abs(a.frequencies)
        return vectors[(before * after < 0) & (np.minimum(np.abs(before), np.abs(after)) > floor)]


def _turns(a: Point, b: Point) -> bool:
    return bool(a.tangent[-1] * b.tangent[-1] < 0)


def _singular_fractions(a: Point, b: Point) -> list[float]:
    """Where a blend of the two Hessians is singular. No determinant need change sign."""
    changes = pencil(b.jacobian[:, :-1], a.jacobian[:, :-1])
    return [1 / (1 - ratio) for ratio in changes.real if -np.inf < ratio < 0]


def _collisions(a: Point, b: Point) -> list[float]:
    """The λ² at which two centres meet and become a focus-focus pair, or the reverse."""
    centers = []
    for inside, outside in ((a, b), (b, a)):
        gained = (inside.kinds == FOCUS).sum() - (outside.kinds == FOCUS).sum()
        squares = inside.eigenvalues[inside.kinds == FOCUS] ** 2
        # A new pair is the nearest to the real axis. Where λ² > 0, it was two saddles that met.
        newest = squares[np.argsort(np.abs(squares.imag / squares))[: max(gained, 0)]]
        centers += [square for square in newest.real if square < 0]
    return centers


def _is_among(distance: float, others: Iterable[float]) -> bool:
    return any(abs(distance - other) < _SAME for other in others)


def _locate(
    curve: Curve, a: Point, b: Point, locator: Locator, known: Iterable[float]
) -> tuple[float, np.ndarray, float] | None:
    """The event's distance along the chord, its x, and the error of its parameter, if it is new."""
    length = float(np.linalg.norm(b.x - a.x))
    chord = (b.x - a.x) / length

    def rough(s: float) -> np.ndarray:
        return interpolate(a, b, s / length)

    center = locator(rough, 0, length)
    if center is None or _is_among(center, known):
        return None
    best = center, rough(center), length
    # The curve may have features that are finer than the first stencil.
    for width in min(_STENCIL, 4 * length) / 4.0 ** np.arange(4):
        samples = [curve.correct(rough(best[0] + width * node), chord, width) for node in _NODES]
        if (refined := _refine(samples, best[0], width, locator)) is None:
            continue
        if refined[2] > best[2] and best[2] < length:
            break
        best = refined
        if best[2] < _LOCATED * width:
            break
    return best


def _refine(
    samples: list[np.ndarray | None], center: float, width: float, locator: Locator
) -> tuple[float, np.ndarray, float] | None:
    """The event on a polynomial through the samples. One of lower degree shows its error."""

    def on_fit(chosen: slice) -> tuple[float, np.ndarray] | None:
        fit = polynomial.polyfit(_NODES[chosen], np.array(samples[chosen]), len(_NODES[chosen]) - 1)

        def path(s: float) -> np.ndarray:
            return np.asarray(polynomial.polyval((s - center) / width, fit))

        s = locator(path, center - width, center + width)
        return None if s is None else (s, path(s))

    if any(sample is None for sample in samples):
        return None
    fine, coarse = on_fit(slice(None)), on_fit(slice(1, -1))
    if not (fine and coarse):
        return None
    return *fine, abs(fine[1][-1] - coarse[1][-1]) + 1e-12 * (1 + abs(fine[1][-1]))


def _root(function: Callable[[float], float], low: float, high: float) -> float | None:
    from scipy.optimize import brentq

    function = functools.cache(function)
    if not function(low) * function(high) <= 0:
        return None
    return brentq(function, low, high, xtol=1e-10 * (high - low))


def _turning_point(path: Path, low: float, high: float) -> float | None:
    # A path is a polynomial, so a complex step differentiates it exactly.
    return _root(lambda s: path(s + 1e-30j)[-1].imag * 1e30, low, high)  # type: ignore[arg-type]


def _zero(curve: Curve, fraction: float) -> Locator:
    """Newton's method for a singular Hessian: solve the linearised eigenproblem repeatedly."""

    def locate(path: Path, low: float, high: float) -> float | None:
        def hessian(s: float) -> np.ndarray:
            return curve.evaluate(path(s))[2][:, :-1]

        span = high - low
        s = low + fraction * span if low == 0 else (low + high) / 2
        for _ in range(8):
            slope = (hessian(s + 0.01 * span) - hessian(s - 0.01 * span)) / (0.02 * span)
            shifts = pencil(hessian(s), -slope)
            shift = shifts[np.argmin(np.nan_to_num(np.abs(shifts), nan=np.inf))]
            s += shift.real
            if not low - span < s < high + span:
                return None
            if abs(shift) < 1e-9 * span:
                break
        return s if abs(shift) < 1e-3 * span else None

    return locate


def _hopf(curve: Curve, center: float) -> Locator:
    """The discriminant of the two colliding values of λ² is smooth, and changes sign."""

    def discriminant(x: np.ndarray) -> float:
        offsets = curve.squared_eigenvalues(x) / center - 1
        offsets = offsets[np.argsort(np.abs(offsets))]
        # A third mode may pass through the collision, so any complex value nearby counts.
        height = np.abs(offsets[np.abs(offsets) <= 3 * np.abs(offsets[3])].imag).max()
        return float(-(height**2) if height > 1e-9 else np.ptp(offsets[:4].real) ** 2 / 4)

    return lambda path, low, high: _root(lambda s: discriminant(path(s)), low, high)


def _resonance(curve: Curve, a: Point, vector: np.ndarray) -> Locator:
    def detuning(x: np.ndarray) -> float:
        return float(vector @ curve.point(x, a.tangent, a.matrix).eigenvalues.imag)

    return lambda path, low, high: _root(lambda s: detuning(path(s)), low, high)
