"""A program on tape: its scalars, its routines, and their form as arguments of a stage."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import array_module
from pbnf_jax.compilation.stage import AS_DATA
from pbnf_jax.recording.program import Program
from pbnf_jax.tape.assemble import Routine, series_routine, tangents_routine, values_routine
from pbnf_jax.tape.flatten import MOST_NODES, flatten
from pbnf_jax.tape.scalars import Scalars, Unsuited

_MOST_FREE = 128  # numbers besides x that may carry derivatives: each is an output of the gradient
# Tables are padded to these lengths, or the next power of two, so that most functions share code.
_NUMBERS, _SLOTS = 1024, 2048
_REGISTERS = 1, 256, 32  # for values, tangents and series, whose registers are far the largest


@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """An array of nodes. The inputs are x, the other free numbers, and then the fixed ones.

    Attributes:
        variables: the length of x.
        parameters: how many of the following inputs are a family's parameter.
        free: how many inputs may carry derivatives, x among them.
    """

    scalars: Scalars
    outputs: np.ndarray
    variables: int
    parameters: int
    free: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.outputs.shape

    @functools.cached_property
    def values(self) -> Routine:
        return values_routine(self.scalars, self.outputs.ravel().tolist())

    @functools.cached_property
    def tangents(self) -> Routine:
        """For the outputs and then their gradients in x, differentiated in x and the parameter."""
        gradient = self._differentiated(self.variables)
        outputs = [*self.outputs.ravel().tolist(), *gradient.outputs.ravel().tolist()]
        return tangents_routine(gradient.scalars, outputs, self.variables + self.parameters)

    @functools.cached_property
    def series(self) -> Routine:
        return series_routine(self.scalars, self.outputs.ravel().tolist(), self.variables)

    @functools.cached_property
    def gradient(self) -> "Function":
        """The derivatives in all free inputs, along one more axis."""
        return self._differentiated(self.free)

    @functools.cached_property
    def padded(self) -> tuple[Any, ...]:
        """The routines of a `Tape`. Without variables there are only values."""
        routines = [self.values, None, None]
        if self.variables:
            routines[1:] = None if self.shape else self.tangents, self.series
        with jax.core.eval_context():
            return jax.device_put(tuple(map(_padded, routines, _REGISTERS)))

    def _differentiated(self, count: int) -> "Function":
        scalars = self.scalars.copy()
        rows = scalars.gradients(self.outputs.ravel().tolist(), scalars.inputs[:count])
        outputs = np.array(rows, int).reshape(*self.shape, count)
        return dataclasses.replace(self, scalars=scalars, outputs=outputs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Tape:
    """A `Program` as arrays alone. A stage that takes it is the same for every function."""

    values: Routine
    tangents: Routine
    series: Routine
    arrays: tuple[Any, ...]  # a family's parameter, or nothing
    fixed: Any
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    variables: int = dataclasses.field(metadata={"static": True})
    parameters: int = dataclasses.field(metadata={"static": True})


def on_tape(program: Program | Tape) -> Function | Tape | None:
    """What the machine can run, or None if the function is left to the interpreter."""
    if isinstance(program, Tape):
        return program
    return None if program.roles is None else _function(program.structure, program.roles)


def inputs(program: Program | Tape, x: Array) -> tuple[Array, Array]:
    """The free inputs and the fixed ones."""
    if isinstance(program, Tape):
        free, fixed = list(program.arrays), program.fixed
    else:
        free, fixed = _numbers(program)
    return jnp.concatenate([jnp.ravel(each) for each in (x, *free)]), fixed


def _numbers(program: Program) -> tuple[list[Any], Any]:
    assert program.roles is not None
    free = [program.arrays[k] for k in program.roles.free]
    fixed = [array for k, array in enumerate(program.arrays) if k not in program.roles.free]
    xp = array_module(program.scalars, fixed)
    return free, xp.concatenate([program.scalars, *map(xp.ravel, fixed)])


@functools.lru_cache(maxsize=64)
def _function(structure: Any, roles: Any) -> Function | None:
    graph, (point, *types) = structure.graph, roles.types
    sizes = [math.prod(each.shape) for each in types]
    first_array = len(types) - roles.arrays
    free = [first_array + k for k in roles.free]
    movable = sum(sizes[k] for k in free)
    if (
        any(each.dtype != np.float64 for each in types)
        or sum(sizes) > MOST_NODES
        or movable > _MOST_FREE
    ):
        return None
    n = math.prod(point.shape)
    scalars = Scalars(n, n + sum(sizes))
    nodes, operands = np.array(scalars.inputs, int), dict[int, np.ndarray]()
    start = n
    for k in (*free, *(k for k in range(len(types)) if k not in free)):
        operands[k], start = nodes[start : start + sizes[k]], start + sizes[k]
    # The nodes of the literals 0 and 1 have those very numbers.
    patterns = np.split(np.frombuffer(roles.pattern, np.int8), np.cumsum(sizes)[:-1])
    arrays = [
        np.where(patterns[k] < 0, operands[k], patterns[k]).reshape(each.shape)
        for k, each in enumerate(types)
    ]
    try:
        (outputs,) = flatten(scalars, graph, [nodes[:n].reshape(point.shape), *arrays])
    except Unsuited:
        return None
    return Function(scalars, outputs, n, sizes[first_array] if roles.is_family else 0, n + movable)


def _capacity(length: int, least: int) -> int:
    return max(least, 1 << (length - 1).bit_length())


def _padded(routine: Routine | None, registers: int) -> Routine | None:
    if routine is None:
        return None

    def pad(table: np.ndarray, length: int) -> np.ndarray:
        return np.pad(table, [(0, length - len(table))] + [(0, 0)] * (table.ndim - 1))

    slots = _capacity(max(len(routine.literals), len(routine.instructions)), _SLOTS)
    return routine._replace(
        literals=pad(routine.literals, slots),
        operations=pad(routine.operations, slots),
        instructions=pad(routine.instructions, slots),
        registers=pad(routine.registers, _capacity(len(routine.registers), registers)),
    )


@functools.lru_cache(maxsize=4)  # A continuation passes one program thousands of times.
def _as_data(program: Program) -> Program | Tape:
    function = on_tape(program)
    if not isinstance(function, Function):
        return program.as_written()
    free, fixed = _numbers(program)
    fixed = np.pad(fixed, (0, _capacity(len(fixed), _NUMBERS) - len(fixed)))
    values, tangents, series = function.padded
    sizes = function.shape, function.variables, function.parameters
    return Tape(values, tangents, series, tuple(free), fixed, *sizes)


AS_DATA[Program] = _as_data
