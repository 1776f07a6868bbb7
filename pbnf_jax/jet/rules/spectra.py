"""Rules for eigenvalues and singular values, and their vectors.

Each pair (λ, v) of a Hermitian matrix H is followed on its own, as the solution of
``H v = λ v`` and ``v†v = 1``. Only the gaps between λ and the other eigenvalues enter, so an
isolated pair is right to full accuracy whatever the others do among themselves.

Arrays have the axes (..., row, pair), or (..., pair) for the eigenvalues.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.jet.interpreter import Jet, rule
from pbnf_jax.jet.rounding import ROUNDING, magnitude
from pbnf_jax.jet.rules.linear import map_terms
from pbnf_jax.jet.rules.solves import unknown_nearby
from pbnf_jax.jet.values import Series, nan_where, spoil, wide
from pbnf_jax.recording.graph import Step


@rule("eigh")
def _eigh(jet: Jet, step: Step, a: Series) -> list[Series]:
    vectors, levels = step(lax.stop_gradient(a.value))
    matrix = jet.call(functools.partial(_hermitian, lower=step.params["lower"]), a)
    levels, vectors = _follow(jet, matrix, levels, vectors)
    tied = _is_tied(levels.value, levels.value, jet.spread(matrix))
    return [spoil(vectors, tied[..., None, :]), _with_kinks(levels, tied)]


@rule("svd")
def _svd(jet: Jet, step: Step, a: Series) -> list[Series]:
    """The eigenvalues of [[0, A], [A†, 0]] are ±σ, with the vectors (u, ±v)/√2, and zeros."""
    (m, n), pairs = a.value.shape[-2:], min(a.value.shape[-2:])
    known = step(lax.stop_gradient(a.value), compute_uv=True)
    levels, left, right = known[0], known[1], known[2].mT.conj()
    vectors = jnp.concatenate([left[..., :pairs], right[..., :pairs]], -2) / np.sqrt(2)
    levels, vectors = _follow(jet, jet.call(_doubled, a), levels, vectors)
    # A singular value of zero meets its own negative.
    spectrum = jnp.concatenate([levels.value, jnp.zeros_like(levels.value[..., :1])], -1)
    tied = _is_tied(levels.value, spectrum, jet.spread(a))
    if not step.params["compute_uv"]:
        return [_with_kinks(levels, tied)]
    vectors = spoil(vectors, tied[..., None, :])
    u = jet.call(lambda w: _completed(np.sqrt(2) * w[..., :m, :], left), vectors)
    vh = jet.call(lambda w: _completed(np.sqrt(2) * w[..., -n:, :], right).mT.conj(), vectors)
    return [_with_kinks(levels, tied), u, vh]


def _hermitian(a: Array, lower: bool) -> Array:
    """The matrix that LAPACK sees, which reads one triangle."""
    rows, columns = np.indices(a.shape)[-2:]
    mirrored = jnp.where(rows > columns if lower else rows < columns, a, a.mT.conj())
    return jnp.where(rows == columns, a.real, mirrored)


def _doubled(a: Array) -> Array:
    *stack, m, n = a.shape
    first, second = (jnp.zeros((*stack, k, k), a.dtype) for k in (m, n))
    return jnp.block([[first, a], [a.mT.conj(), second]])


def _completed(vectors: Array, basis: Array) -> Array:
    """The vectors that fill up a basis are arbitrary, and so have no series."""
    rest = np.full(basis[..., vectors.shape[-1] :].shape, np.nan)
    return jnp.concatenate([vectors, rest * vectors[..., :1]], -1)


def _is_tied(levels: Array, spectrum: Array, spread: Array) -> Array:
    """Which levels may equal another of the spectrum, if the matrix is uncertain by ``spread``."""
    # No eigenvalue moves by more than the norm of the change in the matrix.
    reach = spread.sum(-1).max(-1) + spread.sum(-2).max(-1)
    reach += 2 * ROUNDING * magnitude(spectrum).max(-1)
    gaps = magnitude(levels[..., :, None] - spectrum[..., None, :])
    return (gaps <= reach[..., None, None]).sum(-1) > 1


def _with_kinks(levels: Series, tied: Array) -> Series:
    return levels._replace(terms=nan_where(wide(tied), levels.terms))


def _follow(jet: Jet, matrix: Series, levels: Array, vectors: Array) -> tuple[Series, Series]:
    """The series of these eigenpairs, by Newton's method, which gains a degree each time."""
    values = levels, vectors = _eigenpairs(matrix.value, levels, vectors)
    correction = functools.partial(_correction, matrix.value, levels, vectors)

    def refine(_: Array, terms: list[Array]) -> list[Array]:
        pairs = list(map(unknown_nearby, values, terms))
        residual = jet.call(lambda h, levels, v: h @ v - v * levels[..., None, :], matrix, *pairs)
        length = jet.call(lambda v: (v * v.conj()).real.sum(-2), pairs[1])
        changes = map_terms(correction, [jet.terms(y, jet.order) for y in (residual, length)])
        return [y + dy for y, dy in zip(terms, changes, strict=True)]

    terms = lax.fori_loop(0, jet.order, refine, [jet.terms(y, jet.order) for y in values])
    return unknown_nearby(levels, terms[0]), unknown_nearby(vectors, terms[1])


@jax.custom_jvp
def _eigenpairs(matrix: Array, levels: Array, vectors: Array) -> tuple[Array, Array]:
    """Known eigenpairs as functions of the matrix. JAX's own derivatives mix all the pairs."""
    return levels, vectors


@_eigenpairs.defjvp
def _eigenpairs_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    levels, vectors = _eigenpairs(*primals)
    return (levels, vectors), tuple(_correction(primals[0], levels, vectors, tangents[0] @ vectors))


def _correction(
    matrix: Array, levels: Array, vectors: Array, residual: Array, excess: Array | None = None
) -> list[Array]:
    """The changes of λ and v that cancel a residual in ``H v − λ v`` and an excess in ``v†v``."""
    shift = (vectors.conj() * residual).sum(-2).real
    turn = _resolvent(matrix, levels, vectors, vectors * shift[..., None, :] - residual)
    return [shift, turn if excess is None else turn - vectors * excess[..., None, :] / 2]


def _resolvent(matrix: Array, levels: Array, vectors: Array, right: Array) -> Array:
    """The solution of ``(H − λ + c v v†) y = right`` for each pair, with c the norm of H."""
    spectrum, basis = jnp.linalg.eigh(lax.stop_gradient(matrix))
    norm = jnp.abs(spectrum).max(-1)[..., None, None]
    norm = jnp.where(norm > 0, norm, 1)
    gaps = spectrum[..., :, None] - lax.stop_gradient(levels)[..., None, :]
    # The nearest is the pair's own. A tie is kept finite too, or it would spoil reverse mode.
    nearest = jnp.maximum(jnp.abs(gaps).min(-2, keepdims=True), ROUNDING * norm)
    gaps = jnp.where(jnp.abs(gaps) <= nearest, norm, gaps)

    def multiply(y: Array) -> Array:
        along = (vectors.conj() * y).sum(-2, keepdims=True)
        return matrix @ y - y * levels[..., None, :] + norm * vectors * along

    def solve(_: Any, b: Array) -> Array:
        return basis @ (basis.mT.conj() @ b / gaps)

    return lax.custom_linear_solve(multiply, right, solve, lambda _, b: solve(_, b.conj()).conj())
