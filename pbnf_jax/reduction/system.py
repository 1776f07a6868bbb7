"""From a Hamiltonian ``h(q, p, η)`` on T*M/G to one in canonical coordinates."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_function, as_phase_point, as_real, as_vector
from pbnf_jax.checks.status import PbnfError, Status
from pbnf_jax.recording.program import checked_indices
from pbnf_jax.reduction.compiled import compiled
from pbnf_jax.reduction.groups.chart import Chart
from pbnf_jax.reduction.groups.group import LieGroup
from pbnf_jax.reduction.implicit import implicit_root


class ReducedSystem:
    """A system with symmetry, given by its energy ``h(q, p, η)``.

    Here q is the shape, p its momentum and η the body momentum, with ``{η_a, η_b} = −γ_ab^c η_c``.
    A chart ``η(u, v)`` on a coadjoint orbit makes ``z = (q, u, p, v)`` canonical. Where the orbit
    is a point, as for an Abelian group or zero momentum, ``z = (q, p)``.

    Args:
        energy: ``energy(q, p, eta)``, a scalar.
        symmetry: the group.
        shape_dimension: the length of q. By default, the shortest q that the functions accept.

    Examples:
        >>> import pbnf_jax as pb
        >>> def kepler(q, p, eta):
        ...     return (p[0] ** 2 + (eta[0] / q[0]) ** 2) / 2 - 1 / q[0]
        >>> print(pb.ReducedSystem(kepler, pb.SO2()).hamiltonian([1, 0], 1))
        -0.5
    """

    def __init__(
        self,
        energy: Callable[[Array, Array, Array], Any],
        symmetry: LieGroup,
        *,
        shape_dimension: int | None = None,
    ) -> None:
        if not isinstance(symmetry, LieGroup):
            raise PbnfError(f"symmetry must be a group such as pb.SO3(), not {symmetry!r}.")
        if shape_dimension is not None and not isinstance(shape_dimension, int | np.integer):
            raise PbnfError(f"shape_dimension must be an integer, not {shape_dimension!r}.")
        self._energy = as_function(energy, "energy")
        self.symmetry = symmetry
        self.shape_dimension = shape_dimension

    @compiled
    def hamiltonian(self, z: Any, momentum: Any) -> Array:
        """The reduced Hamiltonian at ``z = (q, u, p, v)``, a plain ``h(z, *args)``.

        The momentum selects the orbit and its chart. The value is NaN where the reduction is
        singular, and where z has the wrong length for that momentum.
        """
        return self.energy(*self.split(z, momentum))

    @compiled
    def energy(self, q: Any, p: Any, eta: Any) -> Array:
        """The energy ``h(q, p, η)``, which needs no chart."""
        q, p = as_vector(q, "q"), as_vector(p, "p")
        if q.size != p.size:
            raise PbnfError(f"q and p must have one length, not {q.size} and {p.size}.")
        return as_scalar(self._energy(q, p, self.symmetry._as_components(eta, "eta")), "energy")

    @compiled
    def split(self, z: Any, momentum: Any) -> tuple[Array, Array, Array]:
        """The shape q, its momentum p and the body momentum η at z."""
        z = as_phase_point(z)
        n = z.size // 2
        m = self._shape_dimension(n)
        w = jnp.concatenate([z[m:n], z[n + m :]])
        return z[:m], z[n : n + m], self.symmetry.chart(w, momentum)

    @compiled
    def body_velocity(self, z: Any, momentum: Any) -> Array:
        """The velocity ``ξ = g⁻¹ ġ = ∂h/∂η`` of the body frame at z."""
        return jax.grad(self.energy, 2)(*self.split(z, momentum))

    def _shape_dimension(self, n: int) -> int:
        """How many of n coordinates are the shape. Only lengths can tell: momenta are traced."""
        fewest = max(n - self.symmetry._orbit_dimension() // 2, 0)
        if self.shape_dimension is not None:
            if not fewest <= self.shape_dimension <= n:
                raise PbnfError(
                    f"z = (q, u, p, v) has length {2 * n}, which does not fit a system with "
                    f"{self.shape_dimension} shape coordinates q and this symmetry."
                )
            return self.shape_dimension
        for m in range(fewest, n + 1):
            try:
                with checked_indices():
                    jax.eval_shape(
                        self.energy, *[np.zeros(m)] * 2, np.zeros(self.symmetry.dimension)
                    )
                return m
            except (IndexError, TypeError, ValueError) as error:
                # These two say what is wrong themselves, and a longer q would not mend it.
                if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
                    raise
                failure = error
        if isinstance(failure, PbnfError):
            raise failure
        raise PbnfError(
            f"The system's functions fail on a shape q of length {n}: {failure}. Check the length "
            "of z, or of the guess."
        ) from failure

    def _chart_at(self, mu: Array) -> Chart:
        return self.symmetry._chart_of(self.symmetry._orbit_dimension(mu))

    def _default_shape(self) -> np.ndarray:
        """Where to search if the user gives no guess."""
        return np.zeros(0)

    def _require_order(self, order: int) -> None:
        """Refuse an order to which the system is not known."""

    def _locked_velocity(self, q: Array, eta: Array) -> Array:
        """The ξ of a rigid motion with this momentum."""
        return jax.grad(self.energy, 2)(q, self._rest_momentum(q, eta), eta)

    def _status(self, q: Array, tolerance: float = 0.0) -> Array:
        """Why the reduction is singular within a relative distance of this shape, or OK."""
        return jnp.int32(Status.OK)

    def _rest_momentum(self, q: Array, eta: Array) -> Array:
        """The p at which the shape does not change: ``∂h/∂p = 0``."""

        def velocity(p: Array) -> Array:
            return jax.grad(self.energy, 1)(q, p, eta)

        zero = jnp.zeros(q.size)
        return implicit_root(velocity, zero, jnp.abs(velocity(zero))) if q.size else zero


def join(q: Array, p: Array, w: Array) -> Array:
    """``z = (q, u, p, v)`` from ``w = (u, v)``."""
    return jnp.concatenate([q, w[: w.size // 2], p, w[w.size // 2 :]])


def as_system(system: Any) -> ReducedSystem:
    if not isinstance(system, ReducedSystem):
        raise PbnfError(
            "system must be a MechanicalSystem, LagrangianSystem or ReducedSystem, not "
            f"{type(system).__name__}."
        )
    return system


def as_scalar(value: Any, name: str) -> Array:
    """The value of a user's function, which must be one number."""
    value = as_real(value, f"The {name}")
    if value.size != 1:
        raise PbnfError(f"The {name} must be a scalar, but has shape {value.shape}. Sum it.")
    return value.reshape(())
