"""The sums Σ_{0<i<s} {u_{j+1}[i], χ_{s-i}} of the Lie series, for every stage j at a step s.

They are taken on the values of gradients. Of S steps, stage j needs only S + 1 - j, so the deeper
stages work on smaller grids. Stage 0 stands for the generator.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.polynomial.forms import Forms, SweptForms, bracket, forms
from pbnf_jax.polynomial.monomials import count

# A new, smaller grid costs compile time, so it must save this share of the points...
_SHRINK = 0.6
# ... and this many points over all of its brackets.
_WORTHWHILE = 60_000


class _Group(NamedTuple):
    """Consecutive stages that share a grid, and so a table (stage, step, variable, point)."""

    order: int
    stages: range
    shape: tuple[int, int, int, int]


def table_bytes(n: int, order: int) -> int:
    """The memory that the tables of gradients take."""
    return 16 * sum(a * b * c * d for _, _, (a, b, c, d) in _groups(n, order))


class Brackets(NamedTuple):
    """The sums for a series in this space, whose leading term has this degree."""

    space: Forms
    degree: int

    def tables(self) -> list[Array]:
        """The memory of `gather`, empty."""
        return [jnp.zeros(group.shape, complex) for group in self._groups]

    def gather(
        self, structure: Array, tables: list[Array], previous: Array, s: Array
    ) -> tuple[list[Array], Array, None]:
        """Enter the gradients of the previous step in the tables, and sum over the past."""
        place = 0, s - 2, 0, 0
        tables = [
            jax.lax.dynamic_update_slice(table, self._gradients(g, previous, s)[:, None], place)
            for g, table in zip(self._groups, tables, strict=True)
        ]

        def total(table: Array, row: Array) -> Array:
            def add(i: Array, total: Array) -> Array:
                return total + _bracket(table[row, i - 1], tables[0][0, s - i - 1], structure)

            return jax.lax.fori_loop(1, s, add, jnp.zeros(table.shape[-1], complex))

        return tables, self._forms([functools.partial(total, table) for table in tables], s), None

    def sums(self) -> list[Array]:
        """The memory of `scatter`, empty: values with axes (stage, steps from now, point)."""
        return [jnp.zeros(np.delete(group.shape, 2), complex) for group in self._groups]

    def scatter(
        self, structure: Array, tables: list[Array], sums: list[Array], previous: Array, s: Array
    ) -> tuple[list[Array], Array, list[Array]]:
        """The change in `gather`, from the change in the previous step and the finished tables.

        It is added to all later sums at once. That is more arithmetic than summing over the past,
        but has neither a loop of traced length nor a table to copy, so its transpose is cheap.
        """
        changes = [self._gradients(group, previous, s) for group in self._groups]
        sums = [
            later
            + _bracket(change[:, None], tables[0][:1, : table.shape[1]], structure)
            + _bracket(table, changes[0][:1, None], structure)
            for later, change, table in zip(sums, changes, tables, strict=True)
        ]
        now = self._forms([later[:, 0].__getitem__ for later in sums], s)
        return [jnp.pad(later[:, 1:], ((0, 0), (0, 1), (0, 0))) for later in sums], now, changes

    def as_tables(self, gradients: list[Array]) -> list[Array]:
        """Arrange the gradients that `scatter` gave at every step."""
        return [
            each[: group.shape[1]].swapaxes(0, 1)
            for group, each in zip(self._groups, gradients, strict=True)
        ]

    @property
    def _groups(self) -> list[_Group]:
        return _groups(self.space.n, self.space.order)

    def _local(self, group: _Group) -> Forms:
        return forms(self.space.n, group.order, isinstance(self.space, SweptForms))

    def _gradients(self, group: _Group, previous: Array, s: Array) -> Array:
        local = self._local(group)

        def gradient(stage: Array) -> Array:
            degree = jnp.where(stage == 0, 2, self.degree) + s - 1
            return local.gradient(previous[stage, : len(local.points)], degree)

        return self._where_needed(gradient, np.array(group.stages), s, group.shape[2:])

    def _forms(self, values: list[Callable[[Array], Array]], s: Array) -> Array:
        """The forms of the stages from 1 on, given each group's values as a function of the row."""

        def of_group(group: _Group, values: Callable[[Array], Array]) -> Array:
            def form(stage: Array) -> Array:
                row = stage - group.stages.start
                return self._local(group).from_values(values(row), self.degree + s)

            stages, size = np.array([stage for stage in group.stages if stage]), group.shape[3]
            rows = self._where_needed(form, stages, s, (size,))
            return jnp.pad(rows, ((0, 0), (0, len(self.space.points) - size)))

        return jnp.concatenate(list(map(of_group, self._groups, values)))

    def _where_needed(
        self, f: Callable[[Any], Array], stages: np.ndarray, s: Array, shape: tuple[int, ...]
    ) -> Array:
        """``f`` of each stage that is still at work, and zeros for the others."""
        needed = s <= self.space.order - 1 - np.maximum(stages, 1)
        if not isinstance(self.space, SweptForms):
            # On a small grid, all stages share one product with a whole matrix.
            return jnp.where(needed.reshape(-1, *[1] * len(shape)), jax.vmap(f)(stages), 0)

        def one(inputs: Any) -> Array:
            return jax.lax.cond(inputs[0], f, lambda _: jnp.zeros(shape, complex), inputs[1])

        # Reverse mode would store the index tables once for each stage and step.
        return jax.lax.map(jax.checkpoint(one, prevent_cse=False), (needed, stages))


def _groups(n: int, order: int) -> list[_Group]:
    stages = order - 2
    firsts = [0]
    for stage in range(2, stages):
        current, smaller = (count(n, order + 1 - max(j, 1)) for j in (firsts[-1], stage))
        saved = (current - smaller) * (stages - stage) ** 2 // 2
        if smaller < _SHRINK * current and saved > _WORTHWHILE:
            firsts.append(stage)
    groups = []
    for first, end in zip(firsts, [*firsts[1:], stages], strict=True):
        top = order + 1 - max(first, 1)
        # A group that finishes early has a spare step, to take the zeros written after that.
        shape = end - first, min(top - 2, order - 3), n, count(n, top)
        groups.append(_Group(top, range(first, end), shape))
    return groups


def _bracket(first: Array, second: Array, structure: Array) -> Array:
    """For gradients with axes (..., variable, point), of which the second may have more points."""
    return bracket(first, second[..., : first.shape[-1]], structure)
