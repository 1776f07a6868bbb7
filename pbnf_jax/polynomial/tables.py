"""Index tables, which are built on the host and enter compiled code as constants."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


def constant(table: np.ndarray) -> Array:
    """A table that XLA must leave as it is: it would take minutes to fold sums over a large one."""
    return jax.lax.optimization_barrier(jnp.asarray(table))


def take(x: ArrayLike, index: ArrayLike) -> Array:
    """``x[index]`` for indices known to be in range, which spares their clamping."""
    return jnp.asarray(x).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(x: Array, index: ArrayLike, values: Array) -> Array:
    """``x.at[index].add(values)`` for indices known to be in range."""
    return x.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def rows_from(x: ArrayLike, start: ArrayLike, count: int, axis: int = 0) -> Array:
    """``x[start : start + count]`` along an axis, for a start that may be traced."""
    x = jnp.asarray(x)
    return jax.lax.dynamic_slice_in_dim(x, start, count, axis, allow_negative_indices=False)


def real_product(a: Array, b: Array) -> Array:
    """``a @ b`` in real arithmetic, which XLA does several times faster than complex."""
    if not jnp.iscomplexobj(a):
        return a @ b
    rows = jnp.block([[a.real, -a.imag], [a.imag, a.real]])
    return jax.lax.complex(*jnp.split(rows @ jnp.concatenate([b.real, b.imag]), 2))
