"""The rule for any other step that JAX can differentiate.

With θ = t d/dt, the result y of a step obeys ``θy = tangent(x, y, θx)``, where ``tangent`` is the
step's first-derivative rule. So the terms follow from expanding that rule, and if it uses y, from
Picard's iteration, which gains a degree each time.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.checks.status import PbnfError, is_inexact
from pbnf_jax.jet.interpreter import RULES, Jet, rule
from pbnf_jax.jet.rules.linear import map_terms
from pbnf_jax.jet.rules.solves import unknown_nearby
from pbnf_jax.jet.values import (
    Choice,
    Series,
    by_degree,
    degree_of,
    nan_where,
    nearby_of,
    value_of,
    wide,
)
from pbnf_jax.recording.fingerprint import operation
from pbnf_jax.recording.graph import Graph, Step, from_function
from pbnf_jax.recording.tangent import has_custom_rule, tangent_graph


@rule(None)
def integrate(jet: Jet, step: Step, *operands: Any) -> list[Any]:
    """The results of a step, from its derivative rule."""
    values = step(*map(value_of, operands))
    varying = [i for i, x in enumerate(operands) if isinstance(x, Series)]
    if not any(map(is_inexact, values)):
        varies = jnp.stack([(operands[i].terms != 0).any() for i in varying]).any()
        return [Choice(y, jnp.broadcast_to(varies, y.shape)) for y in values]
    try:
        graph = tangent_graph(step, varying)
    except (NotImplementedError, ValueError, TypeError) as error:
        raise PbnfError(
            f"JAX cannot differentiate `{step.name}`, so the function cannot be expanded. Give it "
            f"a derivative with jax.custom_jvp, or rewrite it. JAX says: {error}"
        ) from error

    if not graph.reached_from(graph.inputs[i] for i in varying).intersection(graph.outputs):
        terms = linearised(jet, graph, operands)
    elif jet.in_forward_mode:
        raise PbnfError(f"`{step.name}` cannot be expanded. Rewrite it with other operations.")
    elif jet.depth >= jet.order:
        # Each enclosing rule multiplies this result by t, which puts its terms beyond the order.
        return values
    elif _has_rules_for_tangents(graph, len(operands)):
        terms = _picard(jet, step, graph, operands, values)
    else:
        terms = _nested_forward_mode(jet, step, graph, operands, varying)
    results = _with_terms(values, terms)
    if len(results) == 1 and not has_custom_rule(step):
        return [results[0]._replace(nearby=step(*map(nearby_of, operands))[0])]
    return results


def linearised(jet: Jet, tangent: Graph, operands: Sequence[Any]) -> list[Array]:
    """The terms of a step that is linear near the point, from its tangent graph."""
    degree, values = max(map(degree_of, operands)), list(map(value_of, operands))
    terms = [jet.terms(x, degree) for x in operands if isinstance(x, Series)]
    return map_terms(lambda *tangents: tangent(*values, *tangents), terms)


def _with_terms(values: Sequence[Array], terms: Sequence[Array]) -> list[Any]:
    remaining = iter(terms)
    return [unknown_nearby(y, next(remaining)) if is_inexact(y) else y for y in values]


def _has_rules_for_tangents(graph: Graph, primals: int) -> bool:
    """Whether every step that tangents pass through has a rule. Otherwise this one recurs."""
    tangents = graph.reached_from(graph.inputs[primals:])
    steps = tuple(step for step in graph.steps if tangents.intersection(step.inputs))
    inner = tuple(step for step in steps if step.name != "custom_linear_solve")
    return all(step.name in RULES for step in dataclasses.replace(graph, steps=inner).walk())


def _picard(
    jet: Jet, step: Step, graph: Graph, operands: Sequence[Any], values: Sequence[Array]
) -> list[Array]:
    inner = dataclasses.replace(jet, depth=jet.depth + 1)
    degrees = np.arange(1.0, jet.order + 1)
    rates = [
        unknown_nearby(jnp.zeros_like(x.value), by_degree(x.terms, degrees[: degree_of(x)]))
        for x in operands
        if isinstance(x, Series)
    ]
    # Where the rule repeats the step itself, take y as a further input.
    key, primals = operation(step), graph.inputs[: len(operands)]
    repeats = [s for s in graph.steps if s.inputs == primals and operation(s) == key]
    graph = dataclasses.replace(
        graph,
        inputs=graph.inputs + tuple(i for repeat in repeats for i in repeat.outputs),
        steps=tuple(s for s in graph.steps if s not in repeats),
    )

    def improve(_: Any, terms: list[Array]) -> list[Array]:
        results = inner.run(graph, [*operands, *rates, *_with_terms(values, terms) * len(repeats)])
        return [by_degree(jet.terms(rate, jet.order), 1 / degrees) for rate in results]

    start = [jet.terms(y, jet.order) for y in values if is_inexact(y)]
    return lax.fori_loop(jet.depth, jet.order, improve, start) if repeats else improve(0, start)


def _nested_forward_mode(
    jet: Jet, step: Step, graph: Graph, operands: Sequence[Any], varying: Sequence[int]
) -> list[Array]:
    """The terms of ``Σ D^m step(x(0)) [x − x(0)]^m / m!``. The cost doubles with each order."""
    count, values = len(operands), list(map(value_of, operands))

    def increments(*flat: Array) -> list[Array]:
        point, offsets = tuple(flat[i] for i in varying), flat[count:]

        def horner(m: int, *moved: Array) -> list[Array]:
            changed = dict(zip(varying, moved, strict=True))
            first = graph(*(changed.get(i, flat[i]) for i in range(count)), *offsets)
            if m == jet.order:
                return first
            rest = jax.jvp(functools.partial(horner, m + 1), moved, offsets)[1]
            return [a + b / (m + 1) for a, b in zip(first, rest, strict=True)]

        return horner(1, *point)

    types = [*step.input_types, *(step.input_types[i] for i in varying)]
    offsets = [unknown_nearby(jnp.zeros_like(values[i]), operands[i].terms) for i in varying]
    inner = dataclasses.replace(jet, in_forward_mode=True)
    results = inner.run(from_function(increments, types), [*values, *offsets])
    # Forward mode picks one side of a kink. The rule, expanded along x(t), shows if there is one.
    ones = [jnp.ones_like(values[i]) for i in varying]
    slopes = dataclasses.replace(jet, depth=jet.order).run(graph, [*operands, *ones])
    return [
        nan_where(wide(jnp.isnan(value_of(slope))), jet.terms(y, jet.order))
        for y, slope in zip(results, slopes, strict=True)
    ]
