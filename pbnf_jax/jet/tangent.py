"""The first derivative of a step, as JAX or the user defines it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from pbnf_jax.jet.graph import Graph, Step, Type, from_function


def is_inexact(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def has_custom_rule(step: Step) -> bool:
    """Whether the step is a ``custom_jvp``, a ``custom_vjp`` or a ``custom_root``."""
    return _kind(step).lower().startswith("custom") and step.name != "custom_linear_solve"


def tangent_graph(step: Step, varying: Sequence[int] | None = None) -> Graph:
    """The graph from all operands and the tangents of those ``varying`` to the output tangents.

    Only floating-point outputs have a tangent. By default every operand that can vary does.
    """
    types: Sequence[Type] = step.input_types
    if varying is None:
        closed_over = step.params.get("num_consts", 0)
        varying = [i for i in range(closed_over, len(types)) if is_inexact(types[i])]

    def tangent(*flat: Any) -> list[Any]:
        operands, tangents = flat[: len(types)], flat[len(types) :]

        def f(*moved: Any) -> list[Any]:
            changed = dict(zip(varying, moved, strict=True))
            results = step(*(changed.get(i, operand) for i, operand in enumerate(operands)))
            return [result for result in results if is_inexact(result)]

        primals = tuple(operands[i] for i in varying)
        if "vjp" not in _kind(step).lower():
            return jax.jvp(f, primals, tangents)[1]
        # Only reverse mode is defined. Forward mode is its transpose.
        results, pull_back = jax.vjp(f, *primals)
        return jax.linear_transpose(pull_back, results)(tangents)[0]

    return from_function(tangent, [*types, *(types[i] for i in varying)])


def _kind(step: Step) -> str:
    return type(step.params["_prim"]).__name__ if "_prim" in step.params else step.name
