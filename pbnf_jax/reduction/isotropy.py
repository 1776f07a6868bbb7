"""Reduction by SO(3) at and near collinear shapes, where a circle of rotations moves nothing.

The body's z axis follows the line. Turns about it are left among the 3N − 5 shape coordinates,
where they have the momentum π_z, and so J_z = π_z. The freedom that remains sets J_y = 0:

    J = (√(ℓ² − π_z²), 0, π_z).

The shape and its momentum are then canonical, and for ℓ > 0 the Hamiltonian is smooth through the
line. At ℓ = 0 it has J_x = 0, and its motions are true ones if π_z = 0.
"""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_phase_point, as_real, as_vector
from pbnf_jax.checks.status import PbnfError, Status, first_failure
from pbnf_jax.reduction.compiled import compiled, evaluate
from pbnf_jax.reduction.groups.chart import Chart
from pbnf_jax.reduction.groups.so3 import SO3
from pbnf_jax.reduction.mechanical import MechanicalSystem
from pbnf_jax.reduction.motions import SINGULAR
from pbnf_jax.reduction.projection import ReducedPoint
from pbnf_jax.reduction.system import as_scalar

_CHART = Chart("collinear", lambda w, mu: jnp.array([jnp.sqrt(mu @ mu), 0, 0]), np.zeros(0))


