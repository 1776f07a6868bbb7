"""Which calls are of a function in the library, perhaps under ``vmap``.

``vmap``, ``grad`` and ``jvp`` keep the name of a call and change what it computes. So the name only
suggests candidates, and one is accepted if tracing it gives the very same jaxpr.
"""

import functools
import itertools
import os
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.recording.library import SMOOTH_FORMS, SmoothForm

Axes = tuple[int | None, ...]
Shape = tuple[int, ...]

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
# A call that none of these candidates matches is expanded as JAX wrote it.
_MOST_CANDIDATES = 200
_RECOGNISED: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def smooth_form(call: dict[str, Any]) -> Callable[..., Array] | None:
    """What to inline in place of a call of one of JAX's own functions, given the call's params."""
    form, jaxpr = SMOOTH_FORMS.get(call["name"]), call["jaxpr"]
    if form is None:
        return None
    if jaxpr not in _RECOGNISED:
        _RECOGNISED[jaxpr] = _match(form, jaxpr)
    return _RECOGNISED[jaxpr]


def _match(form: SmoothForm, jaxpr: Any) -> Callable[..., Array] | None:
    source = getattr(jaxpr, "jaxpr", jaxpr).debug_info.func_filename or ""
    inputs, outputs = jaxpr.in_avals, jaxpr.out_avals
    if not source.startswith(_JAX_FOLDER) or (len(inputs), len(outputs)) != (form.operands, 1):
        return None
    if np.float64 not in (a.dtype for a in inputs) or any(a.dtype.kind == "c" for a in inputs):
        return None
    types = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in inputs]
    text, sizes = str(jaxpr), sorted(outputs[0].shape)
    candidates = (
        levels
        for depth in range(len(sizes) + 1)
        for levels, shape in _mappings([a.shape for a in inputs], depth, form.rank)
        if sorted(shape) == sizes
    )
    for levels in itertools.islice(candidates, _MOST_CANDIDATES):
        try:
            call, *moves = jax.make_jaxpr(_mapped(form.original, levels))(*types).eqns
        except (TypeError, ValueError):  # The function does not take these shapes.
            continue
        only_moves = all(move.primitive.name == "transpose" for move in moves)
        if only_moves and str(call.params.get("jaxpr")) == text:
            permutations = [move.params["permutation"] for move in moves]
            return functools.partial(_in_place_of, _mapped(form.smooth, levels), permutations)
    return None


def _mappings(
    shapes: Sequence[Shape], depth: int, rank: int
) -> Iterator[tuple[tuple[Axes, ...], Shape]]:
    """The ``in_axes`` of every ``depth`` nested vmaps, with the shape of their result.

    The function takes the last ``rank`` axes to one number, and broadcasts over the others.
    """
    if not depth:
        outer = (reversed(shape[: len(shape) - rank]) for shape in shapes)
        yield (), tuple(map(max, itertools.zip_longest(*outer, fillvalue=1)))
        return
    for axes in itertools.product(*([*range(len(shape)), None] for shape in shapes)):
        pairs = list(zip(shapes, axes, strict=True))
        sizes = {shape[axis] for shape, axis in pairs if axis is not None}
        if len(sizes) == 1:
            inner = [tuple(n for i, n in enumerate(shape) if i != axis) for shape, axis in pairs]
            for levels, shape in _mappings(inner, depth - 1, rank):
                yield (axes, *levels), (*sizes, *shape)


def _mapped(f: Callable[..., Array], levels: Sequence[Axes]) -> Callable[..., Array]:
    return functools.reduce(jax.vmap, reversed(levels), lambda *operands: f(*operands))


def _in_place_of(f: Callable[..., Array], permutations: Sequence[Shape], *operands: Array) -> Array:
    """The result of f before vmap moves the mapped axes to the front, as the call returns it."""
    result = f(*(jnp.asarray(x, np.float64) for x in operands))
    for permutation in reversed(permutations):
        result = jnp.transpose(result, np.argsort(permutation).tolist())
    return result
