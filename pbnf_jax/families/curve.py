"""The curve ∇h(z, parameter) = 0, in variables x that are free of units.

A point x holds z and then the parameter, each divided by its natural size. The work here is on
the host; only derivatives and spectra are compiled.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.staging import Stage
from pbnf_jax.equilibrium import modes
from pbnf_jax.equilibrium.diagonalize import diagonalize, real_matrix
from pbnf_jax.equilibrium.newton import equilibrate
from pbnf_jax.equilibrium.tracking import followed_matrix, match
from pbnf_jax.families.family import Family


class Point(NamedTuple):
    """A point of the curve. Its modes are in the order that has been followed from the start."""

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


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """A family, with the sizes that turn (z, parameter) into x and the energy into a number."""

    family: Family
    sizes: np.ndarray
    energy_size: float

    @classmethod
    def through(cls, family: Family, z: np.ndarray, parameter: float, span: float) -> "Curve":
        """Measure the parameter by its span, and z by the distance over which h is nonlinear."""
        raw = cls(family, np.append(np.ones(len(z)), span), 1.0)
        jacobian = raw.evaluate(np.append(z, parameter / span))[2]
        scale = np.asarray(_equilibrate(jacobian[:, :-1]))
        unit = cls(family, np.append(scale, span), 1.0)
        x = np.append(z, parameter) / unit.sizes
        hessian, push = np.split(unit.evaluate(x)[2], [-1], axis=1)
        length = fallback = np.linalg.norm(push) or np.linalg.norm(x[:-1]) or 1.0
        direction = np.append(np.sin(np.arange(1, len(z) + 1) ** 2), 0)
        for _ in range(40):
            change = np.abs(unit.evaluate(x + length * direction)[2][:, :-1] - hessian).max()
            if 0.1 < change < 1:
                break
            length *= (
                np.clip(np.sqrt(0.3 / max(change, 1e-99)), 0.1, 100) if change < np.inf else 0.1
            )
        else:
            length = fallback
        return cls(family, np.append(length * scale, span), length**2)

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The energy, its gradient in the scaled z, and that gradient's Jacobian in x."""
        energy, gradient, jacobian = map(np.asarray, _derivatives(self.family, x * self.sizes))
        rows = self.sizes[:-1] / self.energy_size
        return float(energy), rows * gradient, rows[:, None] * jacobian * self.sizes

    def correct(self, guess: np.ndarray, normal: np.ndarray) -> np.ndarray | None:
        """The curve's crossing of the plane through ``guess``, or None if Newton's method fails."""
        x, previous = guess, np.inf
        for _ in range(20):
            energy, gradient, jacobian = self.evaluate(x)
            if not np.isfinite(energy + gradient.sum() + jacobian.sum()):
                return None
            system, miss = np.vstack([jacobian, normal]), np.append(gradient, normal @ (x - guess))
            # Rows of one size keep a stiff equation from hiding a soft one.
            weights = 1 / np.maximum(np.abs(system).max(axis=1), 1e-300)
            step = np.linalg.lstsq(weights[:, None] * system, -weights * miss, rcond=1e-14)[0]
            size, reach = np.linalg.norm(step), 1 + np.linalg.norm(x)
            if size > 0.7 * previous or size < 1e-14 * reach:
                solved = size < 1e-9 * reach and np.abs(weights * miss).max() < 1e-9 * reach
                return x + step if solved else None
            x, previous = x + step, float(size)
        return None

    def squared_eigenvalues(self, x: np.ndarray) -> np.ndarray:
        """The λ² of the linear flow, each twice. They exist at a Jordan block too."""
        q, p = np.split(self._hessian(self.evaluate(x)[2]), 2)
        return np.linalg.eigvals(np.vstack([p, -q])).astype(complex) ** 2

    def _hessian(self, jacobian: np.ndarray) -> np.ndarray:
        return jacobian[:, :-1] * self.energy_size / np.outer(self.sizes[:-1], self.sizes[:-1])

    def point(self, x: np.ndarray, heading: np.ndarray, reference: np.ndarray | None) -> Point:
        """Examine x. The tangent follows ``heading``, and the modes a nearby matrix."""
        energy, _, jacobian = self.evaluate(x)
        tangent = np.linalg.svd(jacobian)[2][-1]
        nearby = np.eye(len(jacobian)) if reference is None else reference
        spectrum = _spectrum(self._hessian(jacobian), nearby, reference is None)
        return Point(
            x,
            tangent * np.copysign(1, tangent @ heading),
            energy,
            jacobian,
            *map(np.asarray, spectrum),
        )


_equilibrate: Stage[..., Array] = Stage(equilibrate)


@Stage
def _derivatives(family: Family, y: Array) -> tuple[Array, Array, Array]:
    def gradient(y: Array) -> tuple[Array, tuple[Array, Array]]:
        energy, slope = family.at(y[-1:]).value_and_grad(y[:-1])
        return slope, (energy, slope)

    jacobian, (energy, slope) = jax.jacfwd(gradient, has_aux=True)(y)
    return energy, slope, jacobian


@Stage
def _spectrum(hessian: Any, reference: Any, first: bool) -> tuple[Array, ...]:
    spectrum = diagonalize(hessian)
    regular = spectrum.status == 0
    reference = jnp.where(first & regular, real_matrix(spectrum), reference)
    places = match(reference, spectrum)
    kinds, rates = spectrum.kinds, spectrum.frequencies
    eigenvalues, matrix = modes.eigenvalues(kinds, rates), followed_matrix(reference, spectrum)
    return kinds[places], rates[places], eigenvalues[places], matrix, places, regular
