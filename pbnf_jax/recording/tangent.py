"""The first derivative of a step, as JAX or the user defines it."""

from collections.abc import Sequence
from typing import Any

import jax

from pbnf_jax.checks.status import is_inexact
from pbnf_jax.recording.graph import Graph, Step, Type, from_function

# The steps with a derivative of the user's, as older and newer JAX call them.
_FORWARD_RULES = {"custom_jvp_call", "CustomJVPTraced", "CustomRoot"}
_REVERSE_RULES = {"custom_vjp_call", "CustomVJPTraced"}


def has_custom_rule(step: Step) -> bool:
    """Whether the step is a ``custom_jvp``, a ``custom_vjp`` or a ``custom_root``."""
    return step.kind in _FORWARD_RULES or step.kind in _REVERSE_RULES


def differentiable_operands(step: Step) -> list[int]:
    """The positions of the operands that can have a tangent."""
    closed_over = step.params.get("num_consts", 0)
    return [i for i, each in enumerate(step.input_types) if i >= closed_over and is_inexact(each)]


def tangent_graph(step: Step, varying: Sequence[int] | None = None) -> Graph:
    """The graph from all operands and the tangents of those ``varying`` to the output tangents.

    Only floating-point outputs have a tangent. By default every operand that can vary does.
    """
    types: Sequence[Type] = step.input_types
    if varying is None:
        varying = differentiable_operands(step)

    def tangent(*flat: Any) -> list[Any]:
        operands, tangents = flat[: len(types)], flat[len(types) :]

        def f(*moved: Any) -> list[Any]:
            changed = dict(zip(varying, moved, strict=True))
            results = step(*(changed.get(i, operand) for i, operand in enumerate(operands)))
            return [result for result in results if is_inexact(result)]

        primals = tuple(operands[i] for i in varying)
        if step.kind not in _REVERSE_RULES:
            return jax.jvp(f, primals, tangents)[1]
        # Only reverse mode is defined. Forward mode is its transpose.
        results, pull_back = jax.vjp(f, *primals)
        return jax.linear_transpose(pull_back, results)(tangents)[0]

    return from_function(tangent, [*types, *(types[i] for i in varying)])
