"""Rules for loops and branches, which follow the path taken at the point itself."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.jet.interpreter import CHOICE_RULES, Jet, rule
from pbnf_jax.jet.rules.limits import in_the_limit, peak
from pbnf_jax.jet.values import Choice, Series, is_active, spoil, value_of
from pbnf_jax.recording.dependence import active_carry, active_outputs, has_varying_test
from pbnf_jax.recording.graph import Step, from_jaxpr


def _flags(operands: Sequence[Any]) -> list[bool]:
    return list(map(is_active, operands))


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
    active = active_carry(body, *map(_flags, (fixed, carry, stacked)))

    def advance(carry: list[Any], items: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        results = jet.run(body, [*fixed, *carry, *items])
        return _uniform(jet, results[:carried], active), results[carried:]

    options = {key: step.params[key] for key in ("length", "reverse")}
    last, outputs = lax.scan(advance, _uniform(jet, carry, active), stacked, **options)
    return [*last, *outputs]


class _Loop(NamedTuple):
    """The state of a ``while``: what it carries, how large that has been, and its last test."""

    carry: list[Any]
    peaks: list[Array]
    go: Array
    unsure: Array


@rule("while")
@rule("while", table=CHOICE_RULES)
def _while(jet: Jet, step: Step, *operands: Any) -> list[Any]:
    test, body = from_jaxpr(step.params["cond_jaxpr"]), from_jaxpr(step.params["body_jaxpr"])
    start = step.params["cond_nconsts"]
    stop = start + step.params["body_nconsts"]
    limits, fixed, carry = operands[:start], operands[start:stop], operands[stop:]
    active = active_carry(body, _flags(fixed), _flags(carry))

    def one_pass(jet: Jet, carry: list[Any]) -> list[Any]:
        return _uniform(jet, jet.run(body, [*fixed, *carry]), active)

    def decide(carry: list[Any], peaks: list[Array]) -> _Loop:
        (go,) = map(jet.activate, jet.run(test, [*limits, *carry]))
        values = (x.value for x in carry if isinstance(x, Series))
        return _Loop(
            carry, list(map(peak, peaks, values)), go.value & ~go.where_unsure, go.where_unsure
        )

    def advance(loop: _Loop) -> _Loop:
        moved = one_pass(jet, loop.carry)
        if loop.go.ndim:  # A loop under vmap, whose members stop one by one.
            pairs = zip(moved, loop.carry, strict=True)
            moved = [jet.call(_members, loop.go, *pair) for pair in pairs]
        return decide(moved, loop.peaks)

    first = _uniform(jet, carry, active)
    peaks = [jnp.zeros(np.shape(x.value)) for x in first if isinstance(x, Series)]
    last = lax.while_loop(lambda loop: loop.go.any(), advance, decide(first, peaks))
    if not has_varying_test(step, _flags(operands)):
        return last.carry
    return in_the_limit(jet, one_pass, last.carry, last.peaks, last.unsure.any())


def _members(go: Array, new: Array, old: Array) -> Array:
    return jnp.where(lax.expand_dims(go, range(go.ndim, new.ndim)), new, old)


@rule("cond")
@rule("cond", table=CHOICE_RULES)
def _cond(jet: Jet, step: Step, index: Any, *operands: Any) -> list[Any]:
    branches = list(map(from_jaxpr, step.params["branches"]))
    outputs = (active_outputs(branch, _flags(operands)) for branch in branches)
    active = list(map(any, zip(*outputs, strict=True)))
    expansions = [lambda b=b: _uniform(jet, jet.run(b, operands), active) for b in branches]
    results = lax.switch(value_of(index), expansions)
    if isinstance(index, Choice):
        return [spoil(jet.activate(y), index.where_unsure) for y in results]
    return results
