"""Rules for linear solves: ``A₀ y_k = b_k − Σ A_j y_(k−j)``, with one factorisation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.jet.graph import Step, from_function, from_jaxpr
from pbnf_jax.jet.kernels import kernel, recurrence, times
from pbnf_jax.jet.linear import map_terms
from pbnf_jax.jet.products import Contraction
from pbnf_jax.jet.rules import Jet, rule
from pbnf_jax.jet.values import Series, degree_of, value_of, wide

# Up to this many unknowns, multiplying by the inverse is much faster than calling LAPACK again.
_INVERTED = 32


def unknown_nearby(value: Array, terms: Array) -> Series:
    """A series from a solver, which is not safe to run away from the point."""
    return Series(value, terms, jnp.full_like(value, np.nan))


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
    return [*map(unknown_nearby, values, terms), *auxiliary]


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
    return [_solve(jet, dot, side, matrix, b, value, lambda b: step(value_of(a), b))]


def _solve(
    jet: Jet, dot: Step, side: int, a: Any, b: Any, value: Array, solve: Callable[..., list[Array]]
) -> Series:
    """The solution of ``dot(a, y) = b``, or of ``dot(y, a) = b`` if side is 1."""
    inverse = _on_terms(solve, value)
    if not isinstance(a, Series):
        return unknown_nearby(value, inverse(jet.terms(b, max(degree_of(b), 1))))
    contraction = Contraction(dot)
    matrix = contraction.arrange(side, a.terms)

    def effect(matrix: Array, ratio: Any, y: Array) -> Array:
        return -inverse(contraction.finish(times(matrix, contraction.arrange(1 - side, y))))

    moved = contraction.finish(matrix * wide(contraction.arrange(1 - side, value)))
    source = jet.terms(b, jet.order) - jet.terms(unknown_nearby(value, moved), jet.order)
    return unknown_nearby(value, recurrence(inverse(source), matrix, effect, rolled=True))


@kernel()
def _matrix_times(matrix: Array, terms: Array) -> Array:
    return (matrix @ terms.reshape(len(matrix), -1)).reshape(terms.shape)


def _on_terms(solve: Callable[..., list[Array]], like: Array) -> Callable[[Array], Array]:
    """A solver for values, as a function of terms."""
    if like.size > _INVERTED:
        return lambda terms: map_terms(solve, [terms])[0]
    units = np.eye(like.size, dtype=like.dtype).reshape(*like.shape, like.size)
    inverse = jax.vmap(solve, -1, -1)(units)[0].reshape(like.size, like.size)
    return lambda terms: _matrix_times(inverse, terms)
