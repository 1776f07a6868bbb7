"""Application of a small matrix along every line of the grid {α : |α| ≤ order}.

Lines come in all lengths, so they are packed end to end into tiles of one shape. A sweep along
an axis is then one batched product with block-diagonal matrices, and one permutation brings the
next axis into place. The compiled program is the same at every order.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pbnf_jax.polynomial.monomials import exponents_up_to, rank


def take(x: ArrayLike, index: ArrayLike) -> Array:
    """``x[index]`` for indices known to be in range, which spares their clamping."""
    return jnp.asarray(x).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Lines:
    """The lines along the last ``axes`` axes of a grid that has ``idle`` more axes before them.

    Data are flat arrays in the order of ``exponents_up_to``. Tiles have the axes
    (tile, row, column); complex data are held as real rows above imaginary rows.
    """

    def __init__(self, axes: int, order: int, real: bool, idle: int = 0) -> None:
        self.real, self.height = real, order + 1
        grid = exponents_up_to(idle + axes, order)
        line = rank(np.delete(grid, idle, axis=1))
        lengths = order + 1 - exponents_up_to(idle + axes - 1, order).sum(axis=1)
        self.tiles, width, (tile, row, column) = _pack(lengths, self.height)

        planes = 1 if real else 2
        self.shape = (len(self.tiles), planes * self.height, width)
        rows = row[line] + grid[:, idle] + self.height * np.arange(planes)[:, None]
        slot = np.ravel_multi_index((tile[line], rows, column[line]), self.shape)
        turn = rank(np.column_stack([grid[:, :idle], np.roll(grid[:, idle:], -1, axis=1)]))

        # slots[a] places each datum so that the rows run along axis a.
        slots = [slot]
        for _ in range(axes):
            slots.append(slots[-1][:, turn])
        placed = np.array(slots[:axes], np.int32).reshape(axes, -1)
        self.enter = np.zeros((axes, math.prod(self.shape)), np.int32)
        np.put_along_axis(self.enter, placed, np.arange(slot.size), axis=1)
        # A round that began along one axis ends along the one before.
        self.leave = np.roll(placed, 1, axis=0)
        self.turn = np.zeros(math.prod(self.shape), np.int32)
        self.turn[slots[1]] = slots[0]

    def blocks(self, *factors: np.ndarray) -> np.ndarray:
        """The tile matrices that apply a product of matrices, each cut to a line's length."""
        blocks = np.zeros((len(self.tiles), self.height, self.height), factors[0].dtype)
        for block, lengths in zip(blocks, self.tiles, strict=True):
            for end, k in zip(np.cumsum(lengths), lengths, strict=True):
                product = functools.reduce(np.matmul, (factor[:k, :k] for factor in factors))
                block[end - k : end, end - k : end] = product
        if self.real:
            return blocks
        return np.block([[blocks.real, -blocks.imag], [blocks.imag, blocks.real]])

    def sweep(self, planes: Array, *runs: tuple[Any, int], start: Array | int = 0) -> Array:
        """For each run (blocks, count), apply the blocks along that many axes, one after another.

        The runs begin at the axis ``start``, and must add up to whole rounds. Complex data come
        and go as `to_planes` gives them.
        """

        def step(blocks: Any, index: Any, state: Array) -> Array:
            return (blocks @ take(state, index).reshape(self.shape)).ravel()

        state = step(runs[0][0], take(self.enter, start), planes)
        for k, (blocks, count) in enumerate(runs):
            state = jax.lax.fori_loop(
                int(k == 0),
                count,
                lambda _, state, blocks=blocks: step(blocks, self.turn, state),
                state,
            )
        return take(state, take(self.leave, start))


def to_planes(x: Array) -> Array:
    """The real parts and then the imaginary parts."""
    return jnp.concatenate([x.real, x.imag], axis=-1)


def from_planes(planes: Array) -> Array:
    """The inverse of `to_planes`."""
    return jax.lax.complex(*jnp.split(planes, 2, axis=-1))


def _pack(lengths: np.ndarray, height: int) -> tuple[list[list[int]], int, np.ndarray]:
    """Stack bundles of equal lines in tiles, longest first.

    Returns the lengths stacked in each tile, the tiles' width, and each line's
    (tile, first row, column). Wider tiles multiply faster but leave more slots empty.
    """
    width = 2 ** round(math.log2(max(1, math.sqrt(lengths.sum()) * 4 / height)))
    tiles: list[list[int]] = []
    free = np.full(len(lengths), height)
    place = np.zeros((3, len(lengths)), int)
    for length in range(height, 0, -1):
        lines = np.flatnonzero(lengths == length)
        for first in range(0, len(lines), width):
            bundle = lines[first : first + width]
            tile = int(np.argmax(free >= length))
            if tile == len(tiles):
                tiles.append([])
            place[:2, bundle] = [[tile], [height - free[tile]]]
            place[2, bundle] = np.arange(len(bundle))
            tiles[tile].append(length)
            free[tile] -= length
    return tiles, width, place
