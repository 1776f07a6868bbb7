"""Taylor series along many directions, in blocks that fit in the cache."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.jet.program import Program
from pbnf_jax.jet.series import as_planes, assemble, propagate

# The number of terms, over all directions of a block, that the widest array may have.
_BLOCK_TERMS = 32768
_LARGEST_BLOCK = 512
# Above this many terms in all, reverse mode recomputes each block instead of storing it.
_STORED_TERMS = 2**24
_TIMES_I = np.array([[0.0, -1.0], [1.0, 0.0]])


def expand(
    program: Program,
    x: Array,
    basis: Array | np.ndarray,
    points: np.ndarray,
    order: int,
    probes: np.ndarray | None = None,
    choose_scales: Callable[[Array], Array] | None = None,
    margin: Any = None,
    choose_step: Callable[[Array, Array, Array], Array] | None = None,
) -> tuple[Array, Array]:
    """The scales, and the series along ``(points * scales) @ basis.T``, as `series` gives them.

    Args:
        program: the function.
        x: the real point.
        basis: a real or complex matrix.
        points: axes (point, variable).
        order: the highest degree.
        probes: a few more points, which are expanded first, with scales of 1.
        choose_scales: from the probes' series to factors for the scales, which carry no
            derivative. A factor that is not finite and positive is ignored.
        margin: a kink within this distance in t counts as being at the point. By default it
            is the rounding of the point.
        choose_step: if given, the probes are repeated twice, each time a step away from x, and
            with the latest scales. It takes the round's number, its series and its scales.
    """
    rounds = 0 if probes is None else 1 if choose_step is None else 3
    probes = points[:0] if probes is None else probes
    is_complex = any(map(jnp.iscomplexobj, (basis, points, probes)))
    width = order * (1 + is_complex) * widest(program)
    size = _block_size(len(points), width, len(probes))
    blocks = np.concatenate([_in_blocks(each, size) for each in [probes] * rounds + [points]])
    blocks = as_planes(blocks.astype(complex if is_complex else float))
    along: Any = functools.partial(propagate, margin=margin, order=order)
    if len(points) * width * order > _STORED_TERMS:
        along = jax.checkpoint(along, prevent_cse=False)

    def choose(i: Array, result: Any, scales: Array, step: Array) -> tuple[Array, Array]:
        assert choose_scales is not None
        probed = assemble(*result)[:, : len(probes)]
        chosen = scales * choose_scales(probed)
        step = step if choose_step is None else choose_step(i, probed, scales)
        return jnp.where(jnp.isfinite(chosen) & (chosen > 0), chosen, scales), step

    # One loop serves probes and points, so that the series is compiled once.
    def advance(state: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[Any, Any]:
        (scales, step), (i, block) = state, item
        inputs = program, x, _in_basis(basis, block * scales[:, None, None] if rounds else block)
        if choose_step is not None:
            # A step may leave the function's domain. Keep those NaNs out of gradients.
            moved = lax.stop_gradient((program, x + step, inputs[2]))
            inputs = jax.tree.map(lambda a, b: jnp.where(i < rounds, a, b), moved, inputs)
        result = along(*inputs)
        if rounds:
            known = lax.stop_gradient(result)
            state = lax.cond(i < rounds, choose, lambda *old: old[2:], i, known, *state)
        return lax.stop_gradient(state), result

    first: Any = np.ones(points.shape[1]), np.zeros(x.size)
    items: Any = np.arange(len(blocks)), blocks
    (scales, _), (values, terms) = lax.scan(advance, first, items)
    terms = jnp.moveaxis(terms[rounds:], 0, -2)
    terms = terms.reshape(*terms.shape[:-2], (len(blocks) - rounds) * size)
    return scales, assemble(values[-1], terms[..., : len(points)])


def _in_basis(basis: Any, block: Array) -> Array:
    """A matrix times directions in planes. XLA multiplies real matrices far faster than complex."""
    if isinstance(basis, np.ndarray) and np.array_equal(basis, np.eye(len(basis))):
        return block
    if block.shape[1] == 2:
        real, imaginary = basis.real[:, None, :, None], basis.imag[:, None, :, None]
        basis = real * np.eye(2)[None, :, None] + imaginary * _TIMES_I[None, :, None]
        return jnp.tensordot(basis, block, 2)
    return jnp.tensordot(basis, block, 1)


def widest(program: Program) -> int:
    """The size of the largest array that depends on x."""
    graph = program.graph
    active = graph.reached_from(graph.inputs[:1])
    sizes = (
        math.prod(each.shape)
        for step in graph.steps
        for slot, each in zip(step.inputs, step.input_types, strict=True)
        if slot in active
    )
    return max([1, *sizes])


def _block_size(count: int, width: int, least: int) -> int:
    """A multiple of the vector length that cuts ``count`` directions into nearly equal blocks."""
    # A block of probes costs as much as any other, so the others must outnumber it.
    size = min(_BLOCK_TERMS // max(width, 1), _LARGEST_BLOCK, count // 16 if least else count)
    blocks = math.ceil(count / max(size, 16))
    return 8 * math.ceil(max(count / blocks, least) / 8)


def _in_blocks(points: np.ndarray, size: int) -> np.ndarray:
    filled = np.pad(points, ((0, -len(points) % size), (0, 0)), mode="edge")
    return filled.reshape(-1, size, points.shape[1])
