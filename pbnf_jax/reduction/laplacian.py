"""The potential by which the Laplacian of a reduced system differs from its kinetic energy."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def kinetic_terms(gram: Callable[[Array], Array], q: Array) -> tuple[Array, Array]:
    """The potential U, and the matrix of the kinetic energy in the body momentum at fixed p.

    With G the inverse of the horizontal metric and ρ² = det(gram), the Weyl symbol of the kinetic
    operator has the term ħ²U, where

        U = ⅛ ∂ᵢ∂ⱼGⁱʲ + ½ ρ^(−½) ∂ᵢ(Gⁱʲ ∂ⱼ ρ^½).

    Args:
        gram: the kinetic matrix in (ξ, q̇), as a function of q.
        q: the shape.
    """
    matrix = gram(q)
    n, scales = len(matrix) - q.size, jax.lax.stop_gradient(jnp.diagonal(matrix)) ** -0.5
    units = scales[:, None] * scales[None]
    inverse = units * jnp.linalg.solve(units * matrix, np.eye(len(matrix)))
    if not q.size:
        return jnp.zeros(()), inverse
    # Only the matrix itself is differentiated: ∂ᵢ(inverse) = −Bᵢ inverse, Bᵢ = inverse ∂ᵢ(gram).
    first = jnp.einsum("ab,bci->iac", inverse, jax.jacfwd(gram)(q))
    second, rows = jax.jacfwd(jax.jacfwd(gram))(q), inverse[n:]
    moved = jnp.einsum("iac,jc->ija", first, rows)  # the columns of Bᵢ inverse that go with qⱼ
    own = jnp.einsum("iic->c", first[:, n:])
    divergence = -rows @ own
    curvature = own @ jnp.einsum("jjc->c", moved) + jnp.einsum("jic,ijc->", first[:, n:], moved)
    curvature -= jnp.einsum("ja,aj->", rows, jnp.einsum("ib,baij->aj", rows, second))
    # The first and second derivatives of log ρ^½.
    slope = jnp.einsum("iaa->i", first) / 4
    bend = jnp.einsum("ab,abij->ij", inverse, second) / 4
    bend -= jnp.einsum("iab,jba->ij", first, first) / 4
    volume = divergence @ slope + (rows[:, n:] * bend).sum() + slope @ rows[:, n:] @ slope
    return curvature / 8 + volume / 2, inverse[:n, :n]
