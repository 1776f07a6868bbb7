"""Spherical pendulums, which hang from the origin with gravity along −z."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from pbnf_jax.reduction.groups.so2 import SO2
from pbnf_jax.reduction.mechanical import MechanicalSystem
from pbnf_jax.systems.frames import planar_frame
from pbnf_jax.systems.parameters import as_bodies, as_number, as_positive


def spherical_pendulum(mass: Any = 1, length: Any = 1, gravity: Any = 1) -> MechanicalSystem:
    """One bob on a rod, reduced by SO(2). The shape is its angle θ from the downward vertical.

    Examples:
        >>> import numpy as np, pbnf_jax as pb
        >>> print(pb.systems.spherical_pendulum(length=2).inertia([np.pi / 2]))
        [[4.]]
    """
    mass, length = as_positive(mass, "mass", mass=True), as_positive(length, "length")
    gravity = as_number(gravity, "gravity")

    def section(q: Array) -> Array:
        (theta,) = q
        return length * jnp.array([[jnp.sin(theta), 0.0, -jnp.cos(theta)]])

    def locate(positions: Array) -> tuple[Array, Array]:
        ((x, y, z),) = as_bodies(positions, (1, 3))
        return jnp.arctan2(jnp.hypot(x, y), -z)[None], planar_frame(positions[0])

    def potential(q: Array) -> Array:
        return mass * gravity * section(q)[0, 2]

    return MechanicalSystem(section, potential, SO2(), mass, shape_dimension=1, locate=locate)


def double_spherical_pendulum(
    masses: Any = (1, 1), lengths: Any = (1, 1), gravity: Any = 1
) -> MechanicalSystem:
    """A second bob hanging from the first, reduced by SO(2). Both rods point downwards.

    The shape ``(r1, r2, φ)`` is the horizontal extents of the two rods and the angle between
    them, seen from above. The first rod lies over the body's x axis.

    Examples:
        >>> import pbnf_jax as pb
        >>> print(pb.systems.double_spherical_pendulum().inertia([0.5, 0.5, 0]))
        [[1.25]]
    """
    masses = as_positive(masses, "masses", 2, mass=True)
    lengths, gravity = as_positive(lengths, "lengths", 2), as_number(gravity, "gravity")

    def section(q: Array) -> Array:
        r1, r2, phi = q
        drop1, drop2 = jnp.sqrt(lengths**2 - q[:2] ** 2)
        return jnp.array(
            [[r1, 0.0, -drop1], [r1 + r2 * jnp.cos(phi), r2 * jnp.sin(phi), -drop1 - drop2]]
        )

    def locate(positions: Array) -> tuple[Array, Array]:
        first, second = as_bodies(positions, (2, 3))[:, :2]
        frame = planar_frame(first)
        x, y = (second - first) @ frame
        return jnp.stack([jnp.hypot(*first), jnp.hypot(x, y), jnp.arctan2(y, x)]), frame

    def potential(q: Array) -> Array:
        return gravity * masses @ section(q)[:, 2]

    return MechanicalSystem(section, potential, SO2(), masses, shape_dimension=3, locate=locate)
