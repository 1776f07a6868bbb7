"""The circular restricted three-body problem."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from pbnf_jax.checks.inputs import as_phase_point
from pbnf_jax.checks.status import PbnfError
from pbnf_jax.systems.parameters import as_number


def restricted_three_body(z: Any, mu: Any) -> Array:
    """The plain Hamiltonian ``|p|²/2 + y p_x − x p_y − (1 − μ)/r₁ − μ/r₂`` in the rotating frame.

    Args:
        z: ``(x, y, z, p_x, p_y, p_z)``, or ``(x, y, p_x, p_y)`` for the planar problem.
        mu: the mass of the primary at ``x = 1 − μ``. The other, of mass ``1 − μ``, is at ``−μ``.

    Examples:
        >>> import pbnf_jax as pb
        >>> print(pb.systems.restricted_three_body([0, 0, 0, 0], 0.5))
        -2.0
    """
    z, mu = as_phase_point(z), as_number(mu, "mu")
    if z.size not in {4, 6}:
        raise PbnfError(f"z must have length 6, or 4 in the plane, but has length {z.size}.")
    q, p = z[: z.size // 2], z[z.size // 2 :]
    squares = (q[0] + jnp.stack([mu, mu - 1])) ** 2 + q[1:] @ q[1:]
    return p @ p / 2 + q[1] * p[0] - q[0] * p[1] - jnp.stack([1 - mu, mu]) @ squares**-0.5
