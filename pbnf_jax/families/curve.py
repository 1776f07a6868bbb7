"""A curve of solutions of n equations in n + 1 variables x, the last of which is a parameter.

Each variable is divided by its natural size nearby, and so is free of units. The sizes are powers
of two, so dividing by them rounds nothing.
"""

import abc
import dataclasses
from typing import Any, Self

import numpy as np

_EPS = np.finfo(float).eps
_MARGIN = 8  # over a measured rounding


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """A point of a curve, in whose sizes x, the tangent and the equations' Jacobian are."""

    curve: Any
    x: np.ndarray
    tangent: np.ndarray
    energy: float
    jacobian: np.ndarray

    @property
    def y(self) -> np.ndarray:
        """The variables, in the user's units."""
        return self.x * self.curve.sizes

    def rescaled(self, curve: "Curve") -> Self:
        """The same point, in the sizes of another curve."""
        x, tangent = self.y / curve.sizes, self.tangent * self.curve.sizes / curve.sizes
        tangent /= np.linalg.norm(tangent)
        return dataclasses.replace(
            self, curve=curve, x=x, tangent=tangent, jacobian=curve.evaluate(x)[2]
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Curve(abc.ABC):
    """The equations, with the sizes of their variables."""

    sizes: np.ndarray

    @abc.abstractmethod
    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The energy, the equations' values and their Jacobian."""

    @abc.abstractmethod
    def point(self, x: np.ndarray, heading: np.ndarray, near: Any) -> Point:
        """Examine x. The tangent follows ``heading``, and any labels a nearby point or None."""

    @abc.abstractmethod
    def remeasured(self, point: Any, span: float) -> Point:
        """The point on a curve whose sizes suit it. The parameter's is ``span``."""

    def correct(self, guess: np.ndarray, normal: np.ndarray, length: float) -> np.ndarray | None:
        """The curve's crossing of the plane through ``guess``, or None if Newton's method fails.

        ``length`` is that of the step which led to the guess.
        """
        x, previous = guess, np.inf
        for _ in range(20):
            energy, misses, jacobian = self.evaluate(x)
            if not (np.isfinite(energy) and np.isfinite(np.c_[misses, jacobian]).all()):
                return None
            step = -_solve(jacobian, normal, np.append(misses, normal @ (x - guess)))
            size = float(np.linalg.norm(step))
            if size <= 1e-8 * length:
                # Least squares also stands still where no step could remove the misses.
                left = np.abs(misses + jacobian @ step)
                return x + step if (left <= 1e-10 * np.abs(jacobian).max()).all() else None
            if not size <= 0.7 * previous:
                return x + step if size <= self.rounding(x, normal, length) < length else None
            x, previous = x + step, size
        return None

    def rounding(self, x: np.ndarray, normal: np.ndarray, length: float) -> float:
        """How far rounding can move the curve at x, within a plane.

        Over a minute part of a step's ``length``, the trapezoid rule gives the change of the
        equations exactly. What it misses is rounding, wherever in h that arises.
        """
        _, misses, jacobian = self.evaluate(x)

        def misfit(offset: np.ndarray) -> float:
            _, other, slope = self.evaluate(near := x + offset)
            if not np.isfinite(np.c_[other, slope]).all():
                return 0.0
            missed = other - misses - (jacobian + slope) @ (near - x) / 2
            return float(np.linalg.norm(_solve(jacobian, normal, np.append(missed, 0))))

        offsets = np.sin(np.arange(1, 4 * len(x) + 1) ** 2).reshape(4, -1)
        for reach in (1e-7 * length, 1e-4 * length):
            measured = max(map(misfit, offsets * (reach + 8 * _EPS * np.abs(x))))
            # A probe cannot show more rounding than its own length.
            if measured < 0.05 * reach:
                break
        return _MARGIN * (measured + float(_EPS * (1 + np.linalg.norm(x))))


def tangent_of(jacobian: np.ndarray, heading: np.ndarray) -> np.ndarray:
    """The unit vector along which the equations hold, on the side of ``heading``."""
    tangent = _solve(jacobian, heading, np.eye(len(heading))[-1])
    return tangent / np.linalg.norm(tangent)


def _solve(jacobian: np.ndarray, normal: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve with the Jacobian bordered by one row, by least squares if that is singular."""
    system = np.vstack([jacobian, normal])
    # Rows of one size keep a stiff equation from hiding a soft one.
    sizes = np.abs(system).max(axis=1)
    sizes[sizes == 0] = 1
    try:
        return np.linalg.solve(system / sizes[:, None], right / sizes)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(system / sizes[:, None], right / sizes)[0]
