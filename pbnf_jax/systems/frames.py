"""Body frames that follow given vectors, as matrices whose columns are the body's axes."""

import jax.numpy as jnp
from jax import Array


def planar_frame(first: Array) -> Array:
    """The rotation about z that takes the x axis to the horizontal part of a vector."""
    angle = jnp.arctan2(first[1], first[0])
    return jnp.array([[jnp.cos(angle), -jnp.sin(angle)], [jnp.sin(angle), jnp.cos(angle)]])


def spatial_frame(first: Array, second: Array) -> Array:
    """The paper's xxy gauge: x along the first vector, and the second in the xy plane at y ≥ 0."""
    # QR gives a rotation for collinear vectors too, so that they can be refused by name later.
    axes, triangle = jnp.linalg.qr(jnp.stack([first, second], axis=1))
    x, y = (axes * jnp.where(jnp.diagonal(triangle) < 0, -1, 1)[None]).T
    return jnp.stack([x, y, jnp.cross(x, y)], axis=1)
