"""Which parts of a graph depend on the point, inside its loops and branches too."""

import dataclasses
from collections.abc import Iterator, Sequence

from pbnf_jax.recording.graph import Graph, Step, from_jaxpr

Flags = Sequence[bool]


def active_outputs(graph: Graph, active: Flags) -> list[bool]:
    """Which outputs vary with the ``active`` inputs."""
    reached = graph.reached_from(slot for slot, a in zip(graph.inputs, active, strict=True) if a)
    return [slot in reached for slot in graph.outputs]


def active_carry(body: Graph, before: Flags, carry: Flags, after: Flags = ()) -> list[bool]:
    """Which parts of a loop's carry come to vary."""
    active = list(carry)
    while True:
        outputs = active_outputs(body, [*before, *active, *after])
        grown = [old or new for old, new in zip(active, outputs, strict=False)]
        if grown == active:
            return active
        active = grown


def has_varying_test(loop: Step, active: Flags) -> bool:
    """Whether the number of passes of a ``while`` depends on its ``active`` operands."""
    test, body = (_values_of(from_jaxpr(loop.params[key])) for key in ("cond_jaxpr", "body_jaxpr"))
    start = loop.params["cond_nconsts"]
    stop = start + loop.params["body_nconsts"]
    carry = active_carry(body, active[start:stop], active[stop:])
    return any(active_outputs(test, [*active[:start], *carry]))


def bodies(step: Step) -> list[Graph]:
    """The graphs that a loop or a branch runs."""
    return list(map(from_jaxpr, step.jaxprs())) if step.name in ("cond", "scan", "while") else []


def varying_steps(graph: Graph, inputs: Sequence[int]) -> Iterator[tuple[Step, Flags]]:
    """The steps that vary with these slots, and which of their operands do.

    Every input of the body of such a step is taken to vary.
    """
    reached = graph.reached_from(inputs)
    for step in graph.steps:
        if reached.intersection(step.outputs):
            yield step, [slot in reached for slot in step.inputs]
            for body in bodies(step):
                yield from varying_steps(body, body.inputs)


def _values_of(graph: Graph) -> Graph:
    """The graph without ``stop_gradient``, whose value varies although it has no derivative."""
    steps = (
        dataclasses.replace(step, name="copy") if step.name == "stop_gradient" else step
        for step in graph.steps
    )
    return dataclasses.replace(graph, steps=tuple(steps))
