"""Sums of pair potentials, as functions of the distances ``(r12, r13, …, r23, …)``."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_real, as_vector
from pbnf_jax.checks.status import PbnfError


def morse(d0: Any = 6.0, depth: Any = 1.0, width: Any = 1.0) -> Callable[[Any], Array]:
    """``Σ depth (e² − 2e)`` with ``e = exp((d0 − r)/width)``, whose pairs rest at the distance d0.

    Each parameter is one number, or one for each pair.

    Examples:
        >>> import pbnf_jax as pb
        >>> print(pb.systems.morse(d0=6)([6, 6, 6]))
        -3.0
    """

    def potential(distances: Any) -> Array:
        r = as_vector(distances, "distances")
        e = jnp.exp((_per_pair(d0, "d0", r) - r) / _per_pair(width, "width", r))
        return jnp.sum(_per_pair(depth, "depth", r) * e * (e - 2))

    return potential


def lennard_jones(sigma: Any = 1.0, epsilon: Any = 1.0) -> Callable[[Any], Array]:
    """``Σ 4ε [(σ/r)¹² − (σ/r)⁶]``. Each parameter is one number, or one for each pair.

    Examples:
        >>> import pbnf_jax as pb
        >>> print(pb.systems.lennard_jones()([2 ** (1 / 6)]).round(12))
        -1.0
    """

    def potential(distances: Any) -> Array:
        r = as_vector(distances, "distances")
        attraction = (r / _per_pair(sigma, "sigma", r)) ** -6
        return 4 * jnp.sum(_per_pair(epsilon, "epsilon", r) * attraction * (attraction - 1))

    return potential


def newtonian(masses: Any, constant: Any = 1.0) -> Callable[[Any], Array]:
    """``−Σ G m_i m_j / r_ij``, with the gravitational constant G.

    Examples:
        >>> import pbnf_jax as pb
        >>> print(pb.systems.newtonian([1, 2, 3])([2, 3, 6]))
        -3.0
    """
    masses = as_vector(masses, "masses")
    first, second = np.triu_indices(masses.size, 1)

    def potential(distances: Any) -> Array:
        r = as_vector(distances, "distances")
        if r.size != first.size:
            raise PbnfError(
                f"The potential has {masses.size} masses and so {first.size} pairs, but got "
                f"{r.size} distances. Give it the masses of the system."
            )
        return -jnp.sum(_per_pair(constant, "constant", r) * masses[first] * masses[second] / r)

    return potential


def _per_pair(value: Any, name: str, distances: Array) -> Array:
    parameter = as_real(value, name)
    if parameter.shape not in {(), distances.shape}:
        raise PbnfError(
            f"{name} must be one number, or one for each of the {distances.size} pairs, but has "
            f"shape {parameter.shape}."
        )
    return parameter
