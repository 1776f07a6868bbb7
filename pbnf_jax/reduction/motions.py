"""The kinetic energy of a mechanical system at one shape, and where it is singular."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import Status, first_failure
from pbnf_jax.reduction.compiled import nan_unless
from pbnf_jax.reduction.groups.group import LieGroup
from pbnf_jax.reduction.metric import Metric
from pbnf_jax.reduction.solve import scaled_solve

# A motion this small, relative to its natural size, counts as none. The inertia holds its square.
SINGULAR = 1e-7


class Motions:
    """The ways in which the bodies can move at one shape: along the group, then along each q.

    Attributes:
        positions: the section's value.
        fields: the velocities for a unit of each of ``(ξ, q̇)``, with axes (motion, *positions).
        weighed: the same with axes (motion, component), times the root of the mass.
    """

    def __init__(
        self, section: Callable[[Array], Any], mass: Any, symmetry: LieGroup, q: Array
    ) -> None:
        def positions(q: Array) -> Array:
            return symmetry._as_points(section(q), "section's positions")

        def along(dq: Any) -> tuple[Array, Array]:
            return jax.jvp(positions, (q,), (dq,))

        self.symmetry = symmetry
        self.positions, changes = jax.vmap(along, out_axes=(None, 0))(np.eye(q.size))
        self.fields = jnp.concatenate([symmetry.infinitesimal_action(self.positions), changes])
        self.metric = Metric(mass(q) if callable(mass) else mass, self.positions.shape, symmetry)
        self.weighed = self.metric.weigh(self.fields.reshape(len(self.fields), -1))

    def gram(self) -> Array:
        """The kinetic matrix in ``(ξ, q̇)``."""
        return self.weighed @ self.weighed.T

    def blocks(self) -> tuple[Array, Array, Array]:
        """Its blocks: group, group with shape, and shape."""
        gram, n = self.gram(), self.symmetry.dimension
        return gram[:n, :n], gram[:n, n:], gram[n:, n:]

    def kinetic_energy(self, momenta: Array) -> Array:
        """``½ πᵀ (W Wᵀ)⁻¹ π`` for ``π = (η, p)``, with W the weighed motions."""
        scales = 1 / jnp.linalg.norm(jax.lax.stop_gradient(self.weighed), axis=1)
        fields = self.fields.reshape(momenta.size, -1)
        if fields.shape[0] != fields.shape[1]:
            return momenta @ scaled_solve(self.gram(), momenta, scales) / 2
        # With no constraint, π determines the bodies' linear momenta, and W Wᵀ is not needed.
        return self.metric.kinetic_energy(scaled_solve(fields, momenta, scales))

    def status(self, tolerance: float = SINGULAR) -> Array:
        """Whether the masses are positive and the motions independent."""
        rows, positions = jax.lax.stop_gradient((self.weighed, self.positions.ravel()))
        masses, n = self.metric.diagonal(), self.symmetry.dimension
        # The part of each motion that the earlier ones cannot make.
        padded = jnp.pad(rows, [(0, 0), (0, max(len(rows) - positions.size, 0))])
        new = jnp.abs(jnp.diagonal(jnp.linalg.qr(padded.T, mode="r")))
        # A rotation is compared with what it would do to bodies far from its axis.
        rates = np.pad(np.abs(self.symmetry._linear).max(axis=(1, 2)), (0, len(rows) - n))
        size = jnp.maximum(jnp.linalg.norm(rows, axis=1), rates * jnp.sqrt(masses @ positions**2))
        dependent = new <= tolerance * size
        return first_failure(
            (~jnp.all(masses > 0), Status.NON_POSITIVE_MASS),
            (~jnp.all(jnp.isfinite(rows)), Status.NOT_FINITE),
            (jnp.any(dependent[:n]), Status.ISOTROPY),
            (jnp.any(dependent[n:]), Status.NOT_TRANSVERSE),
        )

    def regular(self, value: Array) -> Array:
        """The value, or NaN where the reduction is singular."""
        return nan_unless(self.status() == Status.OK, value)
