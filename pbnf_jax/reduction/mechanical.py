"""Simple mechanical systems: everything follows from positions, masses and a potential."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from pbnf_jax.checks.inputs import as_function, as_vector
from pbnf_jax.checks.status import PbnfError
from pbnf_jax.reduction.compiled import compiled
from pbnf_jax.reduction.groups.group import LieGroup
from pbnf_jax.reduction.laplacian import kinetic_terms
from pbnf_jax.reduction.metric import require_positive
from pbnf_jax.reduction.motions import SINGULAR, Motions
from pbnf_jax.reduction.projection import ReducedPoint, project
from pbnf_jax.reduction.system import ReducedSystem, as_scalar


class MechanicalSystem(ReducedSystem):
    """Bodies at ``g · section(q)``, with kinetic energy ``½ Σ m |ẋ|²`` and a potential V(q).

    The reduced Hamiltonian is ``½ Jᵀ I⁻¹ J + ½ (p − AᵀJ)ᵀ d⁻¹ (p − AᵀJ) + V``, with the `inertia`
    I, the `connection` A, the `horizontal_metric` d and the body momentum J.

    Args:
        section: ``section(q)``, the positions in the body frame with axes (body, component), or
            any other array that the symmetry acts on.
        potential: ``potential(q)``, a scalar.
        symmetry: the group.
        mass: one number, one for each body, a matrix that couples the bodies, or the full metric
            on the flattened positions in the body frame; or a function of q that returns one.
        shape_dimension: the length of q. By default, the shortest q that the functions accept.
        locate: ``locate(positions)`` returns the shape q and the frame g of positions in space.
            It lets `project` work, and `relative_equilibrium` take positions as its guess.

    Examples:
        >>> import pbnf_jax as pb
        >>> kepler = pb.MechanicalSystem(lambda q: [[q[0], 0]], lambda q: -1 / q[0], pb.SO2(), 1)
        >>> print(kepler.inertia([2]))
        [[4.]]
    """

    def __init__(
        self,
        section: Callable[[Array], Any],
        potential: Callable[[Array], Any],
        symmetry: LieGroup,
        mass: Any,
        *,
        shape_dimension: int | None = None,
        locate: Callable[[Array], tuple[Any, Any]] | None = None,
    ) -> None:
        super().__init__(self._total_energy, symmetry, shape_dimension=shape_dimension)
        self.section = as_function(section, "section")
        self.potential = as_function(potential, "potential")
        self.locate = None if locate is None else as_function(locate, "locate")
        self.mass = mass
        if not callable(mass):
            require_positive(mass)

    @compiled
    def inertia(self, q: Any) -> Array:
        """The locked inertia tensor ``I_ab = ⟨e_a r, e_b r⟩``, with ``r = section(q)``."""
        return self._motions(q).blocks()[0]

    @compiled
    def connection(self, q: Any) -> Array:
        """The mechanical connection A in ``J = I (ξ + A q̇)``, with axes (generator, shape)."""
        motions = self._motions(q)
        inertia, coupling, _ = motions.blocks()
        return motions.regular(jnp.linalg.solve(inertia, coupling))

    @compiled
    def horizontal_metric(self, q: Any) -> Array:
        """The metric ``d = ⟨∂r/∂q, ∂r/∂q⟩ − Aᵀ I A`` of motions with zero momentum."""
        motions = self._motions(q)
        inertia, coupling, shape = motions.blocks()
        return motions.regular(shape - coupling.T @ jnp.linalg.solve(inertia, coupling))

    @compiled
    def effective_potential(self, q: Any, momentum: Any) -> Array:
        """``½ Jᵀ I⁻¹ J + V`` for the body momentum J. For SO(3), a number r means (0, 0, r)."""
        q, eta = as_vector(q, "q"), self.symmetry._as_momentum(momentum)
        motions = self._motions(q)
        rotation = eta @ jnp.linalg.solve(motions.blocks()[0], eta) / 2
        return motions.regular(rotation + as_scalar(self.potential(q), "potential"))

    def project(self, positions: Any, velocities: Any, axis: Any = None) -> ReducedPoint:
        """The reduced point, momentum and frame of a state in space. `reconstruct` undoes it.

        Args:
            positions: in space, with the shape of the section's value.
            velocities: likewise.
            axis: for SO(3), the body axis on which to centre the chart. The default is z.
        """
        if self.locate is None:
            raise PbnfError(
                "This system cannot find the shape of given positions. Build it with "
                "locate=..., a function from positions to the shape q and the frame g."
            )
        return project(self.locate, self._motions, self.symmetry, positions, velocities, axis)

    def _motions(self, q: Any) -> Motions:
        return Motions(self.section, self.mass, self.symmetry, as_vector(q, "q"))

    def _total_energy(self, q: Array, p: Array, eta: Array) -> Array:
        motions = self._motions(q)
        kinetic = motions.kinetic_energy(jnp.concatenate([eta, p]))
        return motions.regular(kinetic + as_scalar(self.potential(q), "potential"))

    def _kinetic_terms(self, q: Array) -> tuple[Array, Array]:
        """As `kinetic_terms`, for the quantum form."""
        return kinetic_terms(lambda q: self._motions(q).gram(), q)

    def _status(self, q: Array, tolerance: float = SINGULAR) -> Array:
        return self._motions(q).status(tolerance)

    def _rest_momentum(self, q: Array, eta: Array) -> Array:
        inertia, coupling, _ = self._motions(q).blocks()
        return jnp.linalg.solve(inertia, eta) @ coupling
