"""The special points of a branch of equilibria, within one step of a continuation."""

import numpy as np

from pbnf_jax.equilibrium.modes import CENTER, FOCUS
from pbnf_jax.families.arcs import is_steady, pencil, ratios
from pbnf_jax.families.equilibria import Equilibria, EquilibriumPoint
from pbnf_jax.families.events import (
    Event,
    Locator,
    Path,
    is_among,
    locate,
    root,
    turning_point,
    turns,
)
from pbnf_jax.normalization.terms import terms

KINDS = "fold", "zero-eigenvalue", "hamiltonian-hopf", "resonance"

_PERSISTENT = 1e-9
_MAX_CHANGE = 0.05  # of the rates in one step, as shares of the largest
_MAX_GROWTH = 1.25  # of the largest rate


class Watch:
    """The tests for events, with the resonance vectors up to an order."""

    def __init__(self, d: int, order: int) -> None:
        vectors = np.unique(terms(d, order).vectors, axis=0).astype(int)
        vectors = vectors[len(vectors) // 2 + 1 :]  # one of each pair ±m
        vectors = vectors[(np.gcd.reduce(vectors, axis=1) == 1) & ((vectors != 0).sum(axis=1) > 1)]
        self.vectors = vectors[np.argsort(np.abs(vectors).sum(axis=1), kind="stable")]

    def is_eventful(self, a: EquilibriumPoint, b: EquilibriumPoint) -> bool:
        """Whether the step holds a change of the spectrum's type, or its rates jump."""
        changed = a.regular and b.regular and sorted(a.kinds) != sorted(b.kinds)
        return changed or _rates_jump(a, b) or turns(a, b) or bool(_singular_fractions(a, b))

    def events(self, a: EquilibriumPoint, b: EquilibriumPoint, index: int) -> list[Event] | None:
        """The events from a to b, in order, or None if the step is too long to resolve them."""
        curve = a.curve
        tests: list[tuple[str, Locator, np.ndarray | None]] = []
        # At a fold the Hessian is singular too, but not the bordered Jacobian.
        turning, fractions = turns(a, b), _singular_fractions(a, b)
        if turning and (ratios(a, b).real > 0).all():
            if not is_steady(a, b):
                return None
            tests.append(("fold", turning_point, None))
        else:
            tests += [("zero-eigenvalue", turning_point, None)] * turning
            tests += [("zero-eigenvalue", _zero(curve, t), None) for t in fractions]
        tests += [("hamiltonian-hopf", _hopf(curve, center), None) for center in _collisions(a, b)]
        tests += [("resonance", _resonance(curve, a, m), m) for m in self._crossed(a, b)]

        found: dict[float, Event] = {}
        for kind, locator, vector in tests:
            located = locate(curve, a, b, locator, found)
            # A resonance can also be the echo of a lower one, or of a frequency passing zero.
            if located is None or is_among(located[0], found):
                continue
            distance, x, error = located
            point, standard = curve.point(x, a.tangent, a), None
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

    def _crossed(self, a: EquilibriumPoint, b: EquilibriumPoint) -> np.ndarray:
        """The vectors among the centres whose m·ω changes sign, and is not zero all along."""
        if not (a.regular and b.regular):
            return self.vectors[:0]
        centers = (a.kinds == CENTER) & (b.kinds == CENTER)
        vectors = self.vectors[~self.vectors[:, ~centers].any(axis=1)]
        before, after = vectors @ a.frequencies, vectors @ b.frequencies
        floor = _PERSISTENT * np.abs(vectors) @ np.abs(a.frequencies)
        return vectors[(before * after < 0) & (np.minimum(np.abs(before), np.abs(after)) > floor)]


def _singular_fractions(a: EquilibriumPoint, b: EquilibriumPoint) -> list[float]:
    """Where a blend of the two Hessians is singular. No determinant need change sign."""
    changes = pencil(b.jacobian[:, :-1], a.jacobian[:, :-1])
    return [1 / (1 - ratio) for ratio in changes.real if -np.inf < ratio < 0]


def _collisions(a: EquilibriumPoint, b: EquilibriumPoint) -> list[float]:
    """The λ² at which two centres meet and become a focus-focus pair, or the reverse."""
    centers = []
    for inside, outside in ((a, b), (b, a)):
        gained = (inside.kinds == FOCUS).sum() - (outside.kinds == FOCUS).sum()
        squares = inside.eigenvalues[inside.kinds == FOCUS] ** 2
        # A new pair is the nearest to the real axis. Where λ² > 0, it was two saddles that met.
        newest = squares[np.argsort(np.abs(squares.imag / squares))[: max(gained, 0)]]
        centers += [square for square in newest.real if square < 0]
    return centers


def _zero(curve: Equilibria, fraction: float) -> Locator:
    """Newton's method for a singular Hessian: solve the linearised eigenproblem repeatedly."""

    def solve(path: Path, low: float, high: float) -> float | None:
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

    return solve


def _hopf(curve: Equilibria, center: float) -> Locator:
    """The discriminant of the two colliding values of λ² is smooth, and changes sign."""

    def discriminant(x: np.ndarray) -> float:
        offsets = curve.squared_eigenvalues(x) / center - 1
        offsets = offsets[np.argsort(np.abs(offsets))]
        # A third mode may pass through the collision, so any complex value nearby counts.
        height = np.abs(offsets[np.abs(offsets) <= 3 * np.abs(offsets[3])].imag).max()
        return float(-(height**2) if height > 1e-9 else np.ptp(offsets[:4].real) ** 2 / 4)

    return lambda path, low, high: root(lambda s: discriminant(path(s)), low, high)


def _resonance(curve: Equilibria, a: EquilibriumPoint, vector: np.ndarray) -> Locator:
    def detuning(x: np.ndarray) -> float:
        return float(vector @ curve.point(x, a.tangent, a).eigenvalues.imag)

    return lambda path, low, high: root(lambda s: detuning(path(s)), low, high)


def _rates_jump(here: EquilibriumPoint, there: EquilibriumPoint) -> bool:
    if not (here.regular and there.regular):
        return False
    rates = np.abs([here.eigenvalues, there.eigenvalues])
    largest = rates.max(axis=1, keepdims=True)
    grown = largest.max() > _MAX_GROWTH * largest.min()
    return bool(grown or np.ptp(rates / largest, axis=0).max() > _MAX_CHANGE)
