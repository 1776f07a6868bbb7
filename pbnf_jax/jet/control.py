"""Rules for loops and branches, which follow the path taken at the point itself."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pbnf_jax.jet.graph import Graph, Step, from_jaxpr
from pbnf_jax.jet.rules import CHOICE_RULES, Jet, rule
from pbnf_jax.jet.values import Choice, is_active, spoil, value_of


def _active_outputs(graph: Graph, active: Sequence[bool]) -> list[bool]:
    reached = graph.reached_from(slot for slot, a in zip(graph.inputs, active, strict=True) if a)
    return [slot in reached for slot in graph.outputs]


def _active_carry(body: Graph, before: Sequence, carry: Sequence, after: Sequence) -> list[bool]:
    """Which parts of a loop's carry come to depend on x."""
    active = list(map(is_active, carry))
    while True:
        outputs = _active_outputs(body, [*map(is_active, before), *active, *map(is_active, after)])
        grown = [old or new for old, new in zip(active, outputs, strict=False)]
        if grown == active:
            return active
        active = grown


def _uniform(jet: Jet, values: Sequence[Any], active: Sequence[bool]) -> list[Any]:
    """The values in a form that does not change between iterations or branches."""
    return [jet.activate(x, jet.order) if a else x for x, a in zip(values, active, strict=True)]


@rule("scan")
@rule("scan", table=CHOICE_RULES)
def _scan(jet: Jet, step: Step, *operands: Any) -> list[Any]:
    body = from_jaxpr(step.params["jaxpr"])
    # Stacked inputs and outputs come last, and have one more axis than in the body.
    inner = step.params["jaxpr"].in_avals
    unstacked = sum(a.shape == b.shape for a, b in zip(inner, step.input_types, strict=True))
    carried = sum(a == b for a, b in zip(body.output_types, step.output_types, strict=True))
    fixed, carry = operands[: unstacked - carried], operands[unstacked - carried : unstacked]
    stacked = operands[unstacked:]
    active = _active_carry(body, fixed, carry, stacked)

    def advance(carry: list[Any], items: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        results = jet.run(body, [*fixed, *carry, *items])
        return _uniform(jet, results[:carried], active), results[carried:]

    options = {key: step.params[key] for key in ("length", "reverse")}
    last, outputs = lax.scan(advance, _uniform(jet, carry, active), stacked, **options)
    return [*last, *outputs]


@rule("while")
@rule("while", table=CHOICE_RULES)
def _while(jet: Jet, step: Step, *operands: Any) -> list[Any]:
    test, body = from_jaxpr(step.params["cond_jaxpr"]), from_jaxpr(step.params["body_jaxpr"])
    start = step.params["cond_nconsts"]
    stop = start + step.params["body_nconsts"]
    limits, fixed, carry = operands[:start], operands[start:stop], operands[stop:]
    active = _active_carry(body, fixed, carry, ())

    def decide(carry: list[Any], unsure: Array) -> tuple[list[Any], Array, Array]:
        (go,) = map(jet.activate, jet.run(test, [*limits, *carry]))
        return carry, go.value, unsure | go.where_unsure.any()

    def advance(state: tuple[list[Any], Array, Array]) -> tuple[list[Any], Array, Array]:
        carry, go, unsure = state
        moved = _uniform(jet, jet.run(body, [*fixed, *carry]), active)
        if go.ndim:  # A loop under vmap, whose members stop one by one.
            moved = [jet.call(_members, go, *pair) for pair in zip(moved, carry, strict=True)]
        return decide(moved, unsure)

    first = decide(_uniform(jet, carry, active), jnp.array(False))
    last, _, unsure = lax.while_loop(lambda state: state[1].any(), advance, first)
    return [spoil(jet.activate(x), unsure) for x in last]


def _members(go: Array, new: Array, old: Array) -> Array:
    return jnp.where(lax.expand_dims(go, range(go.ndim, new.ndim)), new, old)


@rule("cond")
@rule("cond", table=CHOICE_RULES)
def _cond(jet: Jet, step: Step, index: Any, *operands: Any) -> list[Any]:
    branches = list(map(from_jaxpr, step.params["branches"]))
    outputs = (_active_outputs(branch, list(map(is_active, operands))) for branch in branches)
    active = list(map(any, zip(*outputs, strict=True)))
    expansions = [lambda b=b: _uniform(jet, jet.run(b, operands), active) for b in branches]
    results = lax.switch(value_of(index), expansions)
    if isinstance(index, Choice):
        return [spoil(jet.activate(y), index.where_unsure) for y in results]
    return results
