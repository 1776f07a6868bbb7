"""The Poisson bracket in a frame that does not come from coordinates."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pbnf_jax.checks.inputs import as_phase_point, as_real
from pbnf_jax.checks.status import PbnfError
from pbnf_jax.reduction.compiled import compiled


@compiled
def anholonomic_bracket(
    f: Callable[[Array], Array], k: Callable[[Array], Array], frame: Callable[[Array], Any], z: Any
) -> Array:
    """The canonical bracket ``{f, k}`` of functions of positions s and quasi-momenta π.

    For vector fields ``X_i = a_i^j ∂/∂s_j`` with ``[X_i, X_j] = c_ij^k X_k``, the quasi-momenta are
    ``π_i = a_i^j p_j``, with ``{s_j, π_i} = a_i^j`` and ``{π_i, π_j} = −c_ij^k π_k``.

    Args:
        f: a scalar function of ``z = (s, π)``.
        k: another.
        frame: ``frame(s)``, the matrix a whose row i holds the components of ``X_i``.
        z: the point.

    Examples:
        >>> import pbnf_jax as pb
        >>> polar = lambda s: [[1, 0], [0, 1 / s[0]]]
        >>> print(pb.anholonomic_bracket(lambda z: z[2], lambda z: z[3], polar, [2, 0, 0, 3]))
        1.5
    """
    z = as_phase_point(z)
    s, pi = jnp.split(z, 2)

    def fields(s: Array) -> Array:
        return as_real(frame(s), "The frame")

    a = fields(s)
    if a.shape != (s.size, s.size):
        raise PbnfError(f"The frame must have shape {(s.size, s.size)}, but has shape {a.shape}.")
    # ⟨p, X_i(X_j)⟩, whose antisymmetric part is c_ij^k π_k.
    derivatives = jnp.einsum("il,jml,m->ij", a, jax.jacfwd(fields)(s), jnp.linalg.solve(a, pi))
    tensor = jnp.block([[jnp.zeros(a.shape), a.T], [-a, derivatives.T - derivatives]])
    return jax.grad(f)(z) @ tensor @ jax.grad(k)(z)
