"""The size against which a step in a parameter is long or short."""

from typing import Any

import numpy as np

from pbnf_jax.checks.status import array_module


def ruler(parameter: Any, start: Any, stop: Any) -> Any:
    """The interval's length or, if that is less, the parameter's own size.

    So each decade of a long interval counts alike. Zero is passed at the size of the smaller end,
    and the ruler vanishes only for an interval of no length. Each component has its own.
    """
    xp = array_module(parameter, start, stop)
    ends = xp.abs(xp.stack([start, stop]))
    smallest = xp.where(ends > 0, ends, np.inf).min(axis=0)
    return xp.minimum(xp.abs(stop - start), xp.maximum(xp.abs(parameter), smallest))
