"""The kinetic metric, from the forms in which users give a mass."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_real
from pbnf_jax.checks.status import PbnfError, Status, is_concrete, raise_on_failure
from pbnf_jax.reduction.groups.group import LieGroup


def require_positive(mass: Any) -> None:
    """Refuse known masses that are not positive, or a matrix that is not positive definite."""
    mass = as_real(mass, "mass")
    if not is_concrete(mass):
        return
    values = np.asarray(mass)
    if values.ndim == 2 and values.shape[0] == values.shape[1] and (np.diag(values) > 0).all():
        # The diagonal carries the units, which would swamp the small eigenvalues.
        values = values / np.sqrt(np.outer(np.diag(values), np.diag(values)))
        if not np.allclose(values, values.T, rtol=0, atol=1e-10):
            raise PbnfError("A mass matrix must be symmetric.")
        values = np.linalg.eigvalsh(values)
    if not (values > 0).all():
        raise_on_failure(Status.NON_POSITIVE_MASS)


class Metric:
    """The metric ``M = L Lᵀ`` on velocities, with the shape of the positions flattened."""

    def __init__(self, mass: Any, shape: tuple[int, ...], symmetry: LieGroup) -> None:
        mass = as_real(mass, "mass")
        size, components = int(np.prod(shape)), shape[-1]
        bodies = size // components
        # The factor L: a matrix, or its diagonal alone.
        if mass.shape == (size, size):
            self.factor = jnp.linalg.cholesky(mass)
            return
        if mass.shape == (bodies, bodies):
            self.factor = jnp.kron(jnp.linalg.cholesky(mass), np.eye(components))
        elif mass.shape in {(), (bodies,)}:
            self.factor = jnp.repeat(jnp.broadcast_to(jnp.sqrt(mass), bodies), components)
        else:
            raise PbnfError(
                f"For positions of shape {shape}, mass must be one number, {bodies} numbers, or a "
                f"square matrix of size {bodies} or {size}, but has shape {mass.shape}."
            )
        linear = symmetry._linear
        asymmetry = np.abs(linear + linear.swapaxes(1, 2)).max(axis=(1, 2))
        if (asymmetry > 1e-12 * np.abs(linear).max(axis=(1, 2))).any():
            raise PbnfError(
                "The group does not preserve lengths, so masses give no invariant metric. Give "
                f"the metric in the body frame, as a square matrix of size {size}."
            )

    def weigh(self, velocities: Array) -> Array:
        """``v L`` for velocities with axes (row, component): kinetic energy is half its square."""
        return velocities @ self.factor if self.factor.ndim == 2 else velocities * self.factor[None]

    def momenta(self, velocities: Array) -> Array:
        """``M v``, in the shape of v."""
        weighed = self.weigh(velocities.reshape(1, -1))[0]
        lowered = self.factor @ weighed if self.factor.ndim == 2 else self.factor * weighed
        return lowered.reshape(velocities.shape)

    def kinetic_energy(self, momenta: Array) -> Array:
        """``½ pᵀ M⁻¹ p`` for flat linear momenta p."""
        if self.factor.ndim == 2:
            weighed = jax.scipy.linalg.solve_triangular(self.factor, momenta, lower=True)
        else:
            weighed = momenta / self.factor
        return weighed @ weighed / 2

    def diagonal(self) -> Array:
        """The diagonal of M, with no derivative: NaN or zero unless M is positive definite."""
        squares = jax.lax.stop_gradient(self.factor) ** 2
        return squares.sum(axis=1) if squares.ndim == 2 else squares
