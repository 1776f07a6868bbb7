"""Which parts of a graph depend on the point, inside its loops and branches too."""

from collections.abc import Iterator, Sequence

from pbnf_jax.jet.graph import Graph, Step, from_jaxpr

Flags = Sequence[bool]


def active_outputs(graph: Graph, active: Flags) -> list[bool]:
    """Which outputs vary with the ``active`` inputs."""
    reached = _reached(graph, active)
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
    test, body = from_jaxpr(loop.params["cond_jaxpr"]), from_jaxpr(loop.params["body_jaxpr"])
    start = loop.params["cond_nconsts"]
    stop = start + loop.params["body_nconsts"]
    carry = active_carry(body, active[start:stop], active[stop:])
    return any(active_outputs(test, [*active[:start], *carry]))


def bodies(step: Step) -> list[Graph]:
    """The graphs that a loop or a branch runs."""
    return list(map(from_jaxpr, step.jaxprs())) if step.name in ("cond", "scan", "while") else []


def varying_steps(graph: Graph, active: Flags) -> Iterator[tuple[Step, Flags]]:
    """The steps that vary, and which of their operands do. Any input of a body is taken to."""
    reached = _reached(graph, active)
    for step in graph.steps:
        if reached.intersection(step.outputs):
            yield step, [slot in reached for slot in step.inputs]
            for body in bodies(step):
                yield from varying_steps(body, [True] * len(body.inputs))


def _reached(graph: Graph, active: Flags) -> set[int]:
    return graph.reached_from(slot for slot, a in zip(graph.inputs, active, strict=True) if a)
