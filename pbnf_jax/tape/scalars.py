"""Expressions in scalars, and their derivatives.

A node is a number that indexes a list of ``(operation, a, b, c)``, whose operands are earlier
nodes. Equal nodes are shared, and arithmetic on literals is done at once.
"""

import copy
import enum
import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any


class Unsuited(Exception):
    """The function cannot go on a tape."""


class Op(enum.IntEnum):
    """The operations. A truth value is 0 or 1, and those from `EXP` on are dear."""

    ADD, SUB, MUL, DIV, SQRT, ABS, MAX, LT, LE, EQ = range(10)
    SELECT = 10  # b if c else a
    EXP, EXPM1, SIN, COS, POW = range(11, 16)  # the exponent of POW has no derivative
    LOG, LOG1P, ATAN, ASIN = range(16, 20)  # integrals of da / b
    INPUT, LITERAL, STOP = range(20, 23)  # STOP is a without its derivative


ZERO, ONE = 0, 1
_FOLDED: dict[Op, Callable[[float, float], Any]] = {
    Op.ADD: operator.add,
    Op.SUB: operator.sub,
    Op.MUL: operator.mul,
    Op.LT: operator.lt,
    Op.LE: operator.le,
    Op.EQ: operator.eq,
    Op.ABS: lambda a, _: abs(a),
    Op.MAX: lambda a, b: a + b if math.isnan(a + b) and a != -b else max(a, b),
}
_CONSTANT = {Op.LT, Op.LE, Op.EQ, Op.INPUT, Op.LITERAL, Op.STOP}
_INTEGRALS = {Op.LOG, Op.LOG1P, Op.ATAN, Op.ASIN}


