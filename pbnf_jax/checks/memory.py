"""Refusal of requests that would exhaust memory, before anything is allocated."""

import os

from pbnf_jax.checks.status import PbnfError

_VARIABLE = "PBNF_MEMORY_LIMIT_GB"
_DEFAULT_GB = 8.0


def require_memory(size: float, what: str) -> None:
    """Raise if ``size`` bytes exceed the limit. ``what`` describes the request."""
    setting = os.environ.get(_VARIABLE, _DEFAULT_GB)
    try:
        limit = float(setting)
    except ValueError as error:
        raise PbnfError(f"{_VARIABLE} must be a number of gigabytes, not {setting!r}.") from error
    if size > limit * 1e9:
        raise PbnfError(
            f"{what} needs about {min(size, 1e300) / 1e9:.3g} GB of memory, above the limit of "
            f"{limit:g} GB. Lower the order, or raise the limit with the environment variable "
            f"{_VARIABLE}."
        )
