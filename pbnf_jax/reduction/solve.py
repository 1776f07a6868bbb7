"""Linear solves whose pivots do not depend on the units of the equations."""

import jax
import jax.numpy as jnp
from jax import Array


def scaled_solve(matrix: Array, right: Array, scales: Array) -> Array:
    """``matrix⁻¹ right``, pivoting as if each row were multiplied by its scale."""
    scales = jax.lax.stop_gradient(scales)
    return jnp.linalg.solve(scales[:, None] * matrix, scales * right)
