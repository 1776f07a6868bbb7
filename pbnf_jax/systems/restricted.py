"""The circular restricted three-body problem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_phase_point
from pbnf_jax.checks.status import PbnfError, is_concrete
from pbnf_jax.equilibrium.find import find_equilibrium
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
    q, p, mu = _as_state(z, mu)
    squares = (q[0] + jnp.stack([mu, mu - 1])) ** 2 + q[1:] @ q[1:]
    return p @ p / 2 + q[1] * p[0] - q[0] * p[1] - jnp.stack([1 - mu, mu]) @ squares**-0.5


def polar_restricted_three_body(z: Any, mu: Any) -> Array:
    """`restricted_three_body` in polar coordinates about the primary of mass ``1 − μ``.

    At L3, L4 and L5, the slow motion along the orbit is then of size μ term by term, whereas in
    Cartesian coordinates it is a difference of terms of size 1. The energy is the same.

    Args:
        z: ``(r, θ, height, p_r, p_θ, p_height)``, or ``(r, θ, p_r, p_θ)`` for the planar problem.
            The point is at ``x = r cos θ − μ``, ``y = r sin θ``.
        mu: the mass of the other primary, at ``r = 1``, ``θ = 0``.

    Examples:
        >>> import pbnf_jax as pb
        >>> z = pb.systems.lagrange_point(4, 0.5, planar=True, polar=True)
        >>> print(pb.systems.polar_restricted_three_body(z, 0.5).round(12))
        -1.375
    """
    q, p, mu = _as_state(z, mu)
    r, angle, radial, tangential, height = q[0], q[1], p[0], p[1] / q[0], q[2:]
    kinetic = (radial**2 + tangential**2 + p[2:] @ p[2:]) / 2
    # Unlike r² + 1 − 2r cos θ, this does not cancel near the small primary.
    squares = jnp.stack([r**2, (r - 1) ** 2 + 4 * r * jnp.sin(angle / 2) ** 2]) + height @ height
    turning = mu * (radial * jnp.sin(angle) + tangential * jnp.cos(angle)) - p[1]
    return kinetic + turning - jnp.stack([1 - mu, mu]) @ squares**-0.5


def lagrange_point(number: int, mu: Any, planar: bool = False, *, polar: bool = False) -> Array:
    """The equilibrium z at L1 to L5, of `restricted_three_body` or of its ``polar`` form.

    L1 lies between the primaries, L2 beyond the one of mass μ, and L3 beyond the other. L4 has
    positive y. Under ``jit`` or ``vmap``, a μ outside (0, 1) gives NaNs.

    Examples:
        >>> import pbnf_jax as pb
        >>> print(pb.systems.lagrange_point(4, 0.25, planar=True).round(4))
        [ 0.25   0.866 -0.866  0.25 ]
    """
    if not isinstance(number, int | np.integer) or not 1 <= number <= 5:
        raise PbnfError(f"number must be a Python integer from 1 to 5, not {number!r}.")
    mu = as_number(mu, "mu")
    if is_concrete(mu) and not 0 < float(mu) < 1:
        raise PbnfError(f"mu must lie between 0 and 1, but is {mu}.")
    # NumPy computes with a known μ and compiles nothing.
    xp: Any = np if is_concrete(mu) else jnp
    mu = xp.asarray(mu) * xp.where((xp.asarray(mu) > 0) & (xp.asarray(mu) < 1), 1, np.nan)
    if number > 3:
        x, y = 0.5 - mu, (1 if number == 4 else -1) * np.sqrt(0.75)
    else:
        # Hill's distances from the two primaries, which are right as either mass vanishes.
        near, far = xp.cbrt(mu / 3), xp.cbrt((1 - mu) / 3)
        guess = [xp.where(mu < 0.5, 1 - mu - near, far - mu), 1 - mu + near, -mu - far][number - 1]
        x, y = xp.asarray(find_equilibrium(_on_axis, [guess, 0.0], (mu,)).z)[0], 0.0
    q, p = [x, y], [-y, x]
    if polar:
        r, angle = xp.hypot(x + mu, y), xp.arctan2(y, x + mu)
        q, p = [r, angle], [-mu * xp.sin(angle), r * (r - mu * xp.cos(angle))]
    return jax.device_put(xp.array([*q, *p] if planar else [*q, 0, *p, 0]) + 0 * mu)


def _as_state(z: Any, mu: Any) -> tuple[Array, Array, Array]:
    z = as_phase_point(z)
    if z.size not in {4, 6}:
        raise PbnfError(f"z must have length 6, or 4 in the plane, but has length {z.size}.")
    return z[: z.size // 2], z[z.size // 2 :], as_number(mu, "mu")


def _on_axis(z: Array, mu: Array) -> Array:
    """A Hamiltonian in (x, p) alone with the collinear points as its equilibria."""
    return restricted_three_body([z[0], 0.0, 0.0, z[0]], mu) + z[1] ** 2 / 2
