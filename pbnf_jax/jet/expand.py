"""Taylor series along many directions, in blocks that fit in the cache."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.jet.derivatives import propagate
from pbnf_jax.jet.series import as_planes, assemble
from pbnf_jax.tape.function import on_tape

# The number of terms, over all directions of a block, that the widest array may have.
_BLOCK_TERMS = 32768
_LARGEST_BLOCK = 512
# A tape has many short arrays in use at once, which count as one of this size.
_TAPE_WIDTH = 10
# The directions that a block needs, on tape and off it, for its arithmetic to outweigh its steps.
_WORTHWHILE = 192, 48
# Above this many terms in all, reverse mode recomputes each block instead of storing it.
_STORED_TERMS = 2**24


class Scout(NamedTuple):
    """Trial expansions along the first few directions, which choose the variables' scales.

    Attributes:
        rounds: how many trials there are. Each has the scales that the one before chose.
        directions: how many directions they need.
        choose: from the round's number, its series and its scales, to new scales and a step from
            x to the point of the next trial. Neither carries a derivative.
    """

    rounds: int
    directions: int
    choose: Callable[[Array, Array, Array], tuple[Array, Array]]


class Expanded(NamedTuple):
    """Series with axes (degree, direction, ...), the rounding of the value, and the scales."""

    series: Array
    rounding: Array
    scales: Array


def expand(
    program: Any,
    x: Array,
    directions: Callable[[Array], Array],
    count: int,
    order: int,
    margin: Any = None,
    scout: Scout | None = None,
) -> Expanded:
    """The series of a function along ``count`` directions, as `series` gives them.

    Args:
        program: the function.
        x: the real point.
        directions: from some numbers below ``count`` to those directions, real or complex, with
            axes (direction, variable). They are made as they are needed, since they can be many.
        count: how many there are.
        order: the highest degree.
        margin: a kink within this distance in t counts as being at the point. By default it
            is the rounding of the point.
        scout: if given, it chooses scales by which the directions are multiplied.
    """
    rounds, least = scout[:2] if scout else (0, 0)
    is_complex = jnp.iscomplexobj(jax.eval_shape(directions, np.zeros(1, np.int32)))
    width = order * widest(program) * (1 + is_complex)
    size = _block_size(count, width, least, _WORTHWHILE[on_tape(program) is None])
    along: Any = functools.partial(propagate, margin=margin, order=order)
    if count * width * order > _STORED_TERMS:
        along = jax.checkpoint(along, prevent_cse=False)

    def choose(i: Array, result: Any, scales: Array, step: Array) -> tuple[Array, Array]:
        assert scout is not None
        return scout.choose(i, assemble(*result[:2])[:, :least], scales)

    # One loop serves the trials and the blocks, so that the series is compiled once.
    def advance(state: tuple[Array, Array], i: Any) -> tuple[Any, Any]:
        numbers = jnp.maximum(i - rounds, 0) * size + np.arange(size, dtype=np.int32)
        planes = as_planes(directions(jnp.minimum(numbers, count - 1)))
        if scout is None:
            return state, along(program, x, planes)
        scales, step = state
        # A step may leave the function's domain. Keep those NaNs out of gradients.
        inputs = program, x, planes * scales[:, None, None]
        moved = lax.stop_gradient((program, x + step, inputs[2]))
        result = along(
            *jax.tree.map(
                lambda a, b: jnp.where(i < rounds, a, b) if a.dtype == float else b, moved, inputs
            )
        )
        state = lax.cond(
            i < rounds, choose, lambda *old: old[2:], i, lax.stop_gradient(result), *state
        )
        return lax.stop_gradient(state), result

    first: Any = np.ones(x.size), np.zeros(x.size)
    blocks = np.arange(rounds + math.ceil(count / size), dtype=np.int32)
    (scales, _), (values, terms, rounding) = lax.scan(advance, first, blocks)
    terms = jnp.moveaxis(terms[rounds:], 0, -2)
    terms = terms.reshape(*terms.shape[:-2], (len(blocks) - rounds) * size)
    return Expanded(assemble(values[-1], terms[..., :count]), rounding[-1], scales)


def widest(program: Any) -> int:
    """The size of the largest array that depends on x."""
    if on_tape(program) is not None:
        return _TAPE_WIDTH
    graph = program.graph
    active = graph.reached_from(graph.inputs[:1])
    sizes = (
        math.prod(each.shape)
        for step in graph.steps
        for slot, each in zip(step.inputs, step.input_types, strict=True)
        if slot in active
    )
    return max([1, *sizes])


def _block_size(count: int, width: int, least: int, worthwhile: int) -> int:
    """A multiple of the vector length that cuts ``count`` directions into nearly equal blocks."""
    # A trial costs as much as any other block, so the others must outnumber the trials.
    share = max(count // 16, worthwhile) if least else count
    size = min(_BLOCK_TERMS // max(width, 1), _LARGEST_BLOCK, share)
    blocks = math.ceil(count / max(size, 16))
    return 8 * math.ceil(max(count / blocks, least) / 8)
