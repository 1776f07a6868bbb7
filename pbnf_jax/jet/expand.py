"""Taylor series along many directions, in blocks that fit in the cache."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.jet.program import Program
from pbnf_jax.jet.series import series

# The number of terms, over all directions of a block, that the widest array may have.
_BLOCK_TERMS = 32768
_LARGEST_BLOCK = 512
# Above this many terms in all, reverse mode recomputes each block instead of storing it.
_STORED_TERMS = 2**24


def expand(
    program: Program,
    x: Array,
    basis: Array,
    points: np.ndarray,
    order: int,
    probes: np.ndarray | None = None,
    choose_scales: Callable[[Array], Array] | None = None,
    margin: Any = 0.0,
    probe_again: Callable[[Array], Array] | None = None,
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
        margin: a kink within this distance in t counts as being at the point.
        probe_again: from those scales to a second point at which to probe and choose.
    """
    rounds = 0 if probes is None else 1 if probe_again is None else 2
    probes = points[:0] if probes is None else probes
    planes = 2 if any(map(jnp.iscomplexobj, (basis, points, probes))) else 1
    width = order * planes * widest(program)
    size = _block_size(len(points), width, len(probes))
    blocks = np.concatenate([_in_blocks(each, size) for each in [probes] * rounds + [points]])

    def along(program: Program, x: Array, directions: Array) -> Array:
        return series(program, x, directions, order, margin)

    if len(points) * width * order > _STORED_TERMS:
        along = jax.checkpoint(along, prevent_cse=False)

    def rescale(scales: Array, values: Array) -> Array:
        assert choose_scales is not None
        chosen = scales * choose_scales(values[:, : len(probes)])
        return jnp.where(jnp.isfinite(chosen) & (chosen > 0), chosen, scales)

    # One loop serves probes and points, so that the series is compiled once.
    def advance(scales: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        i, block = item
        directions = (block * scales[None]) @ basis.T
        inputs = program, x, directions
        if probe_again is not None:
            # The second probe may leave the function's domain. Keep its NaNs out of gradients.
            moved = lax.stop_gradient((program, probe_again(scales), directions))
            inputs = jax.tree.map(lambda a, b: jnp.where(i == 1, a, b), moved, inputs)
        values = along(*inputs)
        if rounds:
            scales = lax.cond(
                i < rounds, rescale, lambda s, _: s, scales, lax.stop_gradient(values)
            )
        return lax.stop_gradient(scales), values

    scales, values = lax.scan(advance, jnp.ones(points.shape[1]), (np.arange(len(blocks)), blocks))
    values = jnp.moveaxis(values[rounds:], 0, 1).reshape(order + 1, -1, *program.shape)
    return scales, values[:, : len(points)]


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
    size = min(_BLOCK_TERMS // max(width, 1), _LARGEST_BLOCK, count // 4 if least else count)
    blocks = math.ceil(count / max(size, 16))
    return 8 * math.ceil(max(count / blocks, least) / 8)


def _in_blocks(points: np.ndarray, size: int) -> np.ndarray:
    filled = np.pad(points, ((0, -len(points) % size), (0, 0)), mode="edge")
    return filled.reshape(-1, size, points.shape[1])
