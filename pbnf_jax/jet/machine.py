"""The loops that run a routine. What is compiled depends on its tables' sizes and nothing else.

XLA compiles a loop whole only if one pass touches less than a kilobyte. The loops over scalars
are kept that small, since run step by step they take seven times as long.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.jet.kernels import first_order, reaches_zero, recurrence, times
from pbnf_jax.jet.rounding import ROUNDING
from pbnf_jax.jet.values import nan_where, padded
from pbnf_jax.polynomial.tables import take
from pbnf_jax.tape.assemble import Kind, Routine
from pbnf_jax.tape.scalars import Op

_INSIDE = {"allow_negative_indices": False}


def _in_turn(f: Callable[..., Array]) -> Callable[..., Array]:
    """Under vmap, a CPU takes the members one by one: each loop then stays within its cache."""
    call = jax.custom_batching.custom_vmap(f)

    @call.def_vmap
    def rule(_: int, batched: list[Any], *args: Any) -> tuple[Array, bool]:
        leaves, tree = jax.tree.flatten(args)
        moving = {k: leaves[k] for k, moves in enumerate(jax.tree.leaves(batched)) if moves}

        def member(g: Callable[..., Array], own: dict[int, Array]) -> Array:
            return g(*jax.tree.unflatten(tree, [own.get(k, x) for k, x in enumerate(leaves)]))

        if jax.default_backend() == "cpu":
            return lax.map(functools.partial(member, call), moving), True
        return jax.vmap(functools.partial(member, f))(moving), True

    return call


def _row(table: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(jnp.asarray(table), index, keepdims=False, **_INSIDE)


def _put(table: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, row, index, 0, **_INSIDE)


@_in_turn
def values(routine: Routine, inputs: Array) -> Array:
    """The value of every slot. The inputs may be padded."""
    counts, literals = routine.counts, routine.literals
    inputs = lax.pad(inputs, 0.0, [(0, len(literals) - len(inputs), 0)])
    slots = jnp.where(np.arange(len(literals)) < counts[0], inputs, literals)

    def cheap(op: Array, a: Array, b: Array, c: Array) -> Array:
        truths = (lax.convert_element_type(x, float) for x in (a < b, a <= b, a == b))
        results = a + b, a - b, a * b, a / b, lax.sqrt(a), lax.abs(a), lax.max(a, b), *truths
        return lax.select_n(op, *results, lax.select(c != 0, b, a))

    def dear(op: Array, a: Array, b: Array, c: Array) -> Array:
        results = lax.exp(a), lax.expm1(a), lax.sin(a), lax.cos(a), lax.pow(a, b)
        angle = lax.atan2(a, lax.select(op == Op.ATAN, jnp.ones_like(b), b))
        return lax.select_n(
            op - np.uint32(Op.EXP), *results, lax.log(a), lax.log1p(a), angle, angle
        )

    def compute(slot: Array, slots: Array) -> Array:
        op, *operands = _row(routine.operations, slot)
        result = lax.cond(op >= Op.EXP, dear, cheap, op, *(_row(slots, i) for i in operands))
        return _put(slots, slot, result)

    return lax.fori_loop(counts[1], counts[2], compute, slots)


def outputs(routine: Routine, slots: Array) -> tuple[Array, Array]:
    """The values of the outputs, and bounds on their rounding."""
    return take(slots, routine.results[:, 0]), ROUNDING * take(slots, routine.results[:, 1])


@_in_turn
def tangents(routine: Routine, slots: Array, seeds: Array) -> Array:
    """The first derivatives with axes (output, direction), from those of the variables."""
    registers = jnp.pad(seeds, ((1, len(routine.registers) - len(seeds) - 1), (0, 0)))

    def execute(k: Array, registers: Array) -> Array:
        kind, _, result, a, b, first, second = _row(routine.instructions, k)[:7]
        parts = (
            _scaled(_row(slots, c), _row(registers, x), kind == Kind.LINEAR)
            for c, x in ((first, a), (second, b))
        )
        return _put(registers, result, lax.add(*parts))

    registers = lax.fori_loop(np.uint32(0), routine.counts[3], execute, registers)
    return _results(routine, slots, registers)


def _scaled(factor: Array, terms: Array, drops_nan: Any = True) -> Array:
    return jnp.where(drops_nan & (factor == 0), 0, factor * terms)


def _results(routine: Routine, slots: Array, registers: Array) -> Array:
    factors = take(slots, routine.results[:, 3]).reshape(-1, *[1] * (registers.ndim - 1))
    return factors * take(registers, routine.results[:, 2])


@_in_turn
def terms(routine: Routine, slots: Array, planes: Array, margin: Array) -> Array:
    """The terms of each output along directions, with axes (output, degree, plane, direction).

    Args:
        routine: from `series_routine`.
        slots: its values.
        planes: the directions, with axes (variable, plane, direction).
        margin: as in `Jet`. Its length is the order.
    """
    order = len(margin)

    def linear(a: Array, b: Array, c: Array, degree: Array) -> Array:
        return _scaled(c[0], a) + _scaled(c[1], b)

    def product(a: Array, b: Array, c: Array, degree: Array) -> Array:
        return c[0] * a + c[1] * b + c[2] * _convolution(a, b, degree)

    def recur(a: Array, b: Array, c: Array, degree: Array) -> Array:
        b, base = c[4] * b, c[5]
        rounding = jnp.where(c[6] < np.inf, ROUNDING * c[6], 0)
        singular = reaches_zero(base, b, margin, rounding) & (c[2] != 0)
        # If a polynomial of low degree has no terms, it is a constant, whose root may be of zero.
        ratio = nan_where(singular, b * (1 / jnp.where((base == 0) & (degree < order), 1, base)))
        return first_order(c[0] * a + c[1] * ratio, ratio, lambda share: c[2] + c[3] * share, order)

    def rotate(a: Array, b: Array, c: Array, degree: Array) -> Array:
        angle, signs = (c[3] * a)[None], np.array([1.0, -1.0]).reshape(2, 1, 1, 1)
        source = jnp.stack([c[4], -c[2]]).reshape(2, 1, 1, 1) * angle
        return recurrence(source, angle, lambda a, share, y: signs * share * times(a, y[::-1]))[0]

    def on_registers(kernel: Callable[..., Array]) -> Callable[..., Array]:
        def run(registers: Array, row: Array, c: Array) -> Array:
            return kernel(_row(registers, row[3]), _row(registers, row[4]), c, row[1])

        return run

    kernels = list(map(on_registers, (linear, product, recur, rotate)))

    def execute(k: Array, registers: Array) -> Array:
        row = _row(routine.instructions, k)
        result = lax.switch(row[0].astype(np.int32), kernels, registers, row, take(slots, row[5:]))
        return _put(registers, row[2], result)

    spare = len(routine.registers) - len(planes) - 1
    registers = jnp.pad(planes[:, None], ((1, spare), (0, order - 1), (0, 0), (0, 0)))
    return _results(
        routine, slots, lax.fori_loop(np.uint32(0), routine.counts[3], execute, registers)
    )


def _convolution(a: Array, b: Array, degree: Array) -> Array:
    """The terms of a product that come from terms of both. ``a`` has none above ``degree``."""
    order = len(a)
    if order <= 8:
        rows = [jnp.zeros_like(a[:1])] + [
            sum(times(a[j : j + 1], b[k - 1 - j : k - j]) for j in range(k))
            for k in range(1, order)
        ]
        return jnp.concatenate(rows)
    shifted, below = padded(b, 2 * order, order), np.arange(order, dtype=np.uint32)[:, None, None]

    def add(j: Array, y: Array) -> Array:
        product = times(
            lax.dynamic_slice_in_dim(a, j - 1, 1, **_INSIDE),
            lax.dynamic_slice_in_dim(shifted, order - j, order, **_INSIDE),
        )
        # A term that has overflowed must not spoil the lower ones, from which scales are chosen.
        return jnp.where(below < j, y, y + product)

    return lax.fori_loop(np.uint32(1), jnp.minimum(degree + 1, order), add, jnp.zeros_like(b))
