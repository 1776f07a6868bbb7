"""From a graph of array steps to scalars. An array becomes an array of nodes.

Only what is smooth wherever it is finite is taken. A step that might have a kink in x, or that is
not known here, raises `Unsuited`, and the function is left to the jet's interpreter.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from pbnf_jax.checks.status import PbnfError
from pbnf_jax.recording.graph import Graph, Step, from_jaxpr
from pbnf_jax.recording.parameters import require_known_parameters
from pbnf_jax.tape import functions, matrices
from pbnf_jax.tape.scalars import ONE, ZERO, Op, Scalars, Unsuited

MOST_NODES = 40_000
_LARGEST_STEP = 6_000  # beyond this many scalars, array arithmetic is far quicker
_LARGEST_SOLVE = 40

Nodes = np.ndarray
Rule = Callable[..., Any]
_RULES: dict[str, Rule] = {}


def flatten(scalars: Scalars, graph: Graph, operands: Sequence[Nodes | None]) -> list[Nodes]:
    """The nodes of a graph's outputs, from those of its inputs."""
    slots = dict(zip(graph.inputs, operands, strict=True))
    slots |= {slot: _literals(scalars, value) for slot, value in graph.constants.items()}
    for step, reads in _needed_steps(graph):
        inputs: list[Any] = [slots.get(slot) for slot in reads]
        sizes = [math.prod(each.shape) for each in step.output_types]
        kinds = {getattr(each.dtype, "kind", None) for each in step.output_types}
        if max(sizes) > _LARGEST_STEP or len(scalars.nodes) > MOST_NODES:
            raise Unsuited
        if not kinds <= set("fiub") or any(nodes is None for nodes in inputs):
            raise Unsuited
        try:
            require_known_parameters(step)
        except PbnfError as error:
            raise Unsuited from error
        results = _RULES.get(step.name, _elementwise)(scalars, step, *inputs)
        slots.update(zip(step.outputs, results, strict=True))
    outputs: list[Any] = [slots[slot] for slot in graph.outputs]
    if any(nodes is None for nodes in outputs):
        raise Unsuited
    return outputs


def _needed_steps(graph: Graph) -> list[tuple[Step, tuple[int, ...]]]:
    """The steps and the slots they read. A solve by `lu` reads the matrix, not its factors."""
    factors = {slot for step in graph.steps if step.name == "lu" for slot in step.outputs}
    needed, steps = set(graph.outputs), []
    for step in reversed(graph.steps):
        if needed.intersection(step.outputs):
            reads = step.inputs
            if step.name == "custom_linear_solve":
                counts = step.params["const_lengths"]
                if factors.isdisjoint(reads) or len(reads) != sum(counts) + 1:
                    raise Unsuited
                reads = (*reads[: counts.matvec], reads[-1])
            needed.update(reads)
            steps.append((step, reads))
    return steps[::-1]


def _rule(*names: str) -> Callable[[Rule], Rule]:
    """Register ``f(scalars, step, *operands) -> results``."""

    def register(f: Rule) -> Rule:
        _RULES.update(dict.fromkeys(names, f))
        return f

    return register


def _each(f: Callable[..., Any], *arrays: np.ndarray) -> Nodes:
    arrays = np.broadcast_arrays(*arrays)
    results = list(map(f, *(array.ravel().tolist() for array in arrays)))
    return np.array(results, int).reshape(arrays[0].shape)


def _literals(scalars: Scalars, values: Any) -> Nodes | None:
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "fiub":
        return None
    return None if values.size > _LARGEST_STEP else _each(scalars.literal, values)


def _known(scalars: Scalars, nodes: Nodes) -> np.ndarray:
    """The values of whole numbers, which must not depend on anything."""
    values = [scalars.literals.get(node, math.nan) for node in nodes.ravel().tolist()]
    if not (np.abs(values) < 2**31).all():
        raise Unsuited
    return np.array(values).astype(int).reshape(nodes.shape)


def _elementwise(scalars: Scalars, step: Step, *operands: Nodes) -> list[Nodes]:
    dtype = step.output_types[0].dtype
    if dtype.kind in "iu":
        return _whole_numbers(scalars, step, *operands)
    if step.name in functions.PIECEWISE:
        if any(scalars.varies[node] for nodes in operands for node in nodes.flat):
            raise Unsuited
        return [_each(functools.partial(functions.PIECEWISE[step.name], scalars), *operands)]
    if step.name not in functions.SMOOTH:
        raise Unsuited
    f = functools.partial(functions.SMOOTH[step.name], scalars)
    if step.name == "mul" and any(x.ndim == 0 and x == ZERO for x in operands):
        f = functools.partial(scalars.apply, Op.MUL)  # A zero written alone is meant as a number.
    exponent = {"exponent": step.params["y"]} if step.name == "integer_pow" else {}
    return [_each(functools.partial(f, **exponent), *operands)]


