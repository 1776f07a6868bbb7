"""Interpolation by whole matrices, which beats sweeps along lines on a small grid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.polynomial.monomials import count, exponents
from pbnf_jax.polynomial.nodes import newton_basis


def is_small(n: int, order: int) -> bool:
    """Whether this grid is quicker, to compile and to run, with whole matrices."""
    return count(n, order) <= 512


@functools.lru_cache(maxsize=64)
def interpolation_matrix(n: int, degree: int, real: bool) -> np.ndarray:
    """From a form's values at the grid's first points to its monomial coefficients."""
    basis, cells = newton_basis(degree, real), exponents(n, degree)[:, 1:]

    def over_grid(matrix: np.ndarray) -> np.ndarray:
        product = np.ones((len(cells),) * 2, matrix.dtype)
        for axis in cells.T:
            product *= matrix[:, axis][axis]
        return product

    return over_grid(basis.to_monomials) @ over_grid(basis.from_values)


def multiply(matrix: np.ndarray, x: Array) -> Array:
    """``matrix`` times the last axis of x, in real arithmetic, which XLA does twice as fast."""
    if not np.iscomplexobj(matrix):
        return x @ matrix.T
    products = jnp.stack([x.real, x.imag]) @ np.hstack([matrix.real.T, matrix.imag.T])
    by_real, by_imaginary = jnp.split(products, 2, axis=-1)
    return jax.lax.complex(by_real[0] - by_imaginary[1], by_real[1] + by_imaginary[0])
