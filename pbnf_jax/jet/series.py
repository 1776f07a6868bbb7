"""Taylor series of a program along straight lines."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.jet import rules  # noqa: F401  (fills the table of rules)
from pbnf_jax.jet.interpreter import Jet
from pbnf_jax.jet.kernels import kernel
from pbnf_jax.jet.rounding import ROUNDING, magnitude
from pbnf_jax.jet.values import DEGREE, DIRECTION, PLANE, Series, value_of
from pbnf_jax.recording.program import Program

_TWIN = 0.9


class Terms(NamedTuple):
    """The value and the terms of a `Series`, and a bound on the rounding of the value."""

    value: Array
    terms: Array
    rounding: Array


def generic_offsets(n: int) -> np.ndarray:
    """Numbers between 1 and 2 that satisfy no simple relation."""
    return np.sqrt(np.arange(n) + np.pi) % 1 + 1


def twins(direction: np.ndarray) -> np.ndarray:
    """A direction and a multiple of it, along which every step rounds differently."""
    return np.outer([1, _TWIN], direction)


def twin_misfit(along_twins: Array) -> Array:
    """How far the series along `twins`, with axes (degree, twin, ...), disagree in each term."""
    powers = np.arange(len(along_twins)).reshape(-1, *[1] * (along_twins.ndim - 2))
    return jnp.abs(along_twins[:, 0] - along_twins[:, 1] / _TWIN**powers)


def as_planes(directions: Any) -> Any:
    """From axes (..., direction, variable) to reals with (..., variable, plane, direction)."""
    xp: Any = np if isinstance(directions, np.ndarray) else jnp
    parts = [directions.real, directions.imag] if jnp.iscomplexobj(directions) else [directions]
    return xp.stack([part.mT for part in parts], -2).astype(float)


def start(x: Array, planes: Array, order: int, margin: Any) -> tuple[Jet, Series]:
    """The interpreter for directions given `as_planes`, and the series x + t d."""
    size = jnp.where(x == 0, jnp.abs(planes).max((1, 2), initial=0), jnp.abs(x))
    nearby = lax.stop_gradient(x + size * generic_offsets(x.size) / 128)
    jet = Jet(order, planes.shape[1], planes.shape[2], reach_of(x, planes, order, margin))
    return jet, Series(x, planes[:, None], nearby)


def reach_of(x: Array, planes: Array, order: int, margin: Any) -> Array:
    """The powers of the margin, as `Jet` holds them. By default it is the rounding of the point."""
    margin = _rounding_of_point(x, planes) if margin is None else lax.stop_gradient(margin)
    powers = itertools.accumulate([jnp.reshape(margin, (1, 1, -1))] * order, lax.mul)
    return jnp.minimum(jnp.concatenate(list(powers)), np.finfo(float).max)


@kernel()
def _rounding_of_point(x: Array, planes: Array) -> Array:
    """How far t can go along each direction before any variable has moved by more than rounding."""
    speeds = magnitude(planes)
    rates = jnp.where(speeds > 0, speeds * (1 / magnitude(x))[:, None, None], 0)
    return ROUNDING / rates.max((0, 1), initial=0)


@jax.jit(static_argnames="order")
def interpret(program: Program, x: Array, planes: Array, margin: Any, order: int) -> Terms:
    """The series of a program's graph, step by step."""
    jet, line = start(x, planes, max(order, 1), margin)
    (result,) = jet.run(program.graph, [line, *program.numbers()])
    return Terms(value_of(result), jet.terms(result, order), jet.rounding(result))


def assemble(value: Array, terms: Array) -> Array:
    """The coefficients, with axes (degree, direction, ...), from a value and its terms."""
    planes = jnp.moveaxis(terms, (PLANE, DEGREE, DIRECTION), (0, 1, 2))
    terms = lax.complex(*planes) if len(planes) == 2 else planes[0]
    first = jnp.broadcast_to(value.astype(terms.dtype), (1, *terms.shape[1:]))
    return jnp.concatenate([first, terms])
