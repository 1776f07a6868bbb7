"""The curve ∇h(z, parameter) = 0. A point x holds z and then the parameter.

The work here is on the host; only derivatives and spectra are compiled.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.compilation.stage import Effort, Stage, stage_for
from pbnf_jax.equilibrium import modes
from pbnf_jax.equilibrium.diagonalize import diagonalize, real_matrix
from pbnf_jax.equilibrium.newton import equilibrate
from pbnf_jax.equilibrium.tracking import followed_matrix, match
from pbnf_jax.families.curve import Curve, Point, tangent_of
from pbnf_jax.families.family import Family
from pbnf_jax.jet.derivatives import derivatives


@dataclasses.dataclass(frozen=True, eq=False)
class EquilibriumPoint(Point):
    """A point of the curve. Its modes are in the order that has been followed from the start."""

    kinds: np.ndarray
    frequencies: np.ndarray
    eigenvalues: np.ndarray
    matrix: np.ndarray
    places: np.ndarray  # of each mode in the standard order
    regular: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibria(Curve):
    """A family, with the size that turns its energy into a number."""

    family: Family
    energy_size: float

    @classmethod
    def through(cls, family: Family, y: np.ndarray, span: float) -> "Equilibria":
        """Measure the parameter by this span, and z by the distance over which h is nonlinear."""
        ones = np.ones(len(y))
        scale = np.asarray(_equilibrate(cls(ones, family, 1.0).evaluate(y)[2][:, :-1]))
        unit = cls(np.append(scale, span), family, 1.0)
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
        return cls(2 ** np.round(np.log2(np.append(length * scale, span))), family, length**2)

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The energy, its gradient in the scaled z, and that gradient's Jacobian in x."""
        energy, gradient, jacobian = map(np.asarray, _derivatives(self.family, x * self.sizes))
        rows = self.sizes[:-1] / self.energy_size
        with np.errstate(over="ignore"):
            return float(energy), rows * gradient, rows[:, None] * jacobian * self.sizes

    def squared_eigenvalues(self, x: np.ndarray) -> np.ndarray:
        """The λ² of the linear flow, each twice. They exist at a Jordan block too."""
        q, p = np.split(self._hessian(self.evaluate(x)[2]), 2)
        return np.linalg.eigvals(np.vstack([p, -q])).astype(complex) ** 2

    def _hessian(self, jacobian: np.ndarray) -> np.ndarray:
        return jacobian[:, :-1] * self.energy_size / np.outer(self.sizes[:-1], self.sizes[:-1])

    def point(self, x: np.ndarray, heading: np.ndarray, near: Any) -> EquilibriumPoint:
        energy, _, jacobian = self.evaluate(x)
        nearby = np.eye(len(jacobian)) if near is None else near.matrix
        spectrum = _spectrum(self._hessian(jacobian), nearby, near is None)
        tangent = tangent_of(jacobian, heading)
        return EquilibriumPoint(self, x, tangent, energy, jacobian, *map(np.asarray, spectrum))

    def remeasured(self, point: Any, span: float) -> Any:
        """In fresh sizes, if the parameter or the curvatures have outgrown the old ones."""
        fitting = 0.25 < span / self.sizes[-1] < 4 and np.abs(point.jacobian[:, :-1]).max() < 1e3
        if fitting or not point.regular:
            return point
        return point.rescaled(Equilibria.through(self.family, point.y, span))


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
