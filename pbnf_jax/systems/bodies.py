"""The three-body and N-body problems."""

from collections.abc import Callable
from typing import Any

from jax import Array

from pbnf_jax.checks.inputs import as_vector
from pbnf_jax.checks.status import PbnfError
from pbnf_jax.reduction.mechanical import MechanicalSystem
from pbnf_jax.systems.chain import Chain
from pbnf_jax.systems.cluster import Cluster
from pbnf_jax.systems.parameters import as_positive


def three_body(masses: Any, potential: Callable[[Array], Any]) -> MechanicalSystem:
    """Three bodies in space, reduced by translations and SO(3).

    The shape ``(r1, r2, φ)`` is the lengths of the mass-weighted Jacobi vectors
    ``√μ₁ (x₁ − x₃)`` and ``√μ₂ (x₂ − centre of mass of 1 and 3)``, and the angle between them. The
    first lies along the body's x axis, and the second in its xy plane.

    Args:
        masses: the three masses.
        potential: a function of the distances ``(r12, r13, r23)``.

    Examples:
        >>> import pbnf_jax as pb
        >>> triangle = pb.systems.three_body([1, 1, 1], pb.systems.morse())
        >>> print(triangle.inertia([3, 4, 1])[2, 2].round(12))
        25.0
    """
    return n_body(as_positive(masses, "masses", 3, mass=True), potential)


def planar_three_body(masses: Any, potential: Callable[[Array], Any]) -> MechanicalSystem:
    """As `three_body`, in a plane and reduced by SO(2). Collinear shapes are regular here.

    Examples:
        >>> import pbnf_jax as pb
        >>> line = pb.systems.planar_three_body([1, 1, 1], pb.systems.morse())
        >>> print(line.inertia([3, 4, 0]).round(12))
        [[25.]]
    """
    return Cluster(as_positive(masses, "masses", 3, mass=True), potential, (2, 0, 1), planar=True)


def n_body(masses: Any, potential: Callable[[Array], Any]) -> MechanicalSystem:
    """Three or more bodies in space, reduced by translations and SO(3).

    The shape starts with the ``(r1, r2, φ)`` of `three_body` for the first three bodies, which
    must not be collinear. Each further body adds its mass-weighted Jacobi vector, from the centre
    of mass of the earlier bodies, as three components in the body frame.

    Args:
        masses: one for each body.
        potential: a function of the distances ``(r12, r13, …, r1N, r23, …)``.

    Examples:
        >>> import pbnf_jax as pb
        >>> pb.systems.n_body([1, 1, 1, 1], pb.systems.lennard_jones()).shape_dimension
        6
    """
    count = as_vector(masses, "masses").size
    if count < 3:
        raise PbnfError(
            f"n_body needs at least three masses, not {count}. Two bodies are always collinear: "
            "use linear_n_body."
        )
    masses = as_positive(masses, "masses", count, mass=True)
    return Cluster(masses, potential, (2, 0, 1, *range(3, count)))


def linear_n_body(masses: Any, potential: Callable[[Array], Any]) -> MechanicalSystem:
    """Two or more bodies in space, at and near collinear shapes.

    The shape is the length of the mass-weighted Jacobi vector from body 1 to body 2, which is the
    body's z axis, and then all three components of each further one. The line turns about x. There
    are no orbit coordinates, so ``z = (q, p)`` has 3N − 5 pairs at any momentum.

    Args:
        masses: one for each body.
        potential: a function of the distances ``(r12, r13, …, r1N, r23, …)``.

    Examples:
        >>> import pbnf_jax as pb
        >>> pair = pb.systems.linear_n_body([2, 2], pb.systems.newtonian([2, 2]))
        >>> print(pb.relative_equilibrium(pair, 2, [1.2]).z.round(12))
        [1. 0.]
    """
    count = as_vector(masses, "masses").size
    if count < 2:
        raise PbnfError(f"linear_n_body needs at least two masses, not {count}.")
    return Chain(as_positive(masses, "masses", count, mass=True), potential, range(count))
