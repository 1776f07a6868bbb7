"""The kinetic energy in Eckart's frame, and its quantum terms, in closed form.

    T = ½ p² + ½ (J − π)ᵀ μ (J − π),    μ = N I₀ N,    N = (I₀ + ½ Σ q_k ∂I/∂q_k)⁻¹.

A linear molecule has only the x and y components. The operator keeps that order of factors, and
unless the molecule is linear it has the further term −ħ² tr μ / 8. See Watson, Molecular Physics
15 (1968) 479 and 19 (1970) 465.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import array_module
from pbnf_jax.molecules.eckart import Eckart


class Watson:
    """The kinetic energy of one molecule, which turns about this many axes."""

    def __init__(self, frame: Eckart, axes: int) -> None:
        inertia, slopes = frame.inertia()
        self._inertia, self._slopes = inertia[:axes, :axes], slopes[:axes, :axes] / 2
        self._coriolis = frame.coriolis()[:axes]

    def energy(self, q: Array, p: Array, momentum: Array) -> Array:
        own = momentum - jnp.matmul(self._coriolis, q) @ p
        spin = jnp.linalg.solve(self._inertia + jnp.matmul(self._slopes, q), own)
        return (p @ p + spin @ self._inertia @ spin) / 2

    def quantum_terms(self, q: Array) -> tuple[Array, Array]:
        """As `kinetic_terms`.

        The symbol of ½ π_a μ_ab π_b has the term ⅛ ħ² ∂ᵢ∂ⱼ(c_aⁱ μ_ab c_bʲ), where c_a = Z_a q.
        """
        xp, z = array_module(self._slopes), self._coriolis
        once = xp.einsum("ijk,akl->aijl", self._slopes, z)  # N⁻¹ along c_a
        twice, traces = xp.einsum("aijk,bkl->abijl", once, z), xp.einsum("akl,blk->ab", z, z)

        n = jnp.linalg.solve(self._inertia + jnp.matmul(self._slopes, q), np.eye(len(z)))
        mu, b = n @ self._inertia @ n, jnp.einsum("ij,ajk->aik", n, jnp.matmul(once, q))
        moved = jnp.einsum("aij,jk->aik", b, mu)
        curvature = 2 * (jnp.einsum("aaj,bjb->", b, moved) + jnp.einsum("baj,ajb->", b, moved))
        curvature += jnp.einsum("aaj,bbj->", moved, b) + jnp.einsum("baj,abj->", moved, b)
        bent = jnp.einsum("ij,abjk,kl->abil", n, jnp.matmul(twice, q), mu)
        slope = -jnp.einsum("abab->", bent) - jnp.einsum("abba->", bent)
        ordering = curvature + 2 * slope + (traces * mu).sum()
        return (ordering - (len(z) == 3) * jnp.trace(mu)) / 8, mu
