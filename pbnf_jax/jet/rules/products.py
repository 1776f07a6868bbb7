"""Rules for products, quotients and contractions."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pbnf_jax.jet.interpreter import Jet, terms_rule
from pbnf_jax.jet.kernels import product, quotient, split, total
from pbnf_jax.jet.rules.linear import SHORT_SUM, map_terms, sum_axis
from pbnf_jax.jet.values import DEGREE, PLANE, Series, padded, value_of, wide
from pbnf_jax.recording.graph import Step


def multiply(jet: Jet, a0: Array, a: Any, b0: Array, b: Any) -> Array:
    """The terms of a product, from the values and terms of its factors. A constant has None."""
    if a is None or b is None:
        return wide(a0) * b if a is None else a * wide(b0)
    return product(wide(a0), a, wide(b0), b, order=jet.order)


def parts(operand: Any) -> tuple[Array, Array | None]:
    return value_of(operand), operand.terms if isinstance(operand, Series) else None


@terms_rule("mul")
def _mul(jet: Jet, step: Step, y: Array, a: Any, b: Any) -> Array:
    return multiply(jet, *parts(a), *parts(b))


@terms_rule("div")
def _div(jet: Jet, step: Step, y: Array, a: Any, b: Any) -> Array:
    if not isinstance(b, Series):
        return a.terms * wide(1 / b)
    return quotient(wide(y), parts(a)[1], wide(b.value), b.terms, jet.doubt(b), order=jet.order)


class Contraction:
    """A ``dot_general`` as a product of arrays with the axes (batch, left, right, summed)."""

    def __init__(self, step: Step) -> None:
        self.summed, self.batch = step.params["dimension_numbers"]
        self.shapes = [each.shape for each in step.input_types]
        self.shape = step.output_types[0].shape

    def arrange(self, side: int, array: Any) -> Array:
        """The value or terms of operand 0 or 1, with those four axes in place of its own."""
        shape, batch, summed = self.shapes[side], self.batch[side], self.summed[side]
        free = [i for i in range(len(shape)) if i not in (*batch, *summed)]
        sizes = [math.prod(shape[i] for i in axes) for axes in (batch, free, summed)]
        sizes.insert(2 - side, 1)
        moved = lax.transpose(array, (*batch, *free, *summed, *range(len(shape), array.ndim)))
        return moved.reshape(*sizes, *array.shape[len(shape) :])

    def finish(self, terms: Array) -> Array:
        return sum_axis(terms, 3).reshape(self.shape + terms.shape[DEGREE:])


@terms_rule("dot_general", elementwise=False)
def _dot(jet: Jet, step: Step, y: Array, a: Any, b: Any) -> Array:
    dot = Contraction(step)
    length = math.prod(dot.shapes[0][i] for i in dot.summed[0])
    if length > SHORT_SUM and not (isinstance(a, Series) and isinstance(b, Series)):
        return _bilinear(jet, step, y, a, b)
    factors: list[Any] = [
        None if part is None else dot.arrange(side, part.astype(y.dtype))
        for side, operand in enumerate((a, b))
        for part in parts(operand)
    ]
    return dot.finish(multiply(jet, *factors))


@terms_rule("conv_general_dilated", "ragged_dot_general", elementwise=False)
def _bilinear(jet: Jet, step: Step, y: Array, a: Any, b: Any, *rest: Any) -> Array:
    sums = []
    if isinstance(a, Series):
        sums += map_terms(lambda term: step(term, value_of(b), *rest), [a.terms])
    if isinstance(b, Series):
        sums += map_terms(lambda term: step(value_of(a), term, *rest), [b.terms])
    if len(sums) == 1:
        return sums[0]

    def pair(left: Array, right: Array) -> Array:
        left = jnp.broadcast_to(left, left.shape[:DEGREE] + right.shape[DEGREE:])
        return map_terms(lambda u, v: step(u, v, *rest), [left, right])[0]

    for j, term in enumerate(split(a.terms)[: jet.order - 1], 1):
        cross = pair(term[..., :1, :], b.terms)
        if jet.planes == 2:
            real, imaginary = jnp.split(pair(term[..., 1:, :], b.terms), 2, PLANE)
            cross += jnp.concatenate([-imaginary, real], PLANE)
        sums.append(padded(cross, jet.order, j))
    return total(padded(each, jet.order) for each in sums)
