"""Rotations of space, with Deprit's chart on the sphere of body angular momenta."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_real
from pbnf_jax.checks.status import PbnfError
from pbnf_jax.compilation.stage import Stage
from pbnf_jax.reduction.compiled import nan_unless
from pbnf_jax.reduction.groups.chart import Chart
from pbnf_jax.reduction.groups.group import LieGroup


def chart_axes(mu: Array) -> tuple[Array, Array]:
    """|μ|, and a right-handed frame whose last row is along μ: (x, y, z) for μ along z."""
    length = jnp.sqrt(mu @ mu)
    centre = mu / length
    # Unequal weights, so that rounding never decides between two equal components.
    largest = jnp.argmax(jnp.abs(jax.lax.stop_gradient(mu)) * np.array([1, 1.001, 1.002]))
    following = (largest == np.array([2, 0, 1])).astype(float)
    pole = following - (following @ centre) * centre
    pole = pole / jnp.sqrt(pole @ pole)
    return length, jnp.stack([pole, jnp.cross(centre, pole), centre])


def deprit_chart(w: Array, mu: Array) -> Array:
    """``J = (v, s sin u, s cos u)`` with ``s² = |μ|² − v²``, in a frame with μ along z."""
    u, v = w
    length, axes = chart_axes(mu)
    square = length**2 - v * v
    # On a pole u means nothing, and the Hamiltonian has critical points that are no equilibria.
    s = nan_unless(jax.lax.stop_gradient(square) > 1e-10 * length**2, jnp.sqrt(square))
    return jnp.stack([v, s * jnp.sin(u), s * jnp.cos(u)]) @ axes


def deprit_coordinates(eta: Array, mu: Array) -> Array:
    """The inverse of `deprit_chart`."""
    x, y, z = chart_axes(mu)[1] @ eta
    return jnp.stack([jnp.arctan2(y, z), x])


@Stage
def nearest_principal_axis(inertia: Array, mu: Array) -> Array:
    """The Deprit coordinates of the principal axis nearest to μ, which is never on a pole."""
    inertia, mu = jax.lax.stop_gradient((inertia, mu))
    moments, axes = jnp.linalg.eigh(inertia)
    components = mu @ axes
    # Between close moments the axes swing with every digit of the shape, so μ decides there.
    close = jnp.abs(moments / moments[jnp.argmax(jnp.abs(components))] - 1) < 0.05
    direction = axes @ (close * components)
    return deprit_coordinates(direction * jnp.sqrt(mu @ mu / (direction @ direction)), mu)


DEPRIT = Chart("Deprit", deprit_chart, np.zeros(2))


class SO3(LieGroup):
    """Rotations of space. Velocities and momenta are ordinary vectors, with ``[ξ, ζ] = ξ × ζ``.

    A momentum r stands for the sphere ``|J| = r`` in Deprit's chart,
    ``J = (v, √(r² − v²) sin u, √(r² − v²) cos u)``, whose centre is the body's z axis. A momentum
    given as a vector turns the chart so that its centre is that vector.

    Examples:
        >>> import pbnf_jax as pb
        >>> print(pb.SO3().chart([0, 3], 5), pb.SO3().chart([0, 3], [5, 0, 0]))
        [3. 0. 4.] [4. 3. 0.]
    """

    _chart = DEPRIT

    def __init__(self) -> None:
        super().__init__(np.cross(np.eye(3)[None, :], np.eye(3)[:, None]))

    def with_chart(self, chart: Callable[[Array, Array], Any], w: Any, momentum: Any) -> Self:
        """As `LieGroup.with_chart`. The chart must also lie on the sphere of its momentum."""
        group = super().with_chart(chart, w, momentum)
        radius, expected = np.linalg.norm(group.chart(w, momentum)), np.linalg.norm(momentum)
        if abs(radius - expected) > 1e-10 * expected:
            raise PbnfError(
                f"The chart lies on the wrong orbit: |η| is {radius:.12g} for a momentum of size "
                f"{expected:.12g}. Scale it so that the two agree."
            )
        return group

    def _as_momentum(self, momentum: Any) -> Array:
        momentum = as_real(momentum, "momentum")
        return super()._as_momentum(momentum if momentum.ndim else [0.0, 0.0, momentum])
