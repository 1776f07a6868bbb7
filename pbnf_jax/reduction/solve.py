"""Linear solves whose pivots do not depend on the units of the equations."""

import functools
import operator
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve


def scaled_solve(matrix: Array, right: Array, scales: Array) -> Array:
    """``matrix⁻¹ right``, pivoting as if each row were multiplied by its scale.

    Only the factorisation sees the scales, so they cost nothing in derivatives.
    """
    scales = jax.lax.stop_gradient(scales)
    factors = lu_factor(scales[:, None] * jax.lax.stop_gradient(matrix))
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        right,
        solve=lambda _, b: lu_solve(factors, scales * b),
        transpose_solve=lambda _, b: scales * lu_solve(factors, b, trans=1),
    )


def sparse_solve(matrix: Array, right: Array, scales: Array, pattern: np.ndarray) -> Array:
    """`scaled_solve` by substitution, for a matrix that is zero outside a boolean pattern.

    Its Taylor series needs one product for each entry of the pattern, not of the matrix.
    """
    x: dict[int, Array] = {}
    for rows, columns in _blocks(pattern):
        rest = [
            functools.reduce(
                operator.sub, [matrix[i, j] * x[j] for j in x if pattern[i, j]], right[i]
            )
            for i in rows
        ]
        if len(rows) == 1:
            x[columns[0]] = rest[0] / matrix[rows[0], columns[0]]
        else:
            block = jnp.array([[matrix[i, j] for j in columns] for i in rows])
            solution = scaled_solve(block, jnp.stack(rest), scales[np.array(rows)])
            x.update(zip(columns, solution, strict=True))
    return jnp.stack([x[j] for j in sorted(x)])


def _blocks(pattern: np.ndarray) -> Iterator[tuple[list[int], list[int]]]:
    """Equations and their unknowns, in an order in which each block needs only earlier ones."""
    rows, unknown = list(range(len(pattern))), np.ones(len(pattern), bool)
    while rows:
        needs = {i: pattern[i] & unknown for i in rows}
        for columns in [*sorted(needs.values(), key=np.sum), unknown]:
            block = [i for i in rows if (needs[i] <= columns).all()]
            if len(block) == columns.sum():
                break
        yield block, np.flatnonzero(columns).tolist()
        rows, unknown = [i for i in rows if i not in block], unknown & ~columns
