"""The equilibria of a sweep.

A few members spread over it are solved first and kept as anchors. Every other member is then a
short walk from an anchor, independent of the rest.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import (
    Status,
    array_module,
    is_concrete,
    raise_on_failure,
    without_derivative,
)
from pbnf_jax.compilation.stage import Effort, Stage, is_plain
from pbnf_jax.equilibrium.diagonalize import Spectrum, real_matrix
from pbnf_jax.equilibrium.find import search
from pbnf_jax.equilibrium.implicit import newton
from pbnf_jax.equilibrium.linearize import linearize
from pbnf_jax.equilibrium.newton import CriticalPoint
from pbnf_jax.families.family import Family
from pbnf_jax.families.homotopy import Anchor, walk_all

_ANCHORS = 32
_walk_all = Stage(walk_all, Effort.OPTIMISED)


class Anchors:
    """Solves blocks of ``size`` members, without derivatives, once `lay` has been called.

    Args:
        family: the Hamiltonians.
        guess: for the first member's equilibrium.
        table: all parameters, with axes (member, component).
        size: the number of members in a block.
    """

    _table: Anchor

    def __init__(self, family: Family, guess: Array, table: Any, size: int) -> None:
        self._family, self._guess, table = without_derivative((family, guess, table))
        self._first = table[0]
        # Row 0 of the table is kept for the first member.
        self._slots = np.arange(1, 1 + -(-_ANCHORS // size) * size).reshape(-1, size)
        self._unkept = np.full(size, self._slots.size + 1)
        self._widths, self._targets = _spread(table, self._slots.shape)

        # Until it is solved, the guess stands in for it, as a point of which nothing is known.
        n = len(guess)
        unknown: Any = np.float64(0), np.zeros((n, n)), np.zeros(n), np.True_, np.int32(Status.OK)
        self._begin(CriticalPoint(self._guess, *unknown), np.eye(n))

    def lay(self) -> None:
        """Solve the first member, and then the anchors."""
        point = self._first_point()
        self._begin(point, _first_reference(linearize(point, None)))
        blocks = [self._targets, self._slots]
        if not is_plain(self._family, self._table):
            blocks = [block.reshape(1, -1, *block.shape[2:]) for block in blocks]
        for targets, slots in zip(*blocks, strict=True):
            table, _ = _walk_all(self._family, self._table, self._widths, targets, slots)
            # Arrays on the host are free to go to any device.
            self._table = jax.device_get(table) if is_concrete(table) else table

    def solve(self, targets: Any) -> Anchor:
        """The equilibria at one block of parameters."""
        inputs = self._family, self._table, self._widths, without_derivative(targets), self._unkept
        return _walk_all(*inputs)[1]

    def _begin(self, point: CriticalPoint, reference: Any) -> None:
        """Fill every row of the table with this point at the first parameter."""
        slope: Any = np.zeros((len(point.z), len(self._first)))
        first = Anchor(self._first, point, reference, slope)
        rows, xp = self._slots.size + 1, array_module(first)
        self._table = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (rows, *leaf.shape)), first)

    def _first_point(self) -> CriticalPoint:
        """From a good guess, a walk of no length finds it, and no search need be compiled."""
        if is_plain(self._family, self._table):
            targets = np.full(self._targets[0].shape, np.nan)  # which take no steps
            targets[0] = self._first
            points = jax.device_get(self.solve(targets).point)
            if points.status[0] == Status.OK and not points.degenerate[0]:
                return jax.tree.map(lambda leaf: leaf[0], points)
        program = self._family.at(self._first)
        start = search(program, self._guess)
        raise_on_failure(start.status, lambda code: f"At the first parameter: {code.message}")
        return newton(program, start.z)


def _spread(table: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """Each parameter's range, and members at growing distances from the first."""
    xp = array_module(table)
    table = xp.asarray(table)
    finite = xp.where(xp.isfinite(table), table, table[:1])
    widths = xp.ptp(finite, axis=0)
    widths = xp.where(widths > 0, widths, 1)
    by_distance = xp.argsort((((finite - table[:1]) / widths[None]) ** 2).sum(axis=1))
    places = np.linspace(0, len(table) - 1, np.prod(shape)).astype(int).reshape(shape)
    return widths, finite[by_distance[places]]


@Stage
def _first_reference(spectrum: Spectrum) -> Array:
    matrix = real_matrix(spectrum)
    return jnp.where(spectrum.status == Status.OK, matrix, np.eye(len(matrix)))
