"""A user's function as a pytree: its structure is static and its numbers are the leaves.

A jitted routine that takes a `Program` is compiled once for each structure, whatever the
arguments or closed-over values, and is differentiable in all of them.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import require_function
from pbnf_jax.checks.status import PbnfError, is_inexact
from pbnf_jax.compilation.stage import uncollected
from pbnf_jax.recording.dependence import varying_steps
from pbnf_jax.recording.graph import Graph, Type, from_function
from pbnf_jax.recording.parameters import require_known_parameters
from pbnf_jax.recording.structure import Structure
from pbnf_jax.recording.tangent import has_custom_rule

_NUMBERS = (int, float, complex, np.number, np.ndarray, jax.Array)
# Steps that only move numbers, and so lose nothing in any precision.
_EXACT = {"broadcast_in_dim", "concatenate", "gather", "reshape", "slice", "squeeze", "transpose"}


class Roles(NamedTuple):
    """What a tape needs to know about a program's inputs.

    Attributes:
        types: of x and of each of the program's `numbers`.
        arrays: how many of those are arrays.
        free: the arrays that may carry a derivative.
        pattern: for each entry of the numbers, 0 or 1 if the function itself has written that, and
            otherwise −1. Constant matrices are mostly zeros, which a tape leaves out.
        is_family: whether the first array is the parameter of a family.
    """

    types: tuple[Type, ...]
    arrays: int
    free: tuple[int, ...]
    pattern: bytes
    is_family: bool = False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The function ``x -> f(x, *args)``, as `trace` recorded it.

    Attributes:
        scalars: the real numbers whose values were known, packed in one vector.
        arrays: all other numbers, traced ones among them.
    """

    scalars: Any
    arrays: tuple[Any, ...]
    structure: Structure = dataclasses.field(metadata={"static": True})
    roles: Roles | None = dataclasses.field(metadata={"static": True})

    @property
    def graph(self) -> Graph:
        """The computation, whose inputs are x and then `numbers`."""
        return self.structure.graph

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the function's value."""
        return self.graph.output_types[0].shape

    def numbers(self) -> list[Any]:
        return [*self.scalars, *self.arrays]

    def __call__(self, x: Any) -> Array:
        return _evaluate(self, x)

    def as_family(self) -> "Program":
        """The same function, with its first array as a parameter that is to be varied."""
        assert self.roles is not None
        roles = self.roles._replace(free=(0, *self.roles.free), is_family=True)
        return dataclasses.replace(self, roles=roles)

    def as_written(self) -> "Program":
        """The same function, to be compiled step by step even if it could go on a tape."""
        return dataclasses.replace(self, roles=None)


@jax.jit
def _evaluate(program: Program, x: Array) -> Array:
    return program.graph(x, *program.numbers())[0]


