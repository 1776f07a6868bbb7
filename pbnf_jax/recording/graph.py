"""A jaxpr as a flat list of steps, with calls inlined and dead or repeated steps removed."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from pbnf_jax.checks.status import PbnfError
from pbnf_jax.recording.library import sign_bits
from pbnf_jax.recording.recognise import smooth_form

# The primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "core_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_vmap_call": "call",
}
# High-level primitives of newer JAX whose derivatives are those of their expansion.
_EXPANDED = {"Einsum", "_RootLinearMap", "Scan3", "RematTraced", "CheckpointName", "SearchSorted"}
_IDENTITIES = {"copy", "name", "sharding_constraint", "device_put", "optimization_barrier"}


class Type(NamedTuple):
    """The shape and dtype of a value."""

    shape: tuple[int, ...]
    dtype: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """One primitive, reading and writing the numbered slots of a graph.

    Its name is the primitive's, except that a ``pow`` whose exponent is known not to be whole is a
    "fractional_pow".
    """

    name: str
    primitive: Any
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    input_types: tuple[Type, ...]
    output_types: tuple[Type, ...]
    source: Any

    def __call__(self, *operands: Any, **changed: Any) -> list[Any]:
        params = self.primitive.get_bind_params(self.params | changed)
        results = self.primitive.bind(*operands, **params)
        return list(results) if self.primitive.multiple_results else [results]

    @property
    def kind(self) -> str:
        """The name, or for a high-level primitive of JAX's own, that of its class."""
        return _kind(self.name, self.params)

    def jaxprs(self) -> Iterator[Any]:
        """The bodies, branches and other jaxprs among the parameters."""
        return _jaxprs_in(tuple(self.params.values()))


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """Steps in order of execution. Inputs, constants and outputs are numbered slots.

    It is ``rewritten`` if it has replaced a call, and so differs from the jaxpr that it came from.
    """

    inputs: tuple[int, ...]
    constants: dict[int, Any]
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    output_types: tuple[Type, ...]
    rewritten: bool = False

    def __call__(self, *operands: Any) -> list[Any]:
        return self.interpret(lambda step, values: step(*values), operands)

    def interpret(self, apply: Callable[[Step, list[Any]], Any], operands: Sequence[Any]) -> list:
        """The outputs, with ``apply(step, operands)`` in place of each step."""
        slots = self.slots(apply, operands)
        return [slots[i] for i in self.outputs]

    def slots(self, apply: Callable[[Step, list[Any]], Any], operands: Sequence[Any]) -> dict:
        """The contents of every slot after such a run."""
        slots = self.constants | dict(zip(self.inputs, operands, strict=True))
        for step in self.steps:
            results = apply(step, [slots[i] for i in step.inputs])
            slots.update(zip(step.outputs, results, strict=True))
        return slots

    def all_slots(self) -> list[int]:
        """The slots in use, in order. Pruning leaves gaps between their numbers."""
        return [*self.inputs, *self.constants, *(i for step in self.steps for i in step.outputs)]

    def pruned(self) -> "Graph":
        """The graph without what its outputs do not need."""
        needed, steps = set(self.outputs), []
        for step in reversed(self.steps):
            if needed.intersection(step.outputs):
                needed.update(step.inputs)
                steps.append(step)
        constants = {i: value for i, value in self.constants.items() if i in needed}
        return dataclasses.replace(self, constants=constants, steps=tuple(reversed(steps)))

    def reached_from(self, slots: Iterable[int]) -> set[int]:
        """These slots and all that vary with them."""
        reached = set(slots)
        for step in self.steps:
            if step.name != "stop_gradient" and reached.intersection(step.inputs):
                reached.update(step.outputs)
        return reached

    def has_open_loop(self) -> bool:
        """Whether a derivative must pass through a loop whose length is not known beforehand."""
        return any(
            step.name == "while" or any(from_jaxpr(body).has_open_loop() for body in step.jaxprs())
            for step in self.steps
            if step.name in ("while", "scan", "cond")
        )

    def walk(self) -> Iterator[Step]:
        """Every step, those inside loops, branches and custom functions included."""
        for step in self.steps:
            yield step
            for jaxpr in step.jaxprs():
                yield from from_jaxpr(jaxpr).walk()


def from_function(f: Callable[..., Any], types: Sequence[Type]) -> Graph:
    """Trace ``f``, which takes arrays of these types and returns a list of arrays."""
    # A new lambda each time defeats JAX's cache of traces, which would miss changed globals.
    abstract = [jax.ShapeDtypeStruct(*each) for each in types]
    return from_jaxpr(jax.make_jaxpr(lambda *operands: f(*operands))(*abstract))


def from_jaxpr(jaxpr: Any) -> Graph:
    """The graph of an open or closed jaxpr."""
    builder = _Builder()
    inputs = tuple(builder.slot(var.aval) for var in getattr(jaxpr, "jaxpr", jaxpr).invars)
    outputs = tuple(builder.inline(jaxpr, inputs))
    types = tuple(builder.types[i] for i in outputs)
    steps = tuple(builder.steps)
    return Graph(inputs, builder.constants, steps, outputs, types, builder.rewritten).pruned()


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def expansion(primitive: Any) -> Callable[..., list[Any]]:
    """The flat function that a high-level primitive stands for."""
    return lambda *flat: jax.tree.leaves(primitive.expand(*primitive.in_tree.unflatten(flat)))


def is_from_jax(value: Any) -> bool:
    """Whether JAX defines the value's class."""
    return type(value).__module__.partition(".")[0] in ("jax", "jaxlib")


