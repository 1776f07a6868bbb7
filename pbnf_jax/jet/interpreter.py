"""The interpreter that carries series through a graph, and its table of rules."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.checks.status import is_inexact
from pbnf_jax.jet.kernels import Doubt, reaches_zero, within
from pbnf_jax.jet.rounding import History, magnitude
from pbnf_jax.jet.values import (
    DEGREE,
    TERM_AXES,
    Choice,
    Series,
    is_active,
    nearby_of,
    padded,
    rows,
    spoil,
    value_of,
    wide,
)
from pbnf_jax.recording.graph import Graph, Step, Type, from_function
from pbnf_jax.recording.parameters import require_known_parameters

Rule = Callable[..., Any]

# rule(jet, step, *operands) -> results, by name of step. The one under None serves all others.
RULES: dict[str | None, Rule] = {}
# The same for steps whose only active operands are choices.
CHOICE_RULES: dict[str | None, Rule] = {}


def rule(*names: str | None, table: dict[str | None, Rule] = RULES) -> Callable[[Rule], Rule]:
    """Register ``f(jet, step, *operands) -> results`` for the steps of these names."""

    def register(f: Rule) -> Rule:
        table.update(dict.fromkeys(names, f))
        return f

    return register


def terms_rule(*names: str, elementwise: bool = True) -> Callable[[Rule], Rule]:
    """Register ``f(jet, step, value, *operands) -> terms`` for steps with one result."""

    def register(f: Rule) -> Rule:
        def apply(jet: Jet, step: Step, *operands: Any) -> list[Series]:
            (value,) = step(*map(value_of, operands))
            (nearby,) = step(*map(nearby_of, operands))
            if elementwise:
                originals, operands = operands, tuple(with_rank(x, value.ndim) for x in operands)
                for original, operand in zip(originals, operands, strict=True):
                    jet.history.record_copy(value_of(original), value_of(operand))
            terms = f(jet, step, value, *operands)
            return [
                Series(value, jnp.broadcast_to(terms, value.shape + terms.shape[DEGREE:]), nearby)
            ]

        rule(*names)(apply)
        return f

    return register


def with_rank(operand: Any, rank: int) -> Any:
    """An operand of an elementwise step, with as many axes as the result."""
    missing = range(rank - np.ndim(value_of(operand)))
    if not missing:
        return operand
    if is_active(operand):
        return type(operand)(*(lax.expand_dims(part, missing) for part in operand))
    return lax.expand_dims(operand, missing)


@dataclasses.dataclass(frozen=True)
class Jet:
    """The settings of one expansion.

    Attributes:
        order: the highest degree kept.
        planes: 1 for real directions and 2 for complex ones.
        directions: how many there are.
        margin: the powers, from 1 to order, of the distance in t within which a kink counts,
            with axes (degree, 1, direction or 1).
        depth: how many derivative rules are being integrated around this graph.
        in_forward_mode: whether the graph is the nested derivatives of a step with no rule.
        memo: what the steps of one graph share, such as the sine and cosine of one angle.
        graph: that graph.
        history: where the values came from, which tells how much rounding they carry.
    """

    order: int
    planes: int
    directions: int
    margin: Any
    depth: int = 0
    in_forward_mode: bool = False
    memo: dict[Any, Any] = dataclasses.field(default_factory=dict)
    graph: Graph | None = None
    history: History = dataclasses.field(default_factory=History)

    def enter(self, graph: Graph) -> "Jet":
        """The interpreter for the steps of a graph."""
        return dataclasses.replace(self, memo={}, graph=graph, history=self.history.nested())

    def run(self, graph: Graph, operands: Sequence[Any]) -> list[Any]:
        return graph.interpret(self.enter(graph).apply, operands)

    def call(self, f: Callable[..., Any], *operands: Any) -> Any:
        """Expand a JAX function with one result."""
        types = [Type(np.shape(value), value.dtype) for value in map(value_of, operands)]
        return self.run(from_function(lambda *xs: [f(*xs)], types), operands)[0]

    def apply(self, step: Step, operands: Sequence[Any]) -> list[Any]:
        results = self._by_rule(step, operands)
        self.history.record(step, list(map(value_of, operands)), value_of(results[0]))
        return results

    def _by_rule(self, step: Step, operands: Sequence[Any]) -> list[Any]:
        if not any(map(is_active, operands)) or step.name == "stop_gradient":
            return step(*map(value_of, operands))
        if step.name in RULES or step.name in CHOICE_RULES:
            require_known_parameters(step)
        if step.name in CHOICE_RULES and any(isinstance(x, Choice) for x in operands):
            return CHOICE_RULES[step.name](self, step, *operands)
        # By default, an unsure index or flag spoils every result.
        unsure = [x.where_unsure.any() for x in operands if isinstance(x, Choice)]
        if unsure:
            plain = [x.value if isinstance(x, Choice) else x for x in operands]
            results = self._by_rule(step, plain)
            return [spoil(self.activate(y), jnp.stack(unsure).any()) for y in results]
        return RULES.get(step.name, RULES[None])(self, step, *operands)

    def terms(self, operand: Any, degree: int) -> Array:
        """Exactly ``degree`` terms of a series or a constant."""
        if isinstance(operand, Series):
            return padded(operand.terms, degree)
        shape = (*np.shape(operand), degree, self.planes, self.directions)
        return lax.full(shape, 0, operand.dtype)

    def activate(self, operand: Any, degree: int | None = None) -> Any:
        """Any operand as a `Choice`, or as a `Series` of this degree."""
        if isinstance(operand, Choice) or (isinstance(operand, Series) and degree is None):
            return operand
        if not is_inexact(value_of(operand)):
            return Choice(operand, jnp.zeros(np.shape(operand), bool))
        return Series(value_of(operand), self.terms(operand, degree or 1), nearby_of(operand))

    def rounding(self, operand: Any) -> Array:
        """A bound on the rounding error of an operand's value."""
        return self.history.rounding(value_of(operand))

    def doubt(self, u: Series) -> Doubt:
        """What a kernel needs to tell whether u is zero."""
        rounding = self.history.rounding_of_zero(u.value)
        return self.margin, None if rounding is None else wide(rounding)

    def spread(self, u: Series) -> Array:
        """How far a value may be off, through rounding and within the margin."""
        return self.rounding(u) + within(rows(u.terms, 0, 1), self.margin).max(TERM_AXES)

    def reaches_zero(self, gap: Array, terms: Array, *between: Any) -> Array:
        """For each term, whether it can close the gap ``between`` operands within the margin."""
        rounding = sum(jnp.broadcast_to(self.rounding(x), gap.shape) for x in between)
        # Terms are NaN at a kink, such as that of a norm at zero, and may be of any size.
        unknown = jnp.isnan(terms) & wide(magnitude(gap) <= rounding)
        return unknown | reaches_zero(wide(gap), terms, self.margin, wide(rounding))
