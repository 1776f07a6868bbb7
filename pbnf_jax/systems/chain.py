"""Free bodies at and near a line, with a potential of their distances, in Jacobi coordinates."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import PbnfError
from pbnf_jax.reduction.isotropy import CollinearSystem
from pbnf_jax.systems.cluster import jacobi, of_distances


class Chain(CollinearSystem):
    """As `Cluster`, with the first Jacobi vector along the body's z axis.

    The shape is that vector's length r, and all three components of the others. With π their
    angular momentum and m the first one's mass, the rotation has the energy |J − π|²/(2 m r²),
    without its z component.
    """

    def __init__(
        self,
        masses: Array,
        potential: Callable[[Array], Any],
        order: Sequence[int],
        weighted: bool = True,
    ) -> None:
        self._to_vectors, to_bodies, to_pairs, mass = jacobi(masses, order, weighted)
        self._masses = mass * np.ones(len(order) - 1)
        turning = np.kron(np.eye(len(order) - 1), [[0, -1, 0], [1, 0, 0], [0, 0, 0]])[2:, 2:]
        super().__init__(
            lambda q: to_bodies @ self._vectors(q),
            of_distances(potential, to_pairs, self._vectors),
            masses,
            turning,
        )

    def _vectors(self, q: Array) -> Array:
        if q.size != self.shape_dimension:
            raise PbnfError(f"The shape must have length {self.shape_dimension}, not {q.size}.")
        return jnp.pad(q, (2, 0)).reshape(-1, 3)

    def _kinetic_energy(self, q: Array, p: Array, across: Array) -> Array:
        vectors, momenta = self._vectors(q), self._vectors(p)
        own = across - jnp.cross(vectors[1:], momenta[1:]).sum(axis=0)[:2]
        translation = ((momenta**2).sum(axis=1) / self._masses).sum()
        return (translation + own @ own / (self._masses[0] * q[0] ** 2)) / 2

    def _line(self, positions: Array) -> Array:
        return self._to_vectors[0] @ positions

    def _shape_of(self, positions: Array) -> Array:
        return (self._to_vectors @ positions).ravel()[2:]
