"""Hashable keys that are equal only for graphs with the same values and derivatives."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from pbnf_jax.jet.graph import Graph, Step, expansion, from_function, from_jaxpr, is_jaxpr
from pbnf_jax.jet.tangent import has_custom_rule, tangent_graph

# A rule may call another custom function, and so on without end.
_DEEPEST_RULE = 4


def fingerprint(graph: Graph, enclosing: tuple[Hashable, ...] = ()) -> Hashable:
    """The key of a graph. ``enclosing`` are the custom functions whose rules it is part of."""
    # Slots are renumbered, because pruning leaves gaps that mean nothing.
    slots = (*graph.inputs, *graph.constants, *(i for step in graph.steps for i in step.outputs))
    number = {slot: k for k, slot in enumerate(slots)}.get
    constants = tuple(_value(value, enclosing) for value in graph.constants.values())
    steps = tuple(
        (_step(step, enclosing), tuple(map(number, step.inputs)), step.input_types)
        for step in graph.steps
    )
    outputs = tuple(map(number, graph.outputs)), graph.output_types
    return len(graph.inputs), constants, steps, outputs


def operation(step: Step, enclosing: tuple[Hashable, ...] = ()) -> Hashable:
    """The key of what a step computes, leaving aside any custom derivative that it has."""
    if not has_custom_rule(step):
        return step.name, _value(step.params, enclosing)
    if "call_jaxpr" in step.params:
        return step.name, _value(step.params["call_jaxpr"], enclosing)
    primal = from_function(expansion(step.params["_prim"]), step.input_types)
    return step.name, fingerprint(primal, enclosing)


def _step(step: Step, enclosing: tuple[Hashable, ...]) -> Hashable:
    key = operation(step, enclosing)
    if not has_custom_rule(step):
        return key
    if key in enclosing:
        return key, enclosing.index(key)
    if len(enclosing) == _DEEPEST_RULE:
        return object()  # Equal to nothing else: it costs a compilation, but is never stale.
    try:
        rule = tangent_graph(step)
    except Exception:  # A broken rule is reported if it is ever needed.
        return key, None
    return key, fingerprint(rule, (*enclosing, key))


def _value(value: Any, enclosing: tuple[Hashable, ...]) -> Hashable:
    if is_jaxpr(value):
        return fingerprint(from_jaxpr(value), enclosing)
    if isinstance(value, dict):
        return tuple((name, _value(item, enclosing)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(_value(item, enclosing) for item in value)
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    if isinstance(value, jax.Array) or not isinstance(value, Hashable):
        return object()
    return value
