"""Conversion and validation of what users pass in."""

import inspect
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import PbnfError, array_module


def require_x64() -> None:
    """Refuse to work in single precision."""
    if not jax.config.read("jax_enable_x64"):
        raise PbnfError(
            "pbnf_jax needs float64, but JAX's x64 mode is off. Turn it on with "
            'jax.config.update("jax_enable_x64", True).'
        )


def as_real(value: Any, name: str) -> Array:
    """A float64 array from a number, a list or an array of any real type."""
    require_x64()
    if hasattr(value, "z") and hasattr(value, "status"):
        raise PbnfError(f"{name} must be an array, not a whole {type(value).__name__}. Pass its z.")
    try:
        array = array_module(value).asarray(value)
    except (TypeError, ValueError) as error:
        raise PbnfError(f"{name} must be an array of real numbers: {error}") from error
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        raise PbnfError(f"{name} must hold real numbers, not {array.dtype}.")
    array = array.astype(np.float64)
    return jax.device_put(array) if isinstance(array, np.ndarray) else array


def as_vector(value: Any, name: str) -> Array:
    """One flat float64 array."""
    vector = as_real(value, name)
    if vector.ndim != 1:
        raise PbnfError(
            f"{name} must be one flat array, but has shape {vector.shape}. Flatten it, or use "
            "jax.vmap for a batch."
        )
    return vector


def as_phase_point(value: Any, name: str = "z") -> Array:
    """One point ``(q, p)`` of phase space."""
    z = as_vector(value, name)
    if z.size % 2 or not z.size:
        raise PbnfError(
            f"{name} must have an even length, the coordinates q and then their momenta p, but "
            f"its length is {z.size}."
        )
    return z


def as_points(value: Any, size: int, name: str) -> Array:
    """Points with ``size`` components along the last axis, after any batch axes."""
    points = as_real(value, name)
    if points.shape[-1:] != (size,):
        raise PbnfError(
            f"{name} must have {size} components along its last axis, but has shape {points.shape}."
        )
    return points


def as_order(order: Any, minimum: int) -> int:
    """An order of expansion, which sets array shapes and so cannot be traced."""
    try:
        value = operator.index(order)
    except TypeError as error:
        raise PbnfError(
            f"order must be a Python integer, not {order!r}. Under jit, make it static."
        ) from error
    if value < minimum:
        raise PbnfError(f"order must be at least {minimum}, but is {value}.")
    return value


def as_count(count: Any, name: str = "count") -> int:
    if not isinstance(count, int | np.integer) or count < 1:
        raise PbnfError(f"{name} must be a positive integer, not {count!r}.")
    return int(count)


def require_known_to(h: Any, order: int) -> None:
    """If h is a system's Hamiltonian, let the system refuse an order that it cannot give."""
    if check := getattr(getattr(h, "__self__", None), "_require_order", None):
        check(order)


def as_function(f: Any, name: str) -> Callable[..., Any]:
    if not callable(f):
        remedy = " Pass its hamiltonian." if hasattr(f, "hamiltonian") else ""
        raise PbnfError(f"{name} must be a function, not {type(f).__name__}.{remedy}")
    return f


def require_function(f: Any, count: int, usage: str) -> None:
    """Refuse what cannot be called with ``count`` arguments, which ``usage`` describes."""
    as_function(f, usage)
    try:
        signature = inspect.signature(f, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*range(count))
    except TypeError as error:
        raise PbnfError(
            f"The function is called as {usage}, with the whole point in one flat array, but its "
            f"parameters are ({', '.join(signature.parameters)}): {error}. Check args, or wrap "
            "the function in a lambda."
        ) from error


def as_args(args: Any) -> tuple[Any, ...]:
    """The extra arguments of a user's function."""
    if not isinstance(args, tuple | list):
        raise PbnfError(
            f"args must be a tuple, not {type(args).__name__}. For one argument, write "
            "args=(value,)."
        )
    return tuple(args)
