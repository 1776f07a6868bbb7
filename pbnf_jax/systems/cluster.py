"""Free bodies with a potential of their distances, in Jacobi coordinates."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import PbnfError, is_concrete
from pbnf_jax.reduction.groups.so2 import SO2
from pbnf_jax.reduction.groups.so3 import SO3
from pbnf_jax.reduction.mechanical import MechanicalSystem
from pbnf_jax.reduction.projection import ReducedPoint
from pbnf_jax.systems.frames import planar_frame, spatial_frame
from pbnf_jax.systems.parameters import as_bodies


class Cluster(MechanicalSystem):
    """Bodies with their centre of mass at the origin.

    Jacobi vector k runs from the centre of mass of the bodies ``order[:k + 1]`` to the next body.
    The shape is the lengths of the first two, the angle between them, and the components of the
    others in the body frame.

    Args:
        masses: one for each body.
        potential: a function of the distances ``(r12, r13, …, r23, …)``.
        order: the order in which the bodies join.
        planar: whether the bodies stay in a plane.
        weighted: whether each vector is multiplied by the root of its reduced mass.
    """

    def __init__(
        self,
        masses: Array,
        potential: Callable[[Array], Any],
        order: Sequence[int],
        planar: bool = False,
        weighted: bool = True,
    ) -> None:
        self._components = 2 if planar else 3
        self._layout = len(order), self._components
        symmetry = SO2() if planar else SO3()
        shapes = self._components * (len(order) - 1) - symmetry.dimension
        self._to_vectors, self._to_bodies, to_pairs, mass = jacobi(masses, order, weighted)
        shape_potential = of_distances(potential, to_pairs, self._vectors)
        super().__init__(
            lambda q: self._to_bodies @ self._vectors(q),
            shape_potential,
            symmetry,
            masses,
            shape_dimension=shapes,
            locate=self._locate,
        )
        # The Jacobi vectors alone have a square and sparse matrix of motions, which is far cheaper.
        self._relative = MechanicalSystem(
            self._vectors, shape_potential, symmetry, mass, shape_dimension=shapes
        )

    def energy(self, q: Any, p: Any, eta: Any) -> Array:
        """The energy ``h(q, p, J)``, which needs no chart."""
        return self._relative.energy(q, p, eta)

    def project(self, positions: Any, velocities: Any, axis: Any = None) -> ReducedPoint:
        """As `MechanicalSystem.project`, for the motion relative to the centre of mass."""
        positions = as_bodies(positions, self._layout)
        velocities = as_bodies(velocities, self._layout, "velocities")
        centre = self._to_bodies @ self._to_vectors
        return super().project(centre @ positions, centre @ velocities, axis)

    def _kinetic_terms(self, q: Array) -> tuple[Array, Array]:
        return self._relative._kinetic_terms(q)

    def _vectors(self, q: Array) -> Array:
        """The Jacobi vectors in the body frame, with axes (vector, component)."""
        if q.size != self.shape_dimension:
            raise PbnfError(f"The shape must have length {self.shape_dimension}, not {q.size}.")
        r1, r2, phi = q[:3]
        first_two = jnp.array([[r1, 0.0, 0.0], [r2 * jnp.cos(phi), r2 * jnp.sin(phi), 0.0]])
        others = q[3:].reshape(-1, self._components)
        return jnp.concatenate([first_two[:, : self._components], others])

    def _locate(self, positions: Array) -> tuple[Array, Array]:
        vectors = self._to_vectors @ as_bodies(positions, self._layout)
        frame = spatial_frame(*vectors[:2]) if self._components == 3 else planar_frame(vectors[0])
        first, second, *_ = body = vectors @ frame
        r2, phi = jnp.hypot(second[0], second[1]), jnp.arctan2(second[1], second[0])
        return jnp.concatenate([jnp.stack([first[0], r2, phi]), body[2:].ravel()]), frame


def of_distances(
    potential: Callable[[Array], Any], to_pairs: Any, vectors: Callable[[Array], Array]
) -> Callable[[Array], Any]:
    """A potential of the distances as one of the shape, which gives the Jacobi vectors."""
    if not callable(potential):
        raise PbnfError("potential must be a function of the distances, such as morse().")

    def shape_potential(q: Array) -> Any:
        separations = to_pairs @ vectors(q)
        return potential(jnp.sqrt(jnp.sum(separations * separations, axis=1)))

    return shape_potential


def jacobi(masses: Array, order: Sequence[int], weighted: bool) -> tuple[Any, Any, Any, Any]:
    """The matrices from bodies to vectors, back, and from vectors to pairs; the vectors' mass."""
    # NumPy computes with known masses and compiles nothing.
    xp: Any = np if is_concrete(masses) else jnp
    m, n = xp.asarray(masses), len(order)
    joining = np.eye(n)[list(order[1:])]
    joined = np.cumsum(np.eye(n)[list(order[:-1])], axis=0)
    inner, outer = (joined @ m)[:, None], (joining @ m)[:, None]
    reduced = inner * outer / (inner + outer)
    weight = xp.sqrt(reduced) if weighted else 1.0
    to_vectors = weight * (joining - joined * m[None] / inner)
    to_bodies = ((joining * inner - joined * outer) / (inner + outer) / weight).T
    first, second = np.triu_indices(n, 1)
    # Reduced masses can be positive when a mass is not.
    mass = xp.sign(m.min()) * (1.0 if weighted else xp.abs(reduced[:, 0]))
    return to_vectors, to_bodies, to_bodies[first] - to_bodies[second], mass