def _whole_numbers(scalars: Scalars, step: Step, *operands: Nodes) -> list[Nodes]:
    """Indices are worked out at once. Any other step on integers is left to JAX."""
    if any(each.dtype.kind == "f" for each in step.input_types):
        raise Unsuited
    values = [
        _known(scalars, x).astype(t.dtype) for x, t in zip(operands, step.input_types, strict=True)
    ]
    quick = {"add": np.add, "sub": np.subtract, "mul": np.multiply}.get(step.name)
    with jax.core.eval_context():
        results = [quick(*values)] if quick else step(*values)
    return [_each(scalars.literal, np.asarray(result)) for result in results]


@_rule("convert_element_type")
def _convert(scalars: Scalars, step: Step, nodes: Nodes) -> list[Nodes]:
    old, new = step.input_types[0].dtype, step.output_types[0].dtype
    if np.can_cast(old, new):
        return [nodes]
    if old.kind == "f" and new.kind != "b":
        raise Unsuited
    if new.kind == "b" and not any(scalars.varies[node] for node in nodes.flat):
        return [_each(functools.partial(functions.PIECEWISE["ne"], scalars), nodes, np.array(ZERO))]
    return [_each(scalars.literal, _known(scalars, nodes).astype(new))]


@_rule("select_n")
def _select(scalars: Scalars, step: Step, which: Nodes, *cases: Nodes) -> list[Nodes]:
    if step.input_types[0].dtype.kind == "b" and len(cases) == 2:
        return [_each(scalars.select, which, *cases[::-1])]
    return [np.asarray(np.choose(_known(scalars, which), cases, mode="clip"))]


@_rule("iota")
def _iota(scalars: Scalars, step: Step) -> list[Nodes]:
    return [_each(scalars.literal, np.indices(step.params["shape"])[step.params["dimension"]])]


def _broadcast(params: Any, x: Nodes) -> Nodes:
    shape = np.ones(len(params["shape"]), int)
    shape[list(params["broadcast_dimensions"])] = x.shape
    return np.broadcast_to(x.reshape(shape), params["shape"])


def _slice(params: Any, x: Nodes) -> Nodes:
    strides = params["strides"] or [1] * x.ndim
    window: Any = *map(slice, params["start_indices"], params["limit_indices"], strides), ...
    return x[window]


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda p, x: x.squeeze(p["dimensions"]),
    "reshape": lambda p, x: x.transpose(p["dimensions"] or range(x.ndim)).reshape(p["new_sizes"]),
    "tile": lambda p, x: np.tile(x, p["reps"]),
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "rev": lambda p, x: np.flip(x, p["dimensions"]),
    "concatenate": lambda p, *xs: np.concatenate(xs, p["dimension"]),
    "stack": lambda p, *xs: np.stack(xs, p["axis"]),
    "unstack": lambda p, x: list(map(np.asarray, np.unstack(x, axis=p["axis"]))),
    "split": lambda p, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
}


@_rule(*_MOVES)
def _move(scalars: Scalars, step: Step, *operands: Nodes) -> list[Nodes]:
    results = _MOVES[step.name](step.params, *operands)
    return results if isinstance(results, list) else [np.asarray(results)]


@_rule("pad")
def _pad(scalars: Scalars, step: Step, x: Nodes, fill: Nodes) -> list[Nodes]:
    config, padded = step.params["padding_config"], np.full(step.output_types[0].shape, fill)
    if any(low < 0 or high < 0 for low, high, _ in config):
        raise Unsuited
    padded[tuple(slice(low, -high or None, gap + 1) for low, high, gap in config)] = x
    return [padded]


@_rule("dynamic_slice", "dynamic_update_slice")
def _window(scalars: Scalars, step: Step, x: Nodes, *rest: Nodes) -> list[Nodes]:
    sizes = step.params.get("slice_sizes") or rest[0].shape
    starts = _known(scalars, np.array(rest[len(rest) - x.ndim :], int))
    starts = np.clip(starts, 0, np.subtract(x.shape, sizes))
    window: Any = *map(slice, starts, starts + sizes), ...
    if step.name == "dynamic_slice":
        return [x[window]]
    result = x.copy()
    result[window] = rest[0]
    return [result]


@_rule("gather")
def _gather(scalars: Scalars, step: Step, x: Nodes, starts: Nodes) -> list[Nodes]:
    return [
        np.asarray(x.ravel()[_places(step, _known(scalars, starts), step.output_types[0].shape)])
    ]


@_rule("scatter", "scatter-add")
def _scatter(scalars: Scalars, step: Step, x: Nodes, starts: Nodes, updates: Nodes) -> list[Nodes]:
    result, places = x.ravel().tolist(), _places(step, _known(scalars, starts), updates.shape)
    for place, update in zip(places.ravel().tolist(), updates.ravel().tolist(), strict=True):
        result[place] = update if step.name == "scatter" else scalars.add(result[place], update)
    return [np.array(result, int).reshape(x.shape)]


