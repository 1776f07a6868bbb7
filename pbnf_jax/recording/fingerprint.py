"""Hashable keys that are equal only for graphs with the same values and derivatives.

A key holds nothing that can change. Whatever is not understood gets a key that equals no other,
which costs a compilation but is never stale.
"""

import dataclasses
import enum
import itertools
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from pbnf_jax.recording.graph import (
    Graph,
    Step,
    expansion,
    from_function,
    from_jaxpr,
    is_from_jax,
    is_jaxpr,
)
from pbnf_jax.recording.tangent import differentiable_operands, has_custom_rule, tangent_graph

# A rule may call another custom function, and so on without end.
_DEEPEST_RULE = 4
# A rule that sees which tangents are zero is traced for each subset of up to this many operands.
_MOST_OPERANDS = 3
_NUMBERS = (int, float, complex, np.generic)
_CONSTANTS = (types.NoneType, str, bytes, enum.Enum, np.dtype, type)
_FUNCTIONS = (types.FunctionType, types.BuiltinFunctionType, types.MethodType, np.ufunc)


def fingerprint(graph: Graph, enclosing: tuple[Hashable, ...] = ()) -> Hashable:
    """The key of a graph. ``enclosing`` are the custom functions whose rules it is part of."""
    number = {slot: k for k, slot in enumerate(graph.all_slots())}.get
    constants = tuple(_value(value, enclosing) for value in graph.constants.values())
    steps = tuple(
        (step_key(step, enclosing), tuple(map(number, step.inputs)), step.input_types)
        for step in graph.steps
    )
    outputs = tuple(map(number, graph.outputs)), graph.output_types
    return len(graph.inputs), constants, steps, outputs


def operation(step: Step, enclosing: tuple[Hashable, ...] = ()) -> Hashable:
    """The key of what a step computes, leaving aside any custom derivative that it has."""
    if not has_custom_rule(step):
        return step.name, step.primitive, _value(step.params, enclosing)
    if "call_jaxpr" in step.params:
        return step.name, _value(step.params["call_jaxpr"], enclosing)
    primal = from_function(expansion(step.params["_prim"]), step.input_types)
    return step.name, fingerprint(primal, enclosing)


def step_key(step: Step, enclosing: tuple[Hashable, ...] = ()) -> Hashable:
    """The key of what a step computes, and of its derivatives."""
    key = operation(step, enclosing)
    if not has_custom_rule(step):
        return key
    # A rule that calls its own function ends here. Another function may have the same values.
    function = key, _rule_source(step)
    if function in enclosing:
        return key, enclosing.index(function)
    subsets = _tangent_subsets(step)
    if len(enclosing) == _DEEPEST_RULE or subsets is None:
        return object()
    try:
        rules = [tangent_graph(step, varying) for varying in subsets]
    except Exception:  # A broken rule is reported if it is ever needed.
        return object()
    return key, step.kind, tuple(fingerprint(rule, (*enclosing, function)) for rule in rules)


def _rule_source(step: Step) -> str | None:
    """The name and line of a custom rule, where JAX has kept them."""
    rule = step.params.get("jvp_jaxpr_fun") or step.params.get("bwd")
    return rule and rule.debug_info.func_src_info


def _tangent_subsets(step: Step) -> list[tuple[int, ...]] | None:
    """The sets of varying operands that a rule can tell apart, or None if there are too many."""
    operands = differentiable_operands(step)
    params = step.params["_prim"].params if "_prim" in step.params else step.params
    if not params.get("symbolic_zeros"):
        return [tuple(operands)]
    if len(operands) > _MOST_OPERANDS:
        return None
    return [s for k in range(len(operands)) for s in itertools.combinations(operands, k + 1)]


def _value(value: Any, enclosing: tuple[Hashable, ...]) -> Hashable:
    if isinstance(value, _CONSTANTS):
        return value
    if isinstance(value, _NUMBERS):  # 1, 1.0 and True are equal, and so are 0.0 and -0.0.
        return type(value).__name__, repr(value)
    if isinstance(value, tuple | list):
        return tuple(_value(item, enclosing) for item in value)
    if isinstance(value, dict):
        return tuple((name, _value(item, enclosing)) for name, item in value.items())
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    if is_jaxpr(value):
        return fingerprint(from_jaxpr(value), enclosing)
    if hasattr(value, "callback_func") and is_from_jax(value):
        # Compiled code calls this very object, and so sees any change in it.
        return _Identity(value.callback_func), value.in_tree
    if is_from_jax(value) and isinstance(value, Hashable) and not isinstance(value, jax.Array):
        return type(value), value
    return object()


@dataclasses.dataclass(frozen=True, eq=False)
class _Identity:
    """A callback, compared as an object even if its class defines equality."""

    function: Any

    def __hash__(self) -> int:
        return id(getattr(self.function, "__self__", self.function))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Identity):
            return False
        # A method is a new object each time that it is looked up.
        is_plain = isinstance(self.function, _FUNCTIONS)
        return self.function == other.function if is_plain else self.function is other.function