def trace(f: Callable[..., Any], x: Any, args: Sequence[Any] = ()) -> Program:
    """Record ``f(x, *args)`` afresh. Only the shape of ``x`` matters."""
    require_function(f, 1 + len(args), "f(x, *args)")
    leaves, tree = jax.tree.flatten(tuple(args))
    try:
        try:
            graph, numbers = _record(f, np.shape(x), leaves, tree, "iufc")
        except Exception:
            # Integers are first tried as reals, whose powers cannot overflow. They may be indices.
            if not any(_kind(leaf) in "iu" for leaf in leaves):
                raise
            graph, numbers = _record(f, np.shape(x), leaves, tree, "fc")
    except jax.errors.TracerBoolConversionError as error:
        raise PbnfError(
            "The function uses a Python `if`, `while`, `min` or `max` on a value that depends on "
            "the point or on args. Use jnp.where, jax.lax.cond or jnp.maximum instead."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise PbnfError(
            "The function passes the point or args to numpy, math or float(), which JAX cannot "
            "differentiate. Write it with jax.numpy: jnp.cos for np.cos or math.cos, and so on."
        ) from error
    except IndexError as error:
        raise PbnfError(
            f"The function indexes past the end of an array ({error}). Check that the point, of "
            f"shape {np.shape(x)}, has the length that the function expects."
        ) from error
    _require_double_precision(graph)
    _require_explicit_operands(graph)
    _require_derivatives(graph)
    return _hoist(graph, np.shape(x), numbers)


def checked_indices() -> contextlib.AbstractContextManager[None]:
    """Make ``q[2]`` fail for a q of length two, where JAX would return ``q[1]``."""
    # Unlike jax.config.update, the option's own context manager acts on this thread alone.
    return jax.config._value_holders["jax_check_static_indices"](True)  # type: ignore[operator]


def _kind(leaf: Any) -> str:
    """NumPy's letter for the type of a number, and "O" for anything else."""
    if not isinstance(leaf, _NUMBERS) or isinstance(leaf, bool):
        return "O"
    if isinstance(leaf, int):
        return "i"
    return getattr(leaf.dtype if hasattr(leaf, "dtype") else np.dtype(type(leaf)), "kind", "O")


def _record(
    f: Callable[..., Any], shape: tuple[int, ...], leaves: list[Any], tree: Any, kinds: str
) -> tuple[Graph, list[Any]]:
    """The graph of f with the leaves of these kinds as inputs, and their values."""
    numbers = {i: _widen(leaf) for i, leaf in enumerate(leaves) if _kind(leaf) in kinds}

    def flat(x: Array, *traced: Array) -> list[Array]:
        changed = dict(zip(numbers, traced, strict=True))
        value = f(x, *tree.unflatten([changed.get(i, leaf) for i, leaf in enumerate(leaves)]))
        if _kind(value) == "c":
            raise PbnfError("The function must be real, but is complex. Return its .real part.")
        if not isinstance(value, _NUMBERS):
            raise PbnfError(f"The function must return one array, not {type(value).__name__}.")
        return [jnp.asarray(value, np.float64)]

    types = [Type(shape, np.float64), *(Type(n.shape, n.dtype) for n in numbers.values())]
    with checked_indices(), uncollected():
        return from_function(flat, types), list(numbers.values())


def _widen(number: Any) -> Any:
    dtype = np.complex128 if _kind(number) == "c" else np.float64
    if isinstance(number, jax.core.Tracer):
        return jax.lax.convert_element_type(number, dtype)
    return np.asarray(number, dtype)


def _require_double_precision(graph: Graph) -> None:
    for step in graph.walk():
        for result in step.output_types:
            if is_inexact(result) and jnp.finfo(result.dtype).bits < 64 and step.name not in _EXACT:
                raise PbnfError(
                    f"The function computes `{step.name}` in {result.dtype}, which loses digits. "
                    "Remove the cast, or convert the arrays that it uses with .astype(float)."
                )


def _require_explicit_operands(graph: Graph) -> None:
    """JAX would drop the derivative in a traced value that a custom function closes over."""
    for step in filter(has_custom_rule, graph.steps):
        closed_over = step.inputs[: step.params.get("num_consts", 0)]
        if not all(isinstance(graph.constants.get(i), np.ndarray) for i in closed_over):
            raise PbnfError(
                "A custom_jvp or custom_vjp function closes over the point, args or another traced "
                "value, which its rule cannot follow. Pass that value to it as an argument."
            )


def _require_derivatives(graph: Graph) -> None:
    """Refuse ``.at[].apply`` here, or JAX would fail on it before the series could say why."""
    for step, _ in varying_steps(graph, graph.inputs[:1]):
        if step.name == "scatter":
            require_known_parameters(step)


def _hoist(graph: Graph, shape: tuple[int, ...], arguments: list[Any]) -> Program:
    """Make the arguments and the graph's constants the leaves. Known indices stay in the graph."""
    numbers = dict(zip(graph.inputs[1:], arguments, strict=True)) | graph.constants
    # Copies, so that the program does not change when the user's arrays do.
    numbers = {i: n.copy() if isinstance(n, np.ndarray) else n for i, n in numbers.items()}
    indices = {i: n for i, n in numbers.items() if isinstance(n, np.ndarray) and not is_inexact(n)}
    scalars = {
        i: n
        for i, n in numbers.items()
        if isinstance(n, np.ndarray) and not n.ndim and n.dtype == np.float64
    }
    arrays = {i: n for i, n in numbers.items() if i not in indices and i not in scalars}
    inputs = (graph.inputs[0], *scalars, *arrays)
    leaves = scalars | arrays
    patterns = (_pattern(n, i in graph.constants) for i, n in leaves.items())
    roles = Roles(
        types=(Type(shape, np.float64), *(Type(n.shape, n.dtype) for n in leaves.values())),
        arrays=len(arrays),
        free=tuple(k for k, n in enumerate(arrays.values()) if isinstance(n, jax.core.Tracer)),
        pattern=b"".join(patterns),
    )
    graph = dataclasses.replace(graph, inputs=inputs, constants=indices)
    packed = np.array(list(scalars.values()), np.float64)
    return Program(packed, tuple(arrays.values()), Structure(graph, len(scalars)), roles)


def _pattern(number: Any, is_constant: bool) -> bytes:
    if not (is_constant and isinstance(number, np.ndarray)):
        return b"\xff" * number.size
    return np.where(number == 0, 0, np.where(number == 1, 1, -1)).astype(np.int8).tobytes()
