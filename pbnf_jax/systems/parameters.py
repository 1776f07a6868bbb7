"""Checks of the ready-made systems' parameters, which may be traced."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_real
from pbnf_jax.checks.status import PbnfError, Status, is_concrete


def as_number(value: Any, name: str) -> Array:
    return _as_shaped(value, name, (), "be one number")


def as_bodies(value: Any, shape: tuple[int, int], name: str = "positions") -> Array:
    return _as_shaped(value, name, shape, f"have shape {shape}, with one row for each body")


def as_positive(value: Any, name: str, count: int | None = None, mass: bool = False) -> Array:
    """One positive number, or `count` of them. For a `mass`, the error has a status."""
    if count is None:
        array = as_number(value, name)
    else:
        array = _as_shaped(value, name, (count,), f"be {count} numbers")
    if not is_concrete(array):
        # The system gives a mass its own status.
        return array if mass else array * jnp.where(array > 0, 1.0, np.nan)
    if not np.all((np.asarray(array) > 0) & np.isfinite(array)):
        status = Status.NON_POSITIVE_MASS if mass else None
        raise PbnfError(f"{name} must be positive and finite, not {array}.", status)
    return array


def _as_shaped(value: Any, name: str, shape: tuple[int, ...], wanted: str) -> Array:
    array = as_real(value, name)
    if array.shape != shape:
        raise PbnfError(f"{name} must {wanted}, but has shape {array.shape}.")
    return array
