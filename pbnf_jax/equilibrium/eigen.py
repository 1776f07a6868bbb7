"""Eigenvalues and eigenvectors of a small real matrix, on any device.

JAX's own routine is LAPACK's. On an accelerator it takes one matrix at a time, may go through
the host and cannot be exported, so there the QR algorithm runs as ordinary array code.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_EPS = np.finfo(float).eps
_MAX_STEPS = 60  # for each eigenvalue


def eig(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, and unit eigenvectors as columns."""
    return jax.lax.platform_dependent(
        matrix, cpu=lambda matrix: tuple(jnp.linalg.eig(matrix)), default=eig_by_qr
    )


def eig_by_qr(matrix: Array) -> tuple[Array, Array]:
    """`eig` by shifted QR steps, which empty the rows below the diagonal from the last one up."""
    n, size = len(matrix), jnp.linalg.norm(matrix)
    index, identity = np.arange(n), np.eye(n)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        triangle, basis, last, count = state
        active = (index <= last)[:, None] & (index <= last)[None]
        rest = jnp.abs(triangle[last] * (index < last)).max()
        # An occasional off-centre shift breaks any cycle.
        shift = triangle[last, last] + jnp.where(count % 8 == 7, rest * jnp.exp(1j * count), 0)
        q, _ = jnp.linalg.qr(jnp.where(active, triangle - shift * identity, identity))
        triangle = q.conj().T @ triangle @ q
        empty = jnp.abs(triangle[last] * (index < last)).max() <= 2 * _EPS * size
        done = empty | (count >= _MAX_STEPS)
        return triangle, basis @ q, last - done, jnp.where(done, 0, count + 1)

    # A generic complex start keeps the shifts from stalling between conjugate eigenvalues.
    start, _ = np.linalg.qr(np.exp(1j * np.arange(n * n).reshape(n, n) ** 2))
    first: tuple[Any, ...] = start.conj().T @ matrix @ start, start, np.int32(n - 1), np.int32(0)
    triangle, basis, _, _ = jax.lax.while_loop(lambda state: state[2] > 0, step, first)
    values = jnp.diagonal(triangle)

    def substitute(vectors: Array, row: Array) -> tuple[Array, None]:
        gaps = values - values[row]
        gaps = jnp.where(jnp.abs(gaps) < 4 * _EPS * size, 4 * _EPS * size, gaps)
        entries = (triangle[row] * (index > row)) @ vectors / gaps
        return vectors.at[row].set(jnp.where(index > row, entries, vectors[row])), None

    vectors = basis @ jax.lax.scan(substitute, jnp.eye(n) + 0j, jnp.arange(n), reverse=True)[0]
    return _refine(matrix, values, vectors / jnp.linalg.norm(vectors, axis=0, keepdims=True))


def _refine(matrix: Array, values: Array, vectors: Array) -> tuple[Array, Array]:
    """Remove the rounding errors of many rotations, to first order, except between close values."""
    residual = jnp.linalg.solve(vectors, matrix @ vectors - vectors * values[None])
    gaps = values[None] - values[:, None]
    apart = jnp.abs(residual) < 1e-8 * jnp.abs(gaps)
    return values, vectors + vectors @ jnp.where(apart, residual / gaps, 0)
