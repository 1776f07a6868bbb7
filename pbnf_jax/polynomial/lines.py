"""Application of a small matrix along every line of the grid {α : |α| ≤ order}.

Lines come in all lengths, so they are packed end to end into tiles of one shape. A sweep along
an axis is then one batched product with block-diagonal matrices, and one permutation brings the
next axis into place. The compiled program is the same at every order.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.polynomial.monomials import exponents_up_to, rank


def take(x: Array, index: Array | np.ndarray) -> Array:
    """``x[index]`` for indices known to be in range, which spares their clamping."""
    return jnp.asarray(x).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Lines:
    """The lines along the last ``axes`` axes of a grid that has ``idle`` more axes before them.

    Data are flat arrays in the order of ``exponents_up_to``. Tiles have the axes
    (tile, row, column); complex data are held as real rows above imaginary rows.
    """

    def __init__(self, axes: int, order: int, real: bool, idle: int = 0) -> None:
        self.axes, self.real, self.height = axes, real, order + 1
        if not axes:
            return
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
        self.leave = np.array(slots[:axes], np.int32).reshape(axes, -1)
        self.enter = np.zeros((axes, math.prod(self.shape)), np.int32)
        np.put_along_axis(self.enter, self.leave, np.arange(slot.size), axis=1)
        self.turn = np.zeros(math.prod(self.shape), np.int32)
        self.turn[slots[1]] = slots[0]

    def blocks(self, *matrices: Callable[[int], np.ndarray]) -> np.ndarray:
        """The tile matrices of each operation, given as a function of a line's length."""
        if not self.axes:
            return np.zeros(0)
        shape = (len(matrices), len(self.tiles), self.height, self.height)
        blocks = np.zeros(shape, float if self.real else complex)
        for k, matrix in enumerate(matrices):
            for tile, lengths in enumerate(self.tiles):
                for end, length in zip(np.cumsum(lengths), lengths, strict=True):
                    blocks[k, tile, end - length : end, end - length : end] = matrix(length)
        if self.real:
            return blocks
        return np.block([[blocks.real, -blocks.imag], [blocks.imag, blocks.real]])

    def sweep(self, x: Array, blocks: np.ndarray, steps: Any, start: Array | int = 0) -> Array:
        """Apply ``blocks[step]`` along one axis after another, in whole rounds from ``start``."""
        if not self.axes:
            return x

        def step(state: Array, which: Array) -> tuple[Array, None]:
            swept = take(blocks, which) @ state.reshape(self.shape)
            return take(swept.ravel(), self.turn), None

        planes = x if self.real else jnp.concatenate([x.real, x.imag])
        state = take(planes, take(self.enter, start))
        state, _ = jax.lax.scan(step, state, jnp.asarray(steps, np.int32))
        planes = take(state, take(self.leave, start))
        return planes if self.real else jax.lax.complex(*jnp.split(planes, 2))


def leading(matrix: np.ndarray) -> Callable[[int], np.ndarray]:
    """The operation that applies a matrix's leading block to each line."""
    return lambda length: matrix[:length, :length]


def _pack(lengths: np.ndarray, height: int) -> tuple[list[list[int]], int, np.ndarray]:
    """Stack bundles of equal lines in tiles, longest first.

    Returns the lengths stacked in each tile, the tiles' width, and each line's
    (tile, first row, column). Wider tiles multiply faster but leave more slots empty.
    """
    width = 2 ** round(math.log2(max(1, math.sqrt(lengths.sum()) * 3 / height)))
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
