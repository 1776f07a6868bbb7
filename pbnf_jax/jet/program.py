"""A user's function as a pytree: its structure is static and its numbers are the leaves.

A jitted routine that takes a `Program` is compiled once for each structure, whatever the
arguments or closed-over values, and is differentiable in all of them.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import require_function
from pbnf_jax.checks.status import PbnfError
from pbnf_jax.jet.dependence import varying_steps
from pbnf_jax.jet.graph import Graph, Type, from_function
from pbnf_jax.jet.parameters import require_known_parameters
from pbnf_jax.jet.series import generic_offsets, series
from pbnf_jax.jet.structure import Structure
from pbnf_jax.jet.tangent import has_custom_rule, is_inexact

_NUMBERS = (int, float, complex, np.number, np.ndarray, jax.Array)
# Steps that only move numbers, and so lose nothing in any precision.
_EXACT = {"broadcast_in_dim", "concatenate", "gather", "reshape", "slice", "squeeze", "transpose"}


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

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        """The value and gradient of a scalar, in the quickest way that can be trusted."""
        if self.structure.misleads_jax:
            return _by_series(self, x)
        if not self.graph.has_open_loop():
            return jax.value_and_grad(self)(x)
        gradient, value = jax.jacfwd(lambda x: (self(x),) * 2, has_aux=True)(x)
        return value, gradient


@jax.jit
def _evaluate(program: Program, x: Array) -> Array:
    return program.graph(x, *program.numbers())[0]


def _by_series(program: Program, x: Array) -> tuple[Array, Array]:
    """The value and gradient, which is NaN with all its derivatives if there is no series."""
    # The gradient is differentiated twice more, so a loop must run until those terms settle too.
    order = 3 if program.graph.has_open_loop() else 1
    directions = np.vstack([np.eye(x.size), generic_offsets(x.size)])
    terms = series(program, x, directions, order)
    return program(x), terms[1, :-1] * jnp.where(jnp.isnan(terms).any(), np.nan, 1)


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
    return _hoist(graph, numbers)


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
    with checked_indices():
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


def _hoist(graph: Graph, arguments: list[Any]) -> Program:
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
    graph = dataclasses.replace(graph, inputs=inputs, constants=indices)
    packed = np.array(list(scalars.values()), np.float64)
    return Program(packed, tuple(arrays.values()), Structure(graph, len(scalars)))
