"""Taylor series of a program along straight lines."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# These modules fill the table of rules.
from pbnf_jax.jet import control, elementary, kinks  # noqa: F401
from pbnf_jax.jet.program import Program
from pbnf_jax.jet.rules import Jet
from pbnf_jax.jet.values import Series, value_of


def generic_offsets(n: int) -> np.ndarray:
    """Numbers between 1 and 2 that satisfy no simple relation."""
    return np.sqrt(np.arange(n) + np.pi) % 1 + 1


def start(x: Array, directions: Array, order: int, margin: Any) -> tuple[Jet, Series]:
    """The interpreter for these directions, and the series x + t d."""
    parts = [directions.real, directions.imag] if jnp.iscomplexobj(directions) else [directions]
    terms = jnp.stack([part.T for part in parts], 1)[:, None].astype(float)
    size = jnp.where(x == 0, jnp.abs(terms).max((1, 2, 3), initial=0), jnp.abs(x))
    nearby = lax.stop_gradient(x + size * generic_offsets(x.size) / 128)
    powers = lax.stop_gradient(margin ** np.arange(1.0, order + 1))
    return Jet(order, len(parts), len(directions), powers), Series(x, terms, nearby)


@jax.jit(static_argnames="order")
def series(program: Program, x: Array, directions: Array, order: int, margin: Any = 0.0) -> Array:
    """The Taylor coefficients in t of ``program(x + t d)``, with axes (degree, direction, ...).

    The point is real. The directions, with axes (direction, variable), may be complex. Where the
    program is not smooth at the point, or within ``margin`` of it in t, some coefficients are NaN.
    """
    jet, line = start(x, directions, max(order, 1), margin)
    (result,) = jet.run(program.graph, [line, *program.numbers()])
    planes = jnp.moveaxis(jet.terms(result, order), (-2, -3, -1), (0, 1, 2))
    terms = lax.complex(*planes) if jet.planes == 2 else planes[0]
    value = jnp.broadcast_to(value_of(result), (1, len(directions), *program.shape))
    return jnp.concatenate([value.astype(terms.dtype), terms])