def _places(step: Step, starts: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The flat place in the operand of each entry that is gathered or scattered."""
    offsets, collapsed, indexed, paired, partners = step.params["dimension_numbers"]
    operand, grid = step.input_types[0].shape, np.indices(shape)
    batch = [grid[axis] for axis in range(len(shape)) if axis not in offsets]
    place = np.zeros((len(operand), *shape), int)
    place[[axis for axis in range(len(operand)) if axis not in (*collapsed, *paired)]] = grid[
        list(offsets)
    ]
    for k, axis in enumerate(indexed):
        place[axis] += starts[(*batch, k)]
    for axis, partner in zip(paired, partners, strict=True):
        place[axis] = batch[partner]
    try:
        return np.asarray(np.ravel_multi_index(tuple(place), operand))
    except ValueError as error:  # What happens out of range depends on the mode.
        raise Unsuited from error


@_rule("platform_index")
def _platform(scalars: Scalars, step: Step) -> list[Nodes]:
    """JAX writes a few of its own functions differently for the kernels of a TPU."""
    if step.params["platforms"] != (("mosaic",), None):
        raise Unsuited
    return [np.array(ONE)]


@_rule("cond")
def _branch(scalars: Scalars, step: Step, index: Nodes, *operands: Nodes) -> list[Nodes]:
    branches = step.params["branches"]
    branch = branches[np.clip(_known(scalars, index), 0, len(branches) - 1)]
    return flatten(scalars, from_jaxpr(branch), operands)


@_rule("reduce_sum", "reduce_prod", "reduce_and", "reduce_or", "reduce_max", "reduce_min")
def _reduce(scalars: Scalars, step: Step, x: Nodes) -> list[Nodes]:
    axes, (shape, dtype), name = step.params["axes"], step.output_types[0], step.name[7:]
    if dtype.kind in "iu" or not x.size:
        return _whole_numbers(scalars, step, x)
    rows = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(math.prod(shape), -1).tolist()
    if name == "sum":
        return [np.array(list(map(scalars.total, rows))).reshape(shape)]
    if name != "prod" and any(scalars.varies[node] for node in x.flat):
        raise Unsuited
    f = functools.partial(functions.PIECEWISE.get(name, Scalars.mul), scalars)
    return [np.array([functools.reduce(f, row) for row in rows]).reshape(shape)]


@_rule("argmax")
def _argmax(scalars: Scalars, step: Step, x: Nodes) -> list[Nodes]:
    if x.ndim != 1 or step.input_types[0].dtype != np.float64 or any(scalars.varies[i] for i in x):
        raise Unsuited
    (best, *others), place = x.tolist(), ZERO
    for k, other in enumerate(others, 1):
        place = scalars.select(scalars.apply(Op.LT, best, other), scalars.literal(k), place)
        best = scalars.apply(Op.MAX, best, other)
    return [np.array(place)]


@_rule("dot_general")
def _dot(scalars: Scalars, step: Step, a: Nodes, b: Nodes) -> list[Nodes]:
    (summed, batch), (shape, dtype) = step.params["dimension_numbers"], step.output_types[0]

    def arranged(x: Nodes, side: int) -> Nodes:
        """With the axes (batch, free, summed)."""
        free = [i for i in range(x.ndim) if i not in (*batch[side], *summed[side])]
        groups = batch[side], free, summed[side]
        sizes = [math.prod(x.shape[i] for i in axes) for axes in groups]
        return x.transpose([i for axes in groups for i in axes]).reshape(sizes)

    a, b = arranged(a, 0), arranged(b, 1)
    if (
        dtype != np.float64
        or np.einsum("bik,bjk->", 1 * (a != ZERO), 1 * (b != ZERO)) > _LARGEST_STEP
    ):
        raise Unsuited
    sums = [
        scalars.total(map(scalars.mul, row, column))
        for rows, columns in zip(a.tolist(), b.tolist(), strict=True)
        for row in rows
        for column in columns
    ]
    return [np.array(sums, int).reshape(shape)]


@_rule("custom_linear_solve")
def _solve(scalars: Scalars, step: Step, *operands: Nodes) -> list[Nodes]:
    *fixed, right = operands
    if not 0 < right.size <= _LARGEST_SOLVE or len(step.outputs) > 1:
        raise Unsuited
    multiply = from_jaxpr(step.params["jaxprs"].matvec)
    units = np.eye(right.size, dtype=int).reshape(-1, *right.shape)  # The nodes of 0 and 1.
    columns = [flatten(scalars, multiply, [*fixed, unit])[0].ravel() for unit in units]
    solution = matrices.solve(scalars, np.column_stack([*columns, right.ravel()]).tolist())
    return [np.array(solution).reshape(right.shape)]


@_rule("qr")
def _triangle(scalars: Scalars, step: Step, a: Nodes) -> list[Nodes | None]:
    """Only R, of one matrix that has no derivative."""
    if a.ndim != 2 or step.params["pivoting"] or a.size * min(a.shape) > _LARGEST_STEP:
        raise Unsuited
    if not scalars.moved_by(scalars.inputs).isdisjoint(a.ravel().tolist()):
        raise Unsuited
    rows = matrices.triangle(scalars, a.tolist())
    return [None, np.array(rows)[: step.output_types[1].shape[0]]]
