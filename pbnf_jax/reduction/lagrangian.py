"""Any regular invariant Lagrangian, through its Legendre transform."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pbnf_jax.checks.inputs import as_function
from pbnf_jax.reduction.groups.group import LieGroup
from pbnf_jax.reduction.implicit import implicit_root
from pbnf_jax.reduction.system import ReducedSystem, as_scalar


class LagrangianSystem(ReducedSystem):
    """A system given by its reduced Lagrangian ``l(q, q̇, ξ)``, with ξ the body velocity.

    The energy is ``p·q̇ + η·ξ − l``, where ``p = ∂l/∂q̇`` and ``η = ∂l/∂ξ``. Newton's method solves
    these for the velocities, starting from rest, and derivatives of every order are implicit.
    The energy is NaN where they have no solution or the Lagrangian is not regular.

    Args:
        lagrangian: ``lagrangian(q, qdot, xi)``, a scalar.
        symmetry: the group.
        shape_dimension: the length of q. By default, the shortest q that the function accepts.

    Examples:
        A charge in a magnetic field, in polar coordinates:

        >>> import pbnf_jax as pb
        >>> def lagrangian(q, qdot, xi):
        ...     return (qdot[0] ** 2 + (q[0] * xi[0]) ** 2) / 2 + q[0] ** 2 * xi[0]
        >>> print(pb.LagrangianSystem(lagrangian, pb.SO2()).hamiltonian([1, 0], 3))
        2.0
    """

    def __init__(
        self,
        lagrangian: Callable[[Array, Array, Array], Any],
        symmetry: LieGroup,
        *,
        shape_dimension: int | None = None,
    ) -> None:
        super().__init__(self._legendre_transform, symmetry, shape_dimension=shape_dimension)
        self.lagrangian = as_function(lagrangian, "lagrangian")

    def _value(self, q: Array, qdot: Array, xi: Array) -> Array:
        return as_scalar(self.lagrangian(q, qdot, xi), "lagrangian")

    def _legendre_transform(self, q: Array, p: Array, eta: Array) -> Array:
        def lagrangian(velocities: Array) -> Array:
            return self._value(q, velocities[: q.size], velocities[q.size :])

        momenta = jnp.concatenate([p, eta])
        velocities = _velocities(lagrangian, momenta)
        return momenta @ velocities - lagrangian(velocities)

    def _rest_momentum(self, q: Array, eta: Array) -> Array:
        rest = jnp.zeros(q.size)
        xi = _velocities(lambda xi: self._value(q, rest, xi), eta)
        return jax.grad(self._value, 1)(q, rest, xi)


def _velocities(lagrangian: Callable[[Array], Array], momenta: Array) -> Array:
    """Where the Lagrangian's gradient equals the momenta."""
    return implicit_root(
        lambda velocities: jax.grad(lagrangian)(velocities) - momenta,
        jnp.zeros(momenta.size),
        jnp.abs(jax.lax.stop_gradient(momenta)),
    )
