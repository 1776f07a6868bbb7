"""The structure constants of a Lie algebra given by matrices, and the series that use them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import PbnfError, is_concrete
from pbnf_jax.reduction.compiled import nan_unless

_ROUNDING = 1e-13
# Enough for a rotation by two radians.
_SERIES_TERMS = 24


def as_generators(matrices: Any) -> np.ndarray:
    """Real matrices with axes (generator, row, column). Complex ones act on (Re x, Im x)."""
    if not is_concrete(matrices):
        raise PbnfError("The generators of a group cannot be traced. Build it outside jit.")
    try:
        array = np.array(matrices, dtype=complex)
    except (TypeError, ValueError) as error:
        raise PbnfError(f"generators must be a list of square matrices: {error}") from error
    if array.ndim != 3 or array.shape[1] != array.shape[2] or not array.size:
        raise PbnfError(
            f"generators must be a list of square matrices, but has shape {array.shape}."
        )
    if not np.isfinite(array).all():
        raise PbnfError("generators must be finite, but hold a NaN or an infinity.")
    if array.imag.any():
        return np.block([[array.real, -array.imag], [array.imag, array.real]])
    return array.real.copy()


def dual_basis(generators: np.ndarray) -> np.ndarray:
    """Matrices ``d`` with ``Σ d[a] * generators[b] = δ_ab``, which read off components."""
    rows = generators.reshape(len(generators), -1)
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    if not norms.all() or np.linalg.matrix_rank(rows / norms, rtol=1e-8) < len(rows):
        raise PbnfError("The generators are linearly dependent. Remove the redundant ones.")
    return (np.linalg.solve(rows @ rows.T / norms, rows / norms)).reshape(generators.shape)


def structure_constants(generators: np.ndarray, dual: np.ndarray) -> np.ndarray:
    """``γ[a, b, c]`` in ``[e_a, e_b] = γ_ab^c e_c``."""
    products = np.einsum("aij,bjk->abik", generators, generators)
    commutators = products - products.swapaxes(0, 1)
    gamma = np.einsum("abij,cij->abc", commutators, dual)
    remainder = np.linalg.norm(commutators - np.tensordot(gamma, generators, 1), axis=(2, 3))
    norms = np.linalg.norm(generators, axis=(1, 2))
    sizes = np.outer(norms, norms)
    for a, b in np.argwhere(remainder > 10 * _ROUNDING * sizes):
        raise PbnfError(
            "The matrices do not close into a Lie algebra: the commutator of generators "
            f"{a} and {b} is not a combination of the generators. Add it to them, or give their "
            "entries to full precision."
        )
    return np.where(np.abs(gamma) * norms > _ROUNDING * sizes[..., None], gamma, 0.0)


def dexp(ad: Array, vectors: Array) -> Array:
    """``(exp(ad) − 1)/ad`` applied to vectors, or NaN where the series has not converged.

    With ``g = exp(x)`` and ``ad = ad_x``, it takes dx to ``dg g⁻¹``.
    """

    def add_term(state: tuple[Array, Array, Array], n: Any) -> tuple[Any, None]:
        term, total, size = state
        term = ad @ term / n
        return (term, total + term, size + jnp.abs(jax.lax.stop_gradient(term))), None

    start = vectors, vectors, jnp.abs(jax.lax.stop_gradient(vectors))
    (term, total, size), _ = jax.lax.scan(add_term, start, np.arange(2.0, _SERIES_TERMS + 2))
    return nan_unless(jnp.all(jnp.abs(jax.lax.stop_gradient(term)) <= 1e-15 * size), total)
