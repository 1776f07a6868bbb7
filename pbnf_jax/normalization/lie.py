"""The Lie series exp(L) f, L = {·, χ}, with the generator χ chosen degree by degree.

This is Hori's scheme: one generator χ = χ₁ + χ₂ + ..., where χ_s has degree s + 2. Horner's rule

    exp(L) f = u₁,    u_j = f + L u_{j+1} / j

is expanded in steps s, the degree above the leading term f₀:

    u_j[s] = f[s] + ({f₀, χ_s} + Σ_{0<i<s} {u_{j+1}[i], χ_{s-i}}) / j.

Stage j is needed only to step S + 1 - j, so the deeper stages work on smaller grids.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.polynomial.forms import Forms, SweptForms, bracket, forms
from pbnf_jax.polynomial.lines import take
from pbnf_jax.polynomial.monomials import count

# From the step s and the terms of u₁[s] that are free of χ_s, to (χ_s, {f₀, χ_s}).
Choice = Callable[[Array, Array], tuple[Array, Array]]

# A new, smaller grid costs compile time, so it must save this share of the points...
_SHRINK = 0.6
# ... and this many points over all of its brackets.
_WORTHWHILE = 60_000


class _Group(NamedTuple):
    """Consecutive stages that share a grid. Stage 0 stands for the generator."""

    order: int
    stages: range


def lie_series(
    space: Forms, source: Array, degree: int, structure: Array, choose: Choice
) -> tuple[Array, Array]:
    """The generator and exp(L) f, as monomial coefficients with axes (step, monomial).

    Args:
        space: forms of the generator's highest degree, S + 2.
        source: f[1], ..., f[S], in the same form as the results.
        degree: that of f₀.
        structure: the brackets {x_k, y_k}.
        choose: gives each χ_s.
    """
    last, size = source.shape
    if not last:
        return source, source
    groups = _groups(space.n, space.order)
    depth = np.arange(1, max(last, 2))[:, None]

    def step(carry: Any, inputs: tuple[Array, Array]) -> tuple[Any, tuple[Array, Array]]:
        # Row 0 of `previous` is χ_{s-1}, and row j is u_{j+1}[s-1].
        (previous, tables), (s, term) = carry, inputs
        tables = [
            _record_gradients(space, group, table, previous, s, degree)
            for group, table in zip(groups, tables, strict=True)
        ]
        sums = [
            _sum_brackets(space, group, table, tables[0], s, degree, structure)
            for group, table in zip(groups, tables, strict=True)
        ]
        brackets = jnp.concatenate([*sums, jnp.zeros((1, size), complex)])
        partial = term + space.to_monomials(brackets[0])
        generator, kick = choose(s, partial)
        stack = jnp.stack([generator, kick, term])
        chi, lead, own = jax.lax.cond(s < last, space.from_monomials, lambda stack: stack, stack)
        deeper = own[None] + (lead[None] + brackets[1:]) * (1 / (depth + 1))
        return (jnp.concatenate([chi[None], deeper]), tables), (generator, partial + kick)

    tables = [jnp.zeros(shape, complex) for shape in _table_shapes(space.n, space.order)]
    start = jnp.zeros((len(depth) + 1, size), complex), tables
    return jax.lax.scan(step, start, (jnp.arange(1, last + 1), source))[1]


def table_bytes(n: int, order: int) -> int:
    """The memory that `lie_series` holds gradients in."""
    return 16 * sum(a * b * c * d for a, b, c, d in _table_shapes(n, order))


def _groups(n: int, order: int) -> list[_Group]:
    stages = max(order - 2, 2)
    firsts = [0]
    for stage in range(2, stages):
        current, smaller = (count(n, order + 1 - max(j, 1)) for j in (firsts[-1], stage))
        saved = (current - smaller) * (stages - stage) ** 2 // 2
        if smaller < _SHRINK * current and saved > _WORTHWHILE:
            firsts.append(stage)
    ends = [*firsts[1:], stages]
    return [_Group(order + 1 - max(a, 1), range(a, b)) for a, b in zip(firsts, ends, strict=True)]


def _table_shapes(n: int, order: int) -> list[tuple[int, int, int, int]]:
    """Each group's table of gradients has the axes (stage, step, variable, point)."""
    return [(len(g.stages), max(g.order - 3, 1), n, count(n, g.order)) for g in _groups(n, order)]


def _needed(space: Forms, stage: Array, s: Array) -> Array:
    return (s > 1) & (s <= space.order - 1 - jnp.maximum(stage, 1))


def _record_gradients(
    space: Forms, group: _Group, table: Array, previous: Array, s: Array, degree: int
) -> Array:
    """Add the gradients of step s - 1 to a group's table."""
    local = forms(space.n, group.order, isinstance(space, SweptForms))

    def record(table: Array, stage: Array) -> tuple[Array, None]:
        form = previous[stage, : len(local.points)]
        gradient = jax.lax.cond(
            _needed(space, stage, s),
            lambda: local.gradient(form, jnp.where(stage == 0, 2, degree) + s - 1),
            lambda: jnp.zeros(table.shape[2:], complex),
        )
        place = stage - group.stages.start, jnp.maximum(s - 2, 0), 0, 0
        return jax.lax.dynamic_update_slice(table, gradient[None, None], place), None

    return jax.lax.scan(record, table, jnp.array(group.stages))[0]


def _sum_brackets(
    space: Forms, group: _Group, table: Array, top: Array, s: Array, degree: int, structure: Array
) -> Array:
    """The forms Σ_i {u_{j+1}[i], χ_{s-i}} for the group's stages j ≥ 1."""
    local = forms(space.n, group.order, isinstance(space, SweptForms))
    size = len(local.points)

    def total(stage: Array) -> Array:
        values = _convolve(table, top, structure, stage - group.stages.start, s)
        return local.from_values(values, degree + s)

    def form(stage: Array) -> Array:
        return jax.lax.cond(
            _needed(space, stage, s), lambda: total(stage), lambda: jnp.zeros(size, complex)
        )

    sums = jax.lax.map(form, np.array([stage for stage in group.stages if stage]))
    return jnp.pad(sums, ((0, 0), (0, len(space.points) - size)))


@jax.custom_jvp
def _convolve(table: Array, top: Array, structure: Array, row: Array, s: Array) -> Array:
    """The values of Σ_{0<i<s} {table[row][i], top[0][s - i]}, with steps counted from 1."""
    return jax.lax.fori_loop(
        1,
        s,
        lambda i, total: total + _bracket(table[row, i - 1], top[0, s - i - 1], structure),
        jnp.zeros(table.shape[-1], complex),
    )


@_convolve.defjvp
def _convolve_in_full(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Reverse mode cannot follow a loop of traced length, so all steps are summed under a mask."""
    *arrays, row, s = primals
    steps = np.arange(1, arrays[0].shape[1] + 1)

    def masked(table: Array, top: Array, structure: Array) -> Array:
        partners = take(top[0], jnp.maximum(s - steps - 1, 0))
        terms = jax.vmap(_bracket, (0, 0, None))(table[row], partners, structure)
        return jnp.where((steps < s)[:, None], terms, 0).sum(axis=0)

    return jax.jvp(masked, arrays, list(tangents[:3]))


def _bracket(first: Array, second: Array, structure: Array) -> Array:
    return bracket(first, second[:, : first.shape[1]], structure)
