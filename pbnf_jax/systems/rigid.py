"""The free rigid body."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.reduction.groups.so3 import SO3
from pbnf_jax.reduction.mechanical import MechanicalSystem
from pbnf_jax.systems.frames import spatial_frame
from pbnf_jax.systems.parameters import as_bodies, as_positive


def rigid_body(moments: Any) -> MechanicalSystem:
    """A body with ``h = Σ J_a² / (2 I_a)``. It has no shape, so ``z = (u, v)``.

    Its three "positions" are the unit vectors along its principal axes.

    Args:
        moments: the principal moments of inertia, about the body's x, y and z axes.

    Examples:
        >>> import pbnf_jax as pb
        >>> print(pb.systems.rigid_body([1, 2, 4]).hamiltonian([0, 0], 4).round(12))
        2.0
    """
    moments = as_positive(moments, "moments", 3, mass=True)
    # A turn about axis a moves the tips of the other two, which share its moment. Entry (j, k) is
    # the axis that moves tip j in direction k. Nothing moves a tip along its own axis.
    turning = np.array([[0, 2, 1], [2, 1, 0], [1, 0, 2]]).ravel()

    def metric(q: Array) -> Array:
        return jnp.diag(moments[turning] / 2)

    def locate(positions: Array) -> tuple[Array, Array]:
        return jnp.zeros(0), spatial_frame(*as_bodies(positions, (3, 3))[:2])

    return MechanicalSystem(
        lambda q: np.eye(3), lambda q: 0.0, SO3(), metric, shape_dimension=0, locate=locate
    )
