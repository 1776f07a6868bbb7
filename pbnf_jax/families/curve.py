"""The curve ∇h(z, parameter) = 0, in variables x that are free of units.

A point x holds z and then the parameter, each divided by its natural size nearby. The sizes are
powers of two, so dividing by them rounds nothing. The work here is on the host; only derivatives
and spectra are compiled.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.compilation.stage import Effort, Stage, stage_for
from pbnf_jax.equilibrium import modes
from pbnf_jax.equilibrium.diagonalize import diagonalize, real_matrix
from pbnf_jax.equilibrium.newton import equilibrate
from pbnf_jax.equilibrium.tracking import followed_matrix, match
from pbnf_jax.families.family import Family
from pbnf_jax.jet.derivatives import derivatives

_EPS = np.finfo(float).eps
_MARGIN = 8  # over a measured rounding


class Point(NamedTuple):
    """A point of the curve. Its modes are in the order that has been followed from the start."""

    curve: "Curve"  # whose sizes x, the tangent and the Jacobian are in
    x: np.ndarray
    tangent: np.ndarray
    energy: float
    jacobian: np.ndarray  # of the gradient in z with respect to x: the Hessian and one column more
    kinds: np.ndarray
    frequencies: np.ndarray
    eigenvalues: np.ndarray
    matrix: np.ndarray
    places: np.ndarray  # of each mode in the standard order
    regular: np.ndarray

    @property
    def y(self) -> np.ndarray:
        """z and the parameter, in the user's units."""
        return self.x * self.curve.sizes

    def rescaled(self, curve: "Curve") -> "Point":
        """The same point, in the sizes of another curve."""
        x, tangent = self.y / curve.sizes, self.tangent * self.curve.sizes / curve.sizes
        tangent /= np.linalg.norm(tangent)
        return self._replace(curve=curve, x=x, tangent=tangent, jacobian=curve.evaluate(x)[2])


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """A family, with the sizes that turn (z, parameter) into x and the energy into a number."""

    family: Family
    sizes: np.ndarray
    energy_size: float

    @classmethod
    def through(cls, family: Family, y: np.ndarray, span: float) -> "Curve":
        """Measure the parameter by this span, and z by the distance over which h is nonlinear."""
        ones = np.ones(len(y))
        scale = np.asarray(_equilibrate(cls(family, ones, 1.0).evaluate(y)[2][:, :-1]))
        unit = cls(family, np.append(scale, span), 1.0)
        x = y / unit.sizes
        hessian, push = np.split(unit.evaluate(x)[2], [-1], axis=1)
        direction = np.append(np.sin(np.arange(1, len(y)) ** 2), 0)

        def change(length: float) -> float:
            return float(np.abs(unit.evaluate(x + length * direction)[2][:, :-1] - hessian).max())

        motion, place = float(np.linalg.norm(push)), float(np.linalg.norm(x[:-1]))
        length = motion or place or 1.0
        for _ in range(40):
            changed = change(length)
            if not 0.1 < changed < 1:
                factor = np.sqrt(0.3 / max(changed, 1e-99)) if changed < np.inf else 0
                length *= np.clip(factor, 0.1, 100)
            elif change(length / 10) < changed / 2:
                break
            else:  # Far from a well the Hessian has stopped changing.
                length /= 100
        else:
            # For a quadratic h, any length serves that is not far below z or its motion.
            pull = np.linalg.norm(unit.evaluate(x + np.eye(len(x))[-1])[1])
            length = max(motion, place, float(pull) if pull < np.inf else 0) or 1.0
        # Beside a bifurcation that distance may be little more than the rounding of z.
        length = max(length, 1e-6 * place)
        return cls(family, 2 ** np.round(np.log2(np.append(length * scale, span))), length**2)

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The energy, its gradient in the scaled z, and that gradient's Jacobian in x."""
        energy, gradient, jacobian = map(np.asarray, _derivatives(self.family, x * self.sizes))
        rows = self.sizes[:-1] / self.energy_size
        with np.errstate(over="ignore"):
            return float(energy), rows * gradient, rows[:, None] * jacobian * self.sizes

    def correct(self, guess: np.ndarray, normal: np.ndarray, length: float) -> np.ndarray | None:
        """The curve's crossing of the plane through ``guess``, or None if Newton's method fails.

        ``length`` is that of the step which led to the guess.
        """
        x, previous = guess, np.inf
        for _ in range(20):
            energy, gradient, jacobian = self.evaluate(x)
            if not (np.isfinite(energy) and np.isfinite(np.c_[gradient, jacobian]).all()):
                return None
            step = -_solve(jacobian, normal, np.append(gradient, normal @ (x - guess)))
            size = float(np.linalg.norm(step))
            if size <= 1e-8 * length:
                # Least squares also stands still where no step could remove the gradient.
                left = np.abs(gradient + jacobian @ step)
                return x + step if (left <= 1e-10 * np.abs(jacobian).max()).all() else None
            if not size <= 0.7 * previous:
                return x + step if size <= self.rounding(x, normal, length) < length else None
            x, previous = x + step, size
        return None

    def rounding(self, x: np.ndarray, normal: np.ndarray, length: float) -> float:
        """How far rounding can move the curve at x, within a plane.

        Over a minute part of a step's ``length``, the trapezoid rule gives the change of the
        gradient exactly. What it misses is rounding, wherever in h that arises.
        """
        _, gradient, jacobian = self.evaluate(x)

        def misfit(offset: np.ndarray) -> float:
            _, other, slope = self.evaluate(near := x + offset)
            if not np.isfinite(np.c_[other, slope]).all():
                return 0.0
            missed = other - gradient - (jacobian + slope) @ (near - x) / 2
            return float(np.linalg.norm(_solve(jacobian, normal, np.append(missed, 0))))

        offsets = np.sin(np.arange(1, 4 * len(x) + 1) ** 2).reshape(4, -1)
        for reach in (1e-7 * length, 1e-4 * length):
            measured = max(map(misfit, offsets * (reach + 8 * _EPS * np.abs(x))))
            # A probe cannot show more rounding than its own length.
            if measured < 0.05 * reach:
                break
        return _MARGIN * (measured + float(_EPS * (1 + np.linalg.norm(x))))

    def squared_eigenvalues(self, x: np.ndarray) -> np.ndarray:
        """The λ² of the linear flow, each twice. They exist at a Jordan block too."""
        q, p = np.split(self._hessian(self.evaluate(x)[2]), 2)
        return np.linalg.eigvals(np.vstack([p, -q])).astype(complex) ** 2

    def _hessian(self, jacobian: np.ndarray) -> np.ndarray:
        return jacobian[:, :-1] * self.energy_size / np.outer(self.sizes[:-1], self.sizes[:-1])

    def point(self, x: np.ndarray, heading: np.ndarray, reference: np.ndarray | None) -> Point:
        """Examine x. The tangent follows ``heading``, and the modes a nearby matrix."""
        energy, _, jacobian = self.evaluate(x)
        nearby = np.eye(len(jacobian)) if reference is None else reference
        spectrum = _spectrum(self._hessian(jacobian), nearby, reference is None)
        tangent = tangent_of(jacobian, heading)
        return Point(self, x, tangent, energy, jacobian, *map(np.asarray, spectrum))


def tangent_of(jacobian: np.ndarray, heading: np.ndarray) -> np.ndarray:
    """The unit vector along which the gradient stays zero, on the side of ``heading``."""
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


_equilibrate: Stage[..., Array] = Stage(equilibrate)


@stage_for(Effort.OPTIMISED)
def _derivatives(family: Family, y: Array) -> tuple[Array, Array, Array]:
    energy, gradient, hessian, force = derivatives(family.at(y[-1:]), y[:-1], jnp.ones(1))
    return energy, gradient, jnp.column_stack([hessian, force])


@Stage
def _spectrum(hessian: Any, reference: Any, first: bool) -> tuple[Array, ...]:
    spectrum = diagonalize(hessian)
    regular = spectrum.status == 0
    reference = jnp.where(first & regular, real_matrix(spectrum), reference)
    places = match(reference, spectrum)
    kinds, rates = spectrum.kinds, spectrum.frequencies
    eigenvalues, matrix = modes.eigenvalues(kinds, rates), followed_matrix(reference, spectrum)
    return kinds[places], rates[places], eigenvalues[places], matrix, places, regular