class CollinearSystem(MechanicalSystem, abc.ABC):
    """Free bodies in a frame that fixes only the direction of its z axis. There ``z = (q, p)``.

    Args:
        section: the positions about the centre of mass, which must be linear in q.
        potential: ``potential(q)``.
        masses: one for each body.
        turning: the matrix Z, with Z q the change of shape under a turn about z.
    """

    def __init__(
        self,
        section: Callable[[Array], Any],
        potential: Callable[[Array], Any],
        masses: Any,
        turning: np.ndarray,
    ) -> None:
        super().__init__(
            section, potential, SO3(), masses, shape_dimension=len(turning), locate=self._locate
        )
        self._turning = turning

    @abc.abstractmethod
    def _kinetic_energy(self, q: Array, p: Array, across: Array) -> Array:
        """That with the components ``across`` of J along x and y."""

    @abc.abstractmethod
    def _line(self, positions: Array) -> Array:
        """A vector along the body's z axis, for positions about the centre of mass."""

    @abc.abstractmethod
    def _shape_of(self, positions: Array) -> Array:
        """The inverse of the section."""

    @compiled
    def hamiltonian(self, z: Any, momentum: Any) -> Array:
        """The reduced Hamiltonian at ``z = (q, p)``. Only the length of the momentum matters."""
        q, p, eta = self.split(z, momentum)
        return self._kinetic_energy(q, p, eta[:2]) + as_scalar(self.potential(q), "potential")

    @compiled
    def split(self, z: Any, momentum: Any) -> tuple[Array, Array, Array]:
        """The shape q, its momentum p and the body momentum J at z."""
        z, mu = as_phase_point(z), self.symmetry._as_momentum(momentum)
        if z.size != 2 * len(self._turning):
            raise PbnfError(
                f"z = (q, p) has length {2 * len(self._turning)} at any momentum, not {z.size}."
            )
        (q, p), length = jnp.split(z, 2), jnp.sqrt(mu @ mu) if np.ndim(momentum) else mu[2]
        along, spins = p @ self._turning @ q, length != 0
        share = along * jnp.where(spins, 1 / jnp.where(spins, length, 1), 0)
        return q, p, jnp.stack([length * jnp.sqrt(1 - share**2), 0.0, along])

    @compiled
    def effective_potential(self, q: Any, momentum: Any) -> Array:
        """The energy of a rigid rotation at this momentum, about an axis in the body's xy plane."""
        q, eta = as_vector(q, "q"), _CHART.function(q, self.symmetry._as_momentum(momentum))
        return self.hamiltonian(jnp.concatenate([q, self._rest_momentum(q, eta)]), momentum)

    def connection(self, q: Any) -> Array:
        """There is none at a collinear shape."""
        raise PbnfError(_NO_CONNECTION, Status.ISOTROPY)

    def horizontal_metric(self, q: Any) -> Array:
        """There is none at a collinear shape."""
        raise PbnfError(_NO_CONNECTION, Status.ISOTROPY)

    def project(self, positions: Any, velocities: Any, axis: Any = None) -> ReducedPoint:
        """As `MechanicalSystem.project`, for the motion relative to the centre of mass."""
        if axis is not None:
            raise PbnfError("A collinear system has no chart to centre. Leave axis out.")

        def to_body(positions: Array, velocities: Array) -> ReducedPoint:
            x, v = self._centred(positions), self._centred(velocities, "velocities")
            momenta = jnp.cross(x, v) * self.mass[:, None]
            total = momenta.sum(axis=0)
            # Momentum at the level of rounding is none, and has no direction.
            size = jnp.linalg.norm(x, axis=1) * jnp.linalg.norm(v, axis=1) @ self.mass
            total = jnp.where(jnp.linalg.norm(total) <= 1e-14 * size, 0, total)
            frame = _frame(self._line(x), total)
            q = self._shape_of(x @ frame)
            fields = self._motions(q).fields[3:]
            p = jnp.einsum("ibc,bc->i", fields, v @ frame * self.mass[:, None])
            return ReducedPoint(jnp.concatenate([q, p]), jnp.linalg.norm(total), frame)

        return evaluate(to_body, as_real(positions, "positions"), as_real(velocities, "velocities"))

    def _total_energy(self, q: Array, p: Array, eta: Array) -> Array:
        """The last term vanishes, but its gradient is the turn about z that keeps J_y at zero."""
        energy, velocity = jax.value_and_grad(self._kinetic_energy, 2)(q, p, eta[:2])
        spins = eta[0] != 0
        turn = velocity[0] * jnp.where(spins, eta[2] / jnp.where(spins, eta[0], 1), 0)
        potential = as_scalar(self.potential(q), "potential")
        return energy + potential + turn * (eta[2] - p @ self._turning @ q)

    def _locate(self, positions: Array) -> tuple[Array, Array]:
        """Any bend is put in the yz plane, in which the line turns."""
        x = self._centred(positions)
        line = self._line(x)
        normals = jnp.cross(x, line[None])
        frame = _frame(line, normals[jnp.argmax((normals**2).sum(axis=1))])
        return self._shape_of(x @ frame), frame

    def _centred(self, vectors: Array, name: str = "positions") -> Array:
        if vectors.shape != (len(self.mass), 3):
            raise PbnfError(
                f"{name} must have shape {len(self.mass), 3}, with one row for each body, but has "
                f"shape {vectors.shape}."
            )
        return vectors - (self.mass @ vectors / self.mass.sum())[None]

    def _chart_at(self, mu: Array) -> Chart:
        return _CHART

    def _status(self, q: Array, tolerance: float = SINGULAR) -> Array:
        inertia = jax.lax.stop_gradient(self._motions(q).blocks()[0])
        return first_failure(
            (~jnp.all(self.mass > 0), Status.NON_POSITIVE_MASS),
            (~jnp.isfinite(inertia).all(), Status.NOT_FINITE),
        )

    def _rest_momentum(self, q: Array, eta: Array) -> Array:
        inertia, coupling, _ = self._motions(q).blocks()
        return jnp.linalg.solve(inertia[:2, :2], eta[:2]) @ coupling[:2]

    def _locked_velocity(self, q: Array, eta: Array) -> Array:
        """On the line itself, J_z and the moment about z vanish together."""
        inertia = self._motions(q).blocks()[0]
        return jnp.linalg.solve(inertia.at[2, 2].add(1e-30 * inertia[0, 0]), eta)

    def _kinetic_terms(self, q: Array) -> tuple[Array, Array]:
        raise PbnfError(
            "These coordinates couple the bends to the rotation even at j = 0, so they cannot be "
            "quantised. Describe the bodies as a pb.Molecule, which uses Eckart's frame."
        )


def _frame(line: Array, towards: Array) -> Array:
    """The axes as columns: z along the line, and x as near to a vector as it can be."""
    z = line / jnp.linalg.norm(line)
    y, spare = jnp.cross(z, towards), jnp.cross(z, jnp.eye(3)[jnp.argmin(jnp.abs(z))])
    y = jnp.where(y @ y > 1e-20 * (towards @ towards), y, spare)
    y = y - (y @ z) * z
    y = y / jnp.linalg.norm(y)
    return jnp.stack([jnp.cross(y, z), y, z], axis=1)


_NO_CONNECTION = (
    "A collinear shape has a singular inertia tensor, and so no connection or horizontal metric. "
    "For bent shapes of the same bodies, use n_body."
)
