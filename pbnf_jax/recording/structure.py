"""The static part of a program, by which JAX looks up compiled code."""

import dataclasses
import functools
import weakref
from collections.abc import Hashable, Sequence

from pbnf_jax.recording.dependence import bodies, has_varying_test, varying_steps
from pbnf_jax.recording.fingerprint import fingerprint, step_key
from pbnf_jax.recording.graph import Graph, Step
from pbnf_jax.recording.tangent import has_custom_rule


class Structure:
    """A graph with the inputs (x, *scalars, *arrays), compared by what it computes.

    The bodies of loops and the rules of custom functions are JAX's objects. They cannot be copied,
    and may refer to arrays that their owner changes later. So all equal structures use those of
    one ``original``, which serves only for as long as they compute what they did at first.
    """

    def __init__(self, graph: Graph, scalars: int) -> None:
        self.graph, self.key = graph, (fingerprint(graph), scalars)
        original = _ORIGINALS.get(self.key)
        if original is None or original.has_changed():
            original = _ORIGINALS[self.key] = self
        self.original: Structure = original
        if original.borrowed:
            steps = list(graph.steps)
            for i in original.borrowed:
                steps[i] = dataclasses.replace(steps[i], params=original.graph.steps[i].params)
            self.graph = dataclasses.replace(graph, steps=tuple(steps))

    @functools.cached_property
    def borrowed(self) -> dict[int, Hashable]:
        """The steps that hold such objects, by position, with the keys that they had at first."""
        return {i: step_key(step) for i, step in enumerate(self.graph.steps) if _borrows(step)}

    @functools.cached_property
    def misleads_jax(self) -> bool:
        """Whether JAX's own derivatives may be wrong where the series is right or refuses."""
        steps = varying_steps(self.graph, self.graph.inputs[:1])
        return any(_misleads_jax(step, active) for step, active in steps)

    def has_changed(self) -> bool:
        return any(step_key(self.graph.steps[i]) != key for i, key in self.borrowed.items())

    def __hash__(self) -> int:
        return id(self.original)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self.original is other.original


_ORIGINALS: weakref.WeakValueDictionary[Hashable, Structure] = weakref.WeakValueDictionary()


def _borrows(step: Step) -> bool:
    return has_custom_rule(step) or any(True for _ in step.jaxprs())


def _misleads_jax(step: Step, active: Sequence[bool]) -> bool:
    # JAX divides by the gaps between all eigenvalues, takes the wrong root for a complex arccosh,
    # stops a loop before its derivatives have converged, and runs bodies without smooth forms.
    return (
        step.name in ("eigh", "svd")
        or (step.name == "acosh" and step.input_types[0].dtype.kind == "c")
        or (step.name == "while" and has_varying_test(step, active))
        or any(body.rewritten for body in bodies(step))
    )
