"""Rules for linear solves: ``A₀ y_k = b_k − Σ A_j y_(k−j)``, with one factorisation."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.jet.interpreter import Jet, rule
from pbnf_jax.jet.kernels import kernel, recurrence, times
from pbnf_jax.jet.rounding import magnitude
from pbnf_jax.jet.rules.linear import map_terms
from pbnf_jax.jet.rules.products import Contraction
from pbnf_jax.jet.values import TERM_AXES, Series, degree_of, nan_where, value_of, wide
from pbnf_jax.recording.graph import Graph, Step, from_function, from_jaxpr

# Up to this many unknowns, multiplying by the inverse is much faster than calling LAPACK again.
_INVERTED = 32
# Up to this many, an operator that is not a plain matrix is inverted to see whether it is singular.
_EXAMINED = 128


def unknown_nearby(value: Array, terms: Array) -> Series:
    """A series from a solver, which is not safe to run away from the point."""
    return Series(value, terms, jnp.full_like(value, np.nan))


def is_singular(inverse: Array, spread: Array) -> Array:
    """Whether changing a matrix by ``spread`` can change its determinant by as much as it is.

    The relative change is ``tr(A⁻¹ dA)``, whatever the units of the rows and columns.
    """
    return ~((magnitude(inverse).mT * spread).sum((-2, -1)) < 1)


@rule("custom_linear_solve")
def _linear_solve(jet: Jet, step: Step, *operands: Any) -> list[Any]:
    counts = step.params["const_lengths"]
    matrix, right = operands[: counts.matvec], operands[sum(counts) :]
    multiply = from_jaxpr(step.params["jaxprs"].matvec)
    results = step(*map(value_of, operands))
    values, auxiliary = results[: len(right)], results[len(right) :]

    def solve(*b: Array) -> list[Array]:
        # The step itself, unlike its factors, has the derivative with respect to the matrix.
        return step(*map(value_of, operands[: sum(counts)]), *b)[: len(b)]

    if [each.name for each in multiply.steps] == ["dot_general"] and len(matrix) == len(right) == 1:
        (dot,) = multiply.steps
        if set(dot.inputs) == set(multiply.inputs):
            side = dot.inputs.index(multiply.inputs[0])
            return [_solve(jet, dot, side, matrix[0], right[0], values[0], solve), *auxiliary]

    # Any other operator: iterative refinement with A₀, which gains a degree each time.
    def refine(_: Array, terms: list[Array]) -> list[Array]:
        products = jet.run(multiply, [*matrix, *map(unknown_nearby, values, terms)])
        pairs = zip(right, products, strict=True)
        residuals = [jet.terms(b, jet.order) - jet.terms(ay, jet.order) for b, ay in pairs]
        return [y + dy for y, dy in zip(terms, map_terms(solve, residuals), strict=True)]

    terms = lax.fori_loop(0, jet.order, refine, [jet.terms(y, jet.order) for y in values])
    if len(values) == 1 and values[0].size <= _EXAMINED:
        singular = _is_singular_operator(jet, multiply, matrix, _inverse(solve, values[0]))
        terms = [nan_where(singular, terms[0])]
    return [*map(unknown_nearby, values, terms), *auxiliary]


def _is_singular_operator(
    jet: Jet, multiply: Graph, operands: Sequence[Any], inverse: Array
) -> Any:
    """`is_singular` for the operator ``y -> multiply(*operands, y)``."""
    varying = {i: x for i, x in enumerate(operands) if isinstance(x, Series)}
    values, inverse = lax.stop_gradient((list(map(value_of, operands)), inverse))

    def trace(moved: dict[int, Array]) -> Array:
        fixed = [moved.get(i, value) for i, value in enumerate(values)]
        columns = inverse.reshape(*multiply.output_types[0].shape, len(inverse))
        product = jax.vmap(lambda y: multiply(*fixed, y)[0], -1, -1)(columns)
        return jnp.trace(product.reshape(inverse.shape)).real

    slopes = jax.grad(trace)({i: values[i] for i in varying})
    return sum((magnitude(slopes[i]) * jet.spread(x)).sum() for i, x in varying.items()) >= 1


@rule("triangular_solve")
def _triangular_solve(jet: Jet, step: Step, a: Any, b: Any) -> list[Series]:
    options = step.params

    def operator(a: Array) -> Array:
        skip = int(options["unit_diagonal"])
        a = jnp.tril(a, -skip) if options["lower"] else jnp.triu(a, skip)
        a = a.mT if options["transpose_a"] else a
        return a.conj() if options["conjugate_a"] else a

    side = 0 if options["left_side"] else 1
    batch = tuple(range(np.ndim(value_of(a)) - 2))
    axes = ((len(batch) + 1,), (len(batch),)), (batch, batch)
    types = step.input_types[:: 1 - 2 * side]
    (dot,) = from_function(lambda u, v: [lax.dot_general(u, v, axes)], types).steps
    (value,) = step(value_of(a), value_of(b))
    matrix = jet.call(operator, a)
    y = _solve(jet, dot, side, matrix, b, value, lambda b: step(value_of(a), b), examine=False)
    if options["unit_diagonal"] or not isinstance(a, Series):
        return [y]
    zeros = jet.reaches_zero(a.value, a.terms, a).any(TERM_AXES)
    return [y._replace(terms=nan_where(jnp.diagonal(zeros, 0, -2, -1).any(), y.terms))]


def _solve(
    jet: Jet,
    dot: Step,
    side: int,
    a: Any,
    b: Any,
    value: Array,
    solve: Callable[..., list[Array]],
    examine: bool = True,
) -> Series:
    """The solution of ``dot(a, y) = b``, or of ``dot(y, a) = b`` if side is 1.

    It is NaN for a matrix that is singular to rounding, if told to ``examine`` that.
    """
    contraction = Contraction(dot)
    inverse = _inverse(solve, value) if value.size <= _INVERTED else None
    factor: Any = 1.0
    if examine and isinstance(a, Series):
        factor = jnp.where(_is_singular_factor(jet, contraction, side, a, inverse), np.nan, 1.0)

    def divide(terms: Array) -> Array:
        if inverse is None:
            return factor * map_terms(solve, [terms])[0]
        return _matrix_times(factor * inverse, terms)

    if not isinstance(a, Series):
        return unknown_nearby(value, divide(jet.terms(b, max(degree_of(b), 1))))
    matrix = contraction.arrange(side, a.terms)

    def effect(matrix: Array, ratio: Any, y: Array) -> Array:
        return -divide(contraction.finish(times(matrix, contraction.arrange(1 - side, y))))

    moved = contraction.finish(matrix * wide(contraction.arrange(1 - side, value)))
    source = jet.terms(b, jet.order) - jet.terms(unknown_nearby(value, moved), jet.order)
    return unknown_nearby(value, recurrence(divide(source), matrix, effect, rolled=True))


def _is_singular_factor(
    jet: Jet, contraction: Contraction, side: int, a: Series, inverse: Array | None
) -> Array:
    """`is_singular` for one factor of a product, with the flat inverse of that product if known."""
    spread = contraction.arrange(side, jet.spread(a))
    if inverse is None:
        matrix = contraction.arrange(side, lax.stop_gradient(a.value)).squeeze(2 - side)
        return is_singular(jnp.linalg.inv(matrix), spread.squeeze(2 - side)).any()
    columns = magnitude(inverse).reshape(*contraction.shapes[1 - side], len(inverse))
    product = (spread[..., None] * contraction.arrange(1 - side, columns)).sum(3)
    return (product.reshape(inverse.shape) * np.eye(len(inverse))).sum() >= 1


@kernel()
def _matrix_times(matrix: Array, terms: Array) -> Array:
    return (matrix @ terms.reshape(len(matrix), -1)).reshape(terms.shape)


def _inverse(solve: Callable[..., list[Array]], like: Array) -> Array:
    """The matrix of a solver for arrays like this one, when they are made flat."""
    units = np.eye(like.size, dtype=like.dtype).reshape(*like.shape, like.size)
    return jax.vmap(solve, -1, -1)(units)[0].reshape(like.size, like.size)
