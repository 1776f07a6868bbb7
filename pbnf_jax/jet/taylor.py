"""The Taylor polynomial of a function."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_args, as_order, as_vector
from pbnf_jax.checks.memory import require_memory
from pbnf_jax.checks.status import PbnfError, is_concrete
from pbnf_jax.compilation.stage import is_plain, stage_for
from pbnf_jax.compilation.waiting import announced
from pbnf_jax.jet.balance import PROBE_ORDER, balanced_scales, generic_step, monomials_of
from pbnf_jax.jet.derivatives import series, value
from pbnf_jax.jet.expand import Scout, expand, widest
from pbnf_jax.jet.explain import diagnose
from pbnf_jax.jet.series import generic_offsets, twin_misfit, twins
from pbnf_jax.polynomial.grid import grid
from pbnf_jax.polynomial.monomials import count, count_up_to, exponents, exponents_up_to, rank
from pbnf_jax.polynomial.polynomial import Polynomial
from pbnf_jax.recording.program import Program, trace

# Above this order, real directions lose more digits than complex ones.
_REAL_ORDER = 8
# From this many terms in an array, a plain call runs long enough to be worth optimising.
_HEAVY = 20_000
# Under the user's jit, so few steps compile as quickly as a tape's machine, and run twice as fast.
_SHORT = 100
# Nested jacfwd must match the series to this fraction of a degree's size, or that of the largest.
_AGREEMENT, _NOISE = 1e-10, 1e-14
_LOST = 1e-8  # the relative error at which digits count as lost
_UNEXPLAINED = {
    "jet": "The Taylor coefficients overflow, or cancel between eigenvalues that nearly tie. Lower "
    "the order, rescale the variables, or write a sum over eigenvalues as a trace.",
    "jacfwd": 'Nested jacfwd is inaccurate or overflows, although f is smooth. Use method="jet".',
}


def taylor(
    f: Callable[..., Any], x: Any, order: int, args: tuple[Any, ...] = (), method: str = "jet"
) -> Polynomial:
    """The Taylor polynomial of ``f(x + dx, *args)`` in dx.

    Args:
        f: a JAX function of one flat array, with a real scalar or array value.
        x: the point.
        order: the highest degree.
        args: further arguments of f.
        method: "jet" carries series along a few directions, and compiles in about the same time
            at any order. "jacfwd" nests forward derivatives, and is practical up to order 4 or so.

    Raises:
        PbnfError: if f is not finite or not smooth at x. Under ``jit`` or ``vmap`` the
            coefficients are NaN instead.

    Examples:
        >>> import jax.numpy as jnp
        >>> import pbnf_jax as pb
        >>> poly = pb.taylor(lambda x: jnp.exp(x[0]) * jnp.sin(x[1]), [0, 0], 4)
        >>> print(poly.coefficient((2, 1)).round(12))
        0.5
    """
    x, order = as_vector(x, "x"), as_order(order, 0)
    if method not in ("jet", "jacfwd"):
        raise PbnfError(f'method must be "jet" or "jacfwd", not {method!r}.')
    if not x.size:
        raise PbnfError("x must have at least one component.")
    program, n = trace(f, x, as_args(args)), x.size
    entries = (order + 1) * count(n, order) if method == "jet" else (n + 1) ** order
    size = entries * 64 * math.prod(program.shape) + 40 * n * count_up_to(n, order)
    require_memory(size, f"A Taylor polynomial of order {order} in {n} variables")
    with announced(f"a Taylor polynomial of order {order} in {n} variables"):
        is_short = not is_plain(program, x) and len(program.graph.steps) <= _SHORT
        chosen = program.as_written() if is_short or method == "jacfwd" else program
        coefficients = (_by_jet if method == "jet" else _by_jacfwd)(chosen, x, order)
        failed = is_concrete(coefficients) and np.isnan(coefficients).any()
    if failed:
        status, message = diagnose(program, x, order)
        raise PbnfError(message or _UNEXPLAINED[method], status)
    return Polynomial(coefficients, n, order, program.shape)


@stage_for(lambda program, x, order: order * count(x.size, order) * widest(program) > _HEAVY)
def _by_jet(program: Program, x: Array, order: int) -> Array:
    if not order:
        return _finite_or_nan(value(program, x)[None])
    n, lattice = x.size, grid(x.size, order, order <= _REAL_ORDER)
    size = len(lattice.labels)
    # The large terms of eigenvalues that nearly tie may cancel in a sum, and leave only rounding.
    steps = program.graph.walk() if isinstance(program, Program) else ()
    may_cancel = any(step.name in ("eigh", "svd") for step in steps)
    extra = np.vstack([np.eye(n), twins(generic_offsets(n) / 2)])

    def choose(attempt: Array, along_axes: Array, scales: Array) -> tuple[Array, Array]:
        chosen = scales * balanced_scales(along_axes)
        step = generic_step(x, attempt, along_axes, scales)
        return jnp.where(jnp.isfinite(chosen) & (chosen > 0), chosen, scales), step

    degree, scout = max(order, PROBE_ORDER), Scout(3, n, choose)
    directions = lattice.after(extra)
    values, _, scales = expand(program, x, directions, len(extra) + size, degree, scout=scout)
    along_axes, along_twins, values = jnp.split(values[: order + 1], [n, n + 2], axis=1)
    if may_cancel:
        along_axes = jnp.where(_is_rounding(along_twins), np.nan, along_axes)
    columns = jax.vmap(lattice.coefficients, 2, 1)(values.reshape(order + 1, size, -1))
    scaled = columns.real.reshape(-1, *program.shape)
    # The powers of a single variable are known directly, free of the others' rounding.
    pure = rank(np.arange(1, order + 1)[:, None, None] * np.eye(n, dtype=int)[None])
    scaled = scaled.at[pure].set(along_axes[1:].real).at[0].set(along_axes[0, 0].real)
    factors = monomials_of(scales, -exponents_up_to(n, order))
    return _finite_or_nan(scaled * factors.reshape(-1, *[1] * len(program.shape)))


def _is_rounding(along_twins: Array) -> Array:
    """Whether the series along d and a multiple of d disagree, as only rounding makes them."""
    sizes = _LOST * jnp.abs(along_twins[1:, 0]).max() + _NOISE * jnp.abs(along_twins[0]).max()
    return twin_misfit(along_twins)[1:].max() > sizes


@stage_for(lambda program, x, order: x.size**order * widest(program) > _HEAVY)
def _by_jacfwd(program: Program, x: Array, order: int) -> Array:
    def tensors(x: Array, degree: int) -> list[Array]:
        """The derivatives up to this degree, each flat along its last axis."""
        if not degree:
            return [program(x)[..., None]]

        def below(x: Array) -> tuple[Array, list[Array]]:
            lower = tensors(x, degree - 1)
            return lower[-1], lower

        top, lower = jax.jacfwd(below, has_aux=True)(x)
        return [*lower, top.reshape(*program.shape, -1)]

    parts = []
    for degree, tensor in enumerate(tensors(x, order)):
        powers = exponents(x.size, degree)
        variables = np.repeat(np.tile(np.arange(x.size), len(powers)), powers.ravel())
        index = variables.reshape(len(powers), degree) @ x.size ** np.arange(degree)
        factorials = np.cumprod([1.0, *range(1, degree + 1)])[powers].prod(axis=1)
        parts.append(tensor[..., index] / np.broadcast_to(factorials, (*program.shape, len(index))))
    coefficients = jnp.moveaxis(jnp.concatenate(parts, -1), -1, 0)
    # Forward mode picks one side of a kink without a word. A few series show whether there is any.
    directions = np.vstack([np.eye(x.size), generic_offsets(x.size)])
    lines = series(program, x, directions, order and max(order, 2))
    wrong = jnp.isnan(lines).any()
    if program.structure.misleads_jax:
        wrong |= _differ(coefficients, directions[-1], lines[: order + 1, -1])
    return _finite_or_nan(jnp.where(wrong, np.nan, coefficients))


def _differ(coefficients: Array, direction: np.ndarray, line: Array) -> Array:
    """Whether a polynomial has another series than ``line`` along a positive direction."""
    powers = exponents_up_to(direction.size, len(line) - 1)
    weights = (powers.sum(axis=1) == np.c_[: len(line)]) * (direction[None] ** powers).prod(axis=1)
    found, sizes = (jnp.tensordot(weights, c, 1) for c in (coefficients, jnp.abs(coefficients)))
    return (jnp.abs(found - line) > _AGREEMENT * sizes + _NOISE * sizes.max(0, keepdims=True)).any()


def _finite_or_nan(coefficients: Array) -> Array:
    return jnp.where(jnp.isfinite(coefficients).all(), coefficients, np.nan)