def _kind(name: str, params: dict[str, Any]) -> str:
    return type(params["_prim"]).__name__ if is_from_jax(params.get("_prim")) else name


def _jaxprs_in(value: Any) -> Iterator[Any]:
    if is_jaxpr(value):
        yield value
    elif isinstance(value, tuple):
        for item in value:
            yield from _jaxprs_in(item)


class _Builder:
    """Collects the steps of nested jaxprs into one list."""

    def __init__(self) -> None:
        self.types: list[Type] = []
        self.constants: dict[int, Any] = {}
        self.steps: list[Step] = []
        self.source: Any = None
        self.rewritten = False
        self.seen: dict[Hashable, tuple[int, ...]] = {}

    def slot(self, aval: Any) -> int:
        if not isinstance(aval, jax.core.ShapedArray):
            raise PbnfError(f"The function must work on plain arrays, but it uses {aval}.")
        self.types.append(Type(aval.shape, aval.dtype))
        return len(self.types) - 1

    def constant(self, value: Any, aval: Any) -> int:
        if isinstance(aval.dtype, np.dtype) and not isinstance(value, jax.core.Tracer):
            value = np.asarray(value, aval.dtype)
        slot = self.slot(aval)
        self.constants[slot] = value
        return slot

    def inline(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            slots[var] = self.constant(value, var.aval)

        def read(var: Any) -> int:
            return self.constant(var.val, var.aval) if isinstance(var, core.Literal) else slots[var]

        for equation in jaxpr.eqns:
            operands = tuple(map(read, equation.invars))
            # JAX caches the jaxprs of calls, so only the outermost line is sure to be the user's.
            outer, self.source = self.source, self.source or equation.source_info
            slots.update(zip(equation.outvars, self.equation(equation, operands), strict=True))
            self.source = outer
        return list(map(read, jaxpr.outvars))

    def as_real(self, slot: int) -> int:
        """Known integers in a real product, such as masses, are numbers and not indices."""
        value = self.constants.get(slot)
        if not isinstance(value, np.ndarray) or value.dtype == np.float64:
            return slot
        return self.constant(value, jax.core.ShapedArray(value.shape, np.float64))

    def sign_of(self, bits: int, shift: int) -> int | None:
        """The real array of which a shift keeps only the sign bit, as in signbit and copysign."""
        amount = self.constants.get(shift)
        if not isinstance(amount, np.ndarray) or amount.ndim or amount != 63:
            return None
        for step in reversed(self.steps):
            if step.outputs == (bits,) and step.name == "bitcast_convert_type":
                types = step.input_types[0].dtype, step.output_types[0].dtype
                return step.inputs[0] if types == (np.float64, np.int64) else None
        return None

    def call(self, f: Callable[..., Any], inputs: Sequence[int]) -> list[int]:
        abstract = [jax.ShapeDtypeStruct(*self.types[i]) for i in inputs]
        return self.inline(jax.make_jaxpr(f)(*abstract), inputs)

    def equation(self, equation: Any, inputs: tuple[int, ...]) -> Sequence[int]:
        primitive, params = equation.primitive, equation.params
        name, avals = primitive.name, [var.aval for var in equation.outvars]
        if name == "jit" and (smooth := smooth_form(params)):
            self.rewritten = True
            return self.call(smooth, inputs)
        if name in _CALLS:
            self.rewritten |= name == "custom_vmap_call"
            return self.inline(params[_CALLS[name]], inputs)
        if name in _IDENTITIES:
            return inputs
        if name == "call_hi_primitive" and _kind(name, params) in _EXPANDED:
            return self.call(expansion(params["_prim"]), inputs)

        last = self.constants.get(inputs[-1]) if inputs else None
        if name == "convert_element_type":
            if self.types[inputs[0]].dtype == params["new_dtype"]:
                return inputs
            if isinstance(last, np.ndarray) and np.can_cast(last.dtype, params["new_dtype"]):
                return [self.constant(last, avals[0])]
        if name == "shift_right_arithmetic" and (real := self.sign_of(*inputs)) is not None:
            return self.call(sign_bits, [real])
        if name == "dot_general" and avals[0].dtype == np.float64:
            inputs = tuple(map(self.as_real, inputs))
        if name == "pow" and isinstance(last, np.ndarray) and np.isrealobj(last):
            if (last != np.round(last)).all():
                name = "fractional_pow"
            elif not last.ndim and abs(last) < 2**20:
                # x**2.0 is a polynomial, at zero and below too.
                name, primitive, inputs = "integer_pow", jax.lax.integer_pow_p, inputs[:1]
                params = {"y": int(last)}
        return self.step(name, primitive, params, inputs, avals)

    def step(self, name: str, primitive: Any, params: Any, inputs: tuple, avals: list) -> tuple:
        # Numbers can be equal and yet differ, as 0.0 and -0.0 do.
        numbers = tuple(repr(x) for x in params.values() if isinstance(x, int | float | complex))
        key: Hashable = (primitive, inputs, tuple(params.items()), numbers)
        try:
            if key in self.seen:
                return self.seen[key]
        except TypeError:  # A parameter that cannot be hashed: the step is not shared.
            key = object()
        outputs = self.seen[key] = tuple(map(self.slot, avals))
        before, after = (tuple(self.types[i] for i in slots) for slots in (inputs, outputs))
        self.steps.append(
            Step(name, primitive, params, inputs, outputs, before, after, self.source)
        )
        return outputs
