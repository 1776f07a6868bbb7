"""A function's value, Hessian and series: by the machine if it is on tape, else by the interpreter.

Nothing is differentiated through the machine. Its results are linear in the function, so their
changes are the same results for the function's gradient, times the changes of its inputs.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.jet import machine
from pbnf_jax.jet.kernels import times
from pbnf_jax.jet.series import Terms, as_planes, assemble, generic_offsets, interpret, reach_of
from pbnf_jax.jet.values import DEGREE, padded
from pbnf_jax.recording.program import Program
from pbnf_jax.tape.function import Function, Tape, inputs, on_tape


class Derivatives(NamedTuple):
    """Those of a scalar in x. ``force`` is the gradient's change over a step of the parameter."""

    value: Array
    gradient: Array
    hessian: Array
    force: Any = None


def value(program: Program | Tape, x: Array) -> Array:
    """The function at x."""
    if isinstance(program, Program):
        return program(x)
    slots = machine.values(program.values, jnp.concatenate(inputs(program, x)))
    return machine.outputs(program.values, slots)[0].reshape(program.shape)


def derivatives(program: Any, x: Array, step: Array | None = None) -> Derivatives:
    """The derivatives of a scalar at x. Only the member of a family takes a ``step``."""
    if (function := on_tape(program)) is None:
        return _by_jax(program, x, step)
    energy, gradient, rows = _with_rule(
        _second_order, _second_order_change, function, *inputs(program, x)
    )
    force = None if step is None else (rows[:, x.size :] * step[None]).sum(axis=1)
    # The two halves are summed in different orders.
    return Derivatives(energy, gradient, (rows[:, : x.size] + rows[:, : x.size].T) / 2, force)


def propagate(program: Any, x: Array, planes: Array, margin: Any, order: int) -> Terms:
    """The series along directions that are given `as_planes`."""
    if (function := on_tape(program)) is None:
        return interpret(program, x, planes, margin, order)
    reach = reach_of(x, planes, max(order, 1), margin)
    result = _with_rule(_terms, _terms_change, function, *inputs(program, x), planes, reach)
    return result._replace(terms=padded(result.terms, order))


@jax.jit(static_argnames="order")
def series(program: Any, x: Array, directions: Array, order: int, margin: Any = None) -> Array:
    """The Taylor coefficients in t of ``program(x + t d)``, with axes (degree, direction, ...).

    The point is real. The directions, with axes (direction, variable), may be complex. Where the
    program is not smooth at the point, or within ``margin`` of it in t, some coefficients are NaN.
    By default the margin is the rounding of the point.
    """
    return assemble(*propagate(program, x, as_planes(directions), margin, order)[:2])


def value_and_grad(program: Program, x: Array) -> tuple[Array, Array]:
    """The value and gradient of a scalar's graph, in the quickest way that can be trusted."""
    loops = program.graph.has_open_loop()
    if program.structure.misleads_jax:
        # The gradient is differentiated twice more, so a loop must run until those terms settle.
        directions = np.vstack([np.eye(x.size), generic_offsets(x.size)])
        terms = series(program, x, directions, 3 if loops else 1)
        return program(x), terms[1, :-1] * jnp.where(jnp.isnan(terms).any(), np.nan, 1)
    if loops:
        return jax.jacfwd(lambda x: (program(x),) * 2, has_aux=True)(x)[::-1]
    return jax.value_and_grad(program)(x)


def _by_jax(program: Program, x: Array, step: Array | None) -> Derivatives:
    def gradient(y: Array) -> tuple[Array, tuple[Array, Array]]:
        moved = program
        if step is not None:
            arrays = program.arrays[0] + y[-1] * step, *program.arrays[1:]
            moved = dataclasses.replace(program, arrays=arrays)
        energy, slope = value_and_grad(moved, y[: x.size])
        return slope, (energy, slope)

    rows, lowest = jax.jacfwd(gradient, has_aux=True)(jnp.pad(x, (0, int(step is not None))))
    return Derivatives(
        lowest[0], lowest[1], rows[:, : x.size], None if step is None else rows[:, -1]
    )


def _with_rule(compute: Any, change: Any, function: Function | Tape, *args: Any) -> Any:
    """``compute(function, free, fixed, ...)``, with a derivative from the gradient's results."""
    if isinstance(function, Tape):
        return compute(function, *args)

    def rule(primals: Any, tangents: Any) -> Any:
        slopes = _with_rule(compute, change, function.gradient, *primals)
        return _with_rule(compute, change, function, *primals), change(slopes, *tangents)

    differentiable = jax.custom_jvp(functools.partial(compute, function))
    differentiable.defjvp(rule)
    return differentiable(*args)


def _second_order(function: Any, free: Array, fixed: Array) -> tuple[Array, Array, Array]:
    routine, shape, n = function.tangents, function.shape, function.variables
    slots = machine.values(routine, jnp.concatenate([free, fixed]))
    count, width = int(np.prod(shape)), n + function.parameters
    energy, gradient = jnp.split(machine.outputs(routine, slots)[0], [count])
    rows = machine.tangents(routine, slots, np.eye(width))[count:]
    return energy.reshape(shape), gradient.reshape(*shape, n), rows.reshape(*shape, n, width)


def _second_order_change(slopes: Any, free: Array, fixed: Array) -> tuple[Array, ...]:
    return tuple(_along(part, -1 - k, free) for k, part in enumerate(slopes))


def _terms(function: Any, free: Array, fixed: Array, planes: Array, reach: Array) -> Terms:
    routine, shape = function.series, function.shape
    slots = machine.values(routine, jnp.concatenate([free, fixed]))
    values, rounding = (part.reshape(shape) for part in machine.outputs(routine, slots))
    terms = machine.terms(routine, slots, planes, reach)
    return Terms(values, terms.reshape(shape + terms.shape[DEGREE:]), rounding)


def _terms_change(slopes: Terms, free: Array, fixed: Array, planes: Array, reach: Array) -> Terms:
    """A change of direction d is a change t δd of the point, so it raises the degree by one."""
    n, axis = len(planes), slopes.value.ndim - 1
    values, terms = (jax.lax.slice_in_dim(part, 0, n, axis=axis) for part in slopes[:2])
    turn = planes.reshape(*[1] * axis, n, 1, *planes.shape[1:])
    turned = jnp.concatenate(
        [values[..., None, None, None] * turn, times(terms[..., :-1, :, :], turn)], DEGREE
    )
    change = _along(slopes.value, -1, free)
    return Terms(
        change, _along(slopes.terms, axis, free) + turned.sum(axis), jnp.zeros_like(change)
    )


def _along(slopes: Array, axis: int, change: Array) -> Array:
    return jnp.tensordot(change, slopes, (0, axis))