class Scalars:
    """A growing list of nodes.

    Attributes:
        inputs: the nodes of the inputs.
        literals: the value of each node that has a fixed one.
        varies: for each node, whether it has a derivative in the first ``variables`` inputs.
    """

    def __init__(self, variables: int, inputs: int) -> None:
        self.nodes: list[tuple[Op, int, int, int]] = []
        self.literals: dict[int, float] = {}
        self.varies: list[bool] = []
        self._known: dict[Any, int] = {}
        self.literal(0.0), self.literal(1.0)
        self.inputs = [self._new(Op.INPUT, varies=k < variables) for k in range(inputs)]

    def copy(self) -> "Scalars":
        """An equal list, which can grow without changing this one."""
        other = copy.copy(self)
        vars(other).update({name: part.copy() for name, part in vars(self).items()})
        return other

    def literal(self, value: float) -> int:
        key = float(value).hex()
        if key not in self._known:
            self._known[key] = self._new(Op.LITERAL)
            self.literals[self._known[key]] = float(value)
        return self._known[key]

    def apply(self, op: Op, a: int, b: int = ZERO, c: int = ZERO) -> int:
        """The node of one operation, just as it is."""
        literals, key = self.literals, (op, a, b, c)
        if a in literals and b in literals and op in _FOLDED:
            return self.literal(_FOLDED[op](literals[a], literals[b]))
        if (node := self._known.get(key)) is None:
            varies = op not in _CONSTANT and (self.varies[a] or self.varies[b])
            node = self._known[key] = self._new(op, a, b, c, varies)
        return node

    def _new(
        self, op: Op, a: int = ZERO, b: int = ZERO, c: int = ZERO, varies: bool = False
    ) -> int:
        self.nodes.append((op, a, b, c))
        self.varies.append(varies)
        return len(self.nodes) - 1

    def add(self, a: int, b: int) -> int:
        return a + b if ZERO in (a, b) else self.apply(Op.ADD, min(a, b), max(a, b))

    def sub(self, a: int, b: int) -> int:
        return a if b == ZERO else ZERO if a == b else self.apply(Op.SUB, a, b)

    def mul(self, a: int, b: int) -> int:
        """A literal zero stands for an absent term, so its product is zero even with a NaN."""
        return a * b if min(a, b) <= ONE else self.apply(Op.MUL, min(a, b), max(a, b))

    def div(self, a: int, b: int) -> int:
        return a if b == ONE else self.apply(Op.DIV, a, b)

    def times(self, factor: float, a: int) -> int:
        return self.mul(self.literal(factor), a)

    def select(self, condition: int, if_true: int, if_false: int) -> int:
        if condition in self.literals or if_true == if_false:
            return if_true if self.literals.get(condition) else if_false
        return self.apply(Op.SELECT, if_false, if_true, condition)

    def stop(self, a: int) -> int:
        return a if self.nodes[a][0] in (Op.LITERAL, Op.STOP) else self.apply(Op.STOP, a)

    def total(self, terms: Iterable[int]) -> int:
        """The sum, taken in pairs to keep its rounding small."""
        terms = [term for term in terms if term != ZERO]
        while len(terms) > 2:
            terms = [*map(self.add, terms[::2], terms[1::2]), *terms[len(terms) // 2 * 2 :]]
        return functools.reduce(self.add, terms, ZERO)

    def operands(self, node: int) -> tuple[int, ...]:
        """Those through which a node has a derivative."""
        op, a, b, _ = self.nodes[node]
        return () if op in _CONSTANT else (a,) if op >= Op.EXP else (a, b)

    def slopes(self, node: int) -> tuple[int, ...]:
        """The partial derivatives of a node in its `operands`."""
        op, a, b, c = self.nodes[node]
        match op:
            case Op.ADD | Op.SUB:
                return ONE, ONE if op == Op.ADD else self.literal(-1)
            case Op.MUL:
                return b, a
            case Op.DIV:
                return self.div(ONE, b), self.times(-1, self.div(node, b))
            case Op.SQRT:
                return self.div(self.literal(0.5), node), ZERO
            case Op.ABS:
                return self.select(self.apply(Op.LT, a, ZERO), self.literal(-1), ONE), ZERO
            case Op.MAX:
                ahead = self.add(self.apply(Op.LT, a, b), self.apply(Op.LE, a, b))
                return self.sub(ONE, self.times(0.5, ahead)), self.times(0.5, ahead)
            case Op.SELECT:
                return self.sub(ONE, c), c
            case Op.EXP | Op.EXPM1:
                return (self.apply(Op.EXP, a),)
            case Op.SIN:
                return (self.apply(Op.COS, a),)
            case Op.COS:
                return (self.times(-1, self.apply(Op.SIN, a)),)
            case Op.POW:
                return (self.mul(b, self.apply(Op.POW, a, self.sub(b, ONE))),)
        return (self.div(ONE, b),) if op in _INTEGRALS else ()

    def needed(self, outputs: Iterable[int], operands: Callable[[int], Sequence[int]]) -> list[int]:
        """The nodes that lead to the outputs, depth first, so that few are in use at a time."""
        order, seen, stack = [], set(), [(node, False) for node in outputs][::-1]
        while stack:
            node, ready = stack.pop()
            if ready:
                order.append(node)
            elif node not in seen:
                seen.add(node)
                stack.append((node, True))
                stack += [(each, False) for each in operands(node)[::-1] if each not in seen]
        return order

    def moved_by(self, inputs: Iterable[int]) -> set[int]:
        """These inputs, and the nodes that have a derivative in them."""
        moved = set(inputs)
        for node in range(len(self.nodes)):
            if not moved.isdisjoint(self.operands(node)):
                moved.add(node)
        return moved

    def gradients(self, outputs: Iterable[int], inputs: Sequence[int]) -> list[list[int]]:
        """The derivative of each output in each input, by reverse mode."""
        moved, rows = self.moved_by(inputs), []
        for output in outputs:
            bars = {output: ONE}
            path = self.needed([output], lambda i: [a for a in self.operands(i) if a in moved])
            for node in reversed(path):
                bar, (op, _, _, c) = bars.get(node, ZERO), self.nodes[node]
                for k, (operand, slope) in enumerate(
                    zip(self.operands(node), self.slopes(node), strict=True)
                ):
                    if operand in moved:
                        part = (
                            self.select(c, *(ZERO, bar)[:: 1 - 2 * k])
                            if op == Op.SELECT
                            else self.mul(bar, slope)
                        )
                        bars[operand] = self.add(bars.get(operand, ZERO), part)
            rows.append([bars.get(each, ZERO) for each in inputs])
        return rows
