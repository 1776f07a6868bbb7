"""A Darboux chart on any coadjoint orbit, by Moser's method.

Take x in a complement of the isotropy algebra of μ. Then ``η = Ad*_exp(x) μ`` covers the orbit
near μ, whose symplectic form is ``ω = dθ`` with ``θ = ⟨μ, dg g⁻¹⟩``. Let ω₀ and θ₀ be their
lowest-order parts. The flow of the field X with ``i_X (ω₀ + t (ω − ω₀)) = θ₀ − θ``, from t = 0 to
t = 1, pulls ω back to the constant ω₀.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from pbnf_jax.reduction.compiled import nan_unless
from pbnf_jax.reduction.groups.algebra import dexp

# The flow's term of degree n in x is a polynomial of degree n − 1 in t. So Gauss collocation with
# this many stages, solved by twice as many Picard steps, is exact at μ through degree 25.
_STAGES = 12
_CANCELLED = 1e-10  # a sum this small beside its terms is zero


def orbit_dimension(gamma: np.ndarray, mu: np.ndarray) -> int:
    """The dimension of the coadjoint orbit through a known μ."""
    return 2 * int(sum(_symplectic_basis(np, gamma, mu, len(mu) // 2)[1]))


def moser_chart(gamma: np.ndarray, w: Array, mu: Array) -> Array:
    """η at ``w = (u, v)``. It is NaN far from μ, or if the orbit has another dimension than w."""
    if not gamma.any():
        return mu
    if not w.size:
        cancels = jnp.abs(gamma @ mu) <= _CANCELLED * (np.abs(gamma) @ jnp.abs(mu))
        return nan_unless(cancels.all(), mu)
    columns, found = _symplectic_basis(jnp, gamma, mu, w.size // 2 + 1)
    mu = nan_unless(sum(found) == w.size // 2, mu)
    basis = jnp.stack([*columns[0:-2:2], *columns[1:-2:2]], axis=1)
    form = gamma @ mu
    constant = basis.T @ form @ basis

    def ad(x: Array) -> Array:
        return jnp.einsum("abc,a->cb", gamma, basis @ x)

    def field(t: Any, x: Array) -> Array:
        frame = dexp(ad(x), basis)
        excess = mu @ (frame - basis) - x @ constant / 2
        return jnp.linalg.solve((1 - t) * constant + t * frame.T @ form @ frame, excess)

    times, weights, integrals, highest = _collocation()

    def improve(rates: Array, _: None) -> tuple[Array, Array]:
        improved = jax.vmap(field)(times, w[None] + integrals @ rates)
        return improved, jax.lax.stop_gradient(weights @ (improved - rates))

    rates, changes = jax.lax.scan(improve, jnp.zeros((_STAGES, w.size)), length=2 * _STAGES)

    def small(dx: Array, tolerance: float) -> Array:
        change, size = jax.lax.stop_gradient((form @ basis @ dx, mu))
        return jnp.max(jnp.abs(change)) <= tolerance * jnp.max(jnp.abs(size))

    # The quadrature's error is about the square of the last Legendre term that it resolves.
    resolved = small(changes[-1], 1e-14) & small(highest @ rates, 1e-8)
    coadjoint = ad(w + weights @ rates).T
    return nan_unless(resolved, mu + coadjoint @ dexp(coadjoint, mu))


def _symplectic_basis(xp: Any, gamma: np.ndarray, mu: Any, pairs: int) -> tuple[list[Any], Any]:
    """Vectors e₁, f₁, e₂, … with ``⟨μ, [f_i, e_j]⟩ = δ_ij``, and whether each pair exists.

    This is Gram-Schmidt with pivoting. An entry counts as zero where its own terms cancel, which
    does not depend on units.
    """
    n = len(gamma)
    form, form_size = gamma @ mu, np.abs(gamma) @ xp.abs(mu)
    # Symmetric momenta give ties, and rounding must not decide which chart is meant.
    preference = np.triu(1 + np.sin(np.arange(n * n).reshape(n, n)) / 100, 1)
    vectors = sizes = xp.eye(n)
    columns, found = [], []
    for _ in range(pairs):
        pairing = vectors.T @ form @ vectors
        strength = xp.abs(pairing) * (xp.abs(pairing) > _CANCELLED * (sizes.T @ form_size @ sizes))
        a, b = divmod(xp.argmax(strength * preference), n)
        found.append(strength[a, b] > 0)
        e, f = vectors[:, a], -vectors[:, b] / xp.where(found[-1], pairing[a, b], np.inf)
        columns += [e, f]
        along_e, along_f = xp.outer(e, f @ form @ vectors), xp.outer(f, e @ form @ vectors)
        vectors, sizes = vectors - along_e + along_f, sizes + xp.abs(along_e) + xp.abs(along_f)
    return columns, found


def _collocation() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Gauss nodes on [0, 1], and from values there: the integral to 1, those to each node, and
    the highest Legendre coefficient."""
    nodes, weights = legendre.leggauss(_STAGES)
    coefficients = np.linalg.inv(legendre.legvander(nodes, _STAGES - 1))
    integrals = legendre.legvander(nodes, _STAGES) @ legendre.legint(coefficients, lbnd=-1)
    return (nodes + 1) / 2, weights / 2, integrals / 2, coefficients[-1]
