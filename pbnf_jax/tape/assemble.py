"""From scalars to the tables that the machine runs.

A routine first computes values, one slot for each. Then it carries series through registers, by
instructions whose coefficients are among those values. A series is held as a value times a
register, so that adding or multiplying a constant costs no instruction.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pbnf_jax.tape.scalars import ONE, ZERO, Op, Scalars

_ANY_DEGREE = 2**20
_STEPS = 32  # a bound on rounding grows with every step, so it looks back only this many


class Kind(enum.IntEnum):
    """What an instruction adds to c₀ A + c₁ B, for the term y_k."""

    LINEAR = 0  # nothing; a zero coefficient also drops a NaN
    PRODUCT = 1  # c₂ Σ A_j B_(k−j)
    RECURRENCE = 2  # Σ (c₂ + c₃ j/k) B_j y_(k−j), where B has first been multiplied by c₄/c₅
    ROTATION = 3  # the rest of y = c₂ cos(c₃ A) + c₄ sin(c₃ A)


class Routine(NamedTuple):
    """Tables, which may be padded beyond what ``counts`` says is in use.

    Attributes:
        counts: the number of inputs, the first and the end slot of the computed values, and the
            number of instructions.
        literals: the value of each slot before the run.
        operations: for each slot, its `Op` and the slots of its three operands.
        instructions: rows (kind, degree of the operand that bounds the work, registers of the
            result, A and B, and the slots of c₀ to c₅ and of the size of c₅).
        results: for each output, the slots of its value and size, its register and their factor.
        registers: an empty array of that length. Register 0 is zero, and the variables follow.
    """

    counts: Any
    literals: Any
    operations: Any
    instructions: Any
    results: Any
    registers: Any


class _Series(NamedTuple):
    factor: int
    register: int  # Before they are shared out, each instruction has its own.
    degree: int


_NOTHING = _Series(ZERO, 0, 0)


class _Assembler:
    """Collects the instructions for a function of the first ``variables`` inputs."""

    def __init__(self, scalars: Scalars, variables: int) -> None:
        self.scalars, self.variables = scalars, variables
        self.series = {scalars.inputs[k]: _Series(ONE, k + 1, 1) for k in range(variables)}
        self.instructions: list[tuple[int, ...]] = []
        self.sizes: dict[int, int] = {}

    def emit(self, kind: Kind, a: _Series, b: _Series, degree: int, *coefficients: int) -> _Series:
        register = 1 + self.variables + len(self.instructions)
        bound = a.degree if kind == Kind.PRODUCT else b.degree
        row = kind, bound, register, a.register, b.register, *coefficients, *[ZERO] * 7
        self.instructions.append(row[:12])
        return _Series(ONE, register, min(degree, _ANY_DEGREE))

    def tangent(self, node: int, kind: Kind = Kind.PRODUCT) -> _Series:
        """The first-order change of a node. Unless it is `LINEAR`, zero times a NaN stays NaN."""
        s, (op, _, _, condition) = self.scalars, self.scalars.nodes[node]
        a, b = (self.series.get(x, _NOTHING) for x in (*s.operands(node), ZERO)[:2])
        degree = max(a.degree, b.degree)
        if op == Op.SELECT:
            factors = s.select(condition, ZERO, a.factor), s.select(condition, b.factor, ZERO)
            return self.emit(Kind.LINEAR, a, b, degree, *factors)
        first, second = map(s.mul, (*s.slopes(node), ZERO), (a.factor, b.factor))
        if first and second and a.register != b.register:
            return self.emit(kind, a, b, degree, first, second)
        return (a if first else b)._replace(factor=s.add(first, second))

    def terms(self, node: int) -> _Series:
        """The series of a node to any order."""
        s, (op, u, v, _) = self.scalars, self.scalars.nodes[node]
        a, b = self.series.get(u, _NOTHING), self.series.get(v, _NOTHING)
        minus = s.literal(-1)

        def recurrence(a: _Series, first: int, base: int, *weights: int) -> _Series:
            """``y = first a + w₀ r + Σ (w₁ + w₂ j/k) r_j y_(k−j)``, with r = b/base."""
            coefficients = s.mul(first, a.factor), *weights, b.factor, base, self.size(base)
            return self.emit(Kind.RECURRENCE, a, b, _ANY_DEGREE, *coefficients)

        if op == Op.MUL and a.degree and b.degree:
            (a, u), (b, v) = sorted([(a, u), (b, v)], key=lambda pair: pair[0].degree)
            factors = s.mul(v, a.factor), s.mul(u, b.factor), s.mul(a.factor, b.factor)
            return self.emit(Kind.PRODUCT, a, b, a.degree + b.degree, *factors)
        if op == Op.DIV and b.degree:
            return recurrence(a, s.div(ONE, v), v, s.mul(minus, node), minus, ZERO)
        if op in (Op.LOG, Op.LOG1P, Op.ATAN, Op.ASIN):
            return recurrence(a, s.div(ONE, v), v, ZERO, minus, ONE)
        if op in (Op.SIN, Op.COS):
            (slope,) = s.slopes(node)
            coefficients = s.mul(slope, a.factor), ZERO, node, a.factor, slope
            return self.emit(Kind.ROTATION, a, _NOTHING, _ANY_DEGREE, *coefficients)
        if op in (Op.EXP, Op.EXPM1):
            b = a
            return recurrence(_NOTHING, ZERO, ONE, s.apply(Op.EXP, u), ZERO, ONE)
        if op in (Op.SQRT, Op.POW):
            b, exponent = a, v if op == Op.POW else s.literal(0.5)
            return recurrence(_NOTHING, ZERO, u, s.mul(exponent, node), minus, s.add(exponent, ONE))
        return self.tangent(node, Kind.LINEAR)

    def size(self, node: int, steps: int = _STEPS) -> int:
        """The magnitude of a value as if nothing had cancelled on the way to it."""
        s, (op, u, *_) = self.scalars, self.scalars.nodes[node]
        if op == Op.STOP:
            return self.size(u, steps)
        if node not in self.sizes:
            # The result of a root, like an input, starts afresh.
            looks_back = steps and op not in (Op.SQRT, Op.POW, Op.ASIN, Op.SELECT)
            pairs = zip(s.operands(node), s.slopes(node), strict=True) if looks_back else ()
            parts = [s.mul(s.apply(Op.ABS, slope), self.size(x, steps - 1)) for x, slope in pairs]
            own = ZERO if parts and op <= Op.DIV else s.apply(Op.ABS, node)
            self.sizes[node] = s.total([own, *parts])
        return self.sizes[node]


def values_routine(scalars: Scalars, outputs: Sequence[int]) -> Routine:
    """A routine for the values alone."""
    return _routine(_Assembler(scalars, 0), outputs, [ZERO] * len(outputs))


def tangents_routine(scalars: Scalars, outputs: Sequence[int], variables: int) -> Routine:
    """A routine for first derivatives, whose instructions have only c₀ and c₁."""
    assembler = _Assembler(scalars.copy(), variables)
    _carry(assembler, outputs, assembler.tangent)
    return _routine(assembler, outputs, [ZERO] * len(outputs))


def series_routine(scalars: Scalars, outputs: Sequence[int], variables: int) -> Routine:
    """A routine for series of any order."""
    assembler = _Assembler(scalars.copy(), variables)
    _carry(assembler, outputs, assembler.terms)
    sizes = [assembler.size(outputs[0])] if len(outputs) == 1 else [ZERO] * len(outputs)
    return _routine(assembler, outputs, sizes)


def _carry(assembler: _Assembler, outputs: Sequence[int], rule: Callable[[int], _Series]) -> None:
    s, series = assembler.scalars, assembler.series
    moved = s.moved_by(series)

    def operands(node: int) -> list[int]:
        op, a, b, _ = s.nodes[node]
        return [
            x
            for x in ((a, b) if op >= Op.LOG and op < Op.INPUT else s.operands(node))
            if x in moved
        ]

    for node in s.needed((each for each in outputs if each in moved), operands):
        if node not in series:
            series[node] = rule(node)


def _routine(assembler: _Assembler, outputs: Sequence[int], sizes: Sequence[int]) -> Routine:
    s, series = assembler.scalars, [assembler.series.get(node, _NOTHING) for node in outputs]
    results = np.array(
        [
            (y, size, x.register, x.factor)
            for y, size, x in zip(outputs, sizes, series, strict=True)
        ],
        int,
    ).reshape(-1, 4)
    instructions = np.array(assembler.instructions, int).reshape(-1, 12)
    wanted = np.concatenate([instructions[:, 5:].ravel(), results[:, [0, 1, 3]].ravel(), [ZERO]])
    needed = sorted(s.needed(np.unique(wanted).tolist(), lambda node: s.nodes[node][1:]))
    literals = [node for node in needed if node in s.literals]
    computed = [node for node in needed if s.nodes[node][0] < Op.INPUT]

    layout, slots = [*s.inputs, *literals, *computed], np.zeros(len(s.nodes), int)
    slots[layout] = np.arange(len(layout))
    for node in needed:
        if s.nodes[node][0] == Op.STOP:
            slots[node] = slots[s.nodes[node][1]]
    operations = np.array([s.nodes[node] for node in layout], int)
    operations[:, 1:] = slots[operations[:, 1:]]
    instructions[:, 5:], results[:, [0, 1, 3]] = (
        slots[instructions[:, 5:]],
        slots[results[:, [0, 1, 3]]],
    )

    registers = _share_registers(instructions[:, 2:5], results[:, 2], 1 + assembler.variables)
    instructions[:, 2:5], results[:, 2] = registers[instructions[:, 2:5]], registers[results[:, 2]]
    counts = len(s.inputs), len(layout) - len(computed), len(layout), len(instructions)
    return Routine(
        np.array(counts, np.uint32),
        np.array([s.literals.get(node, 0.0) for node in layout]),
        operations.astype(np.uint32),
        np.pad(instructions, ((0, 1), (0, 0))).astype(np.uint32),  # Even an idle loop reads a row.
        results.astype(np.uint32),
        np.zeros((registers.max() + 1, 0)),
    )


def _share_registers(uses: np.ndarray, outputs: np.ndarray, given: int) -> np.ndarray:
    """The register of each series. One is free again after the last instruction that reads it."""
    last = {each: k for k, row in enumerate(uses.tolist()) for each in row}
    last |= dict.fromkeys([0, *outputs.tolist()], len(uses))
    registers, free, count = list(range(given)), list[int](), given
    for k, (_, *operands) in enumerate(uses.tolist()):
        free += [registers[each] for each in set(operands) if last[each] == k]
        registers.append(free.pop() if free else count)
        count += registers[-1] == count
    return np.array(registers)
