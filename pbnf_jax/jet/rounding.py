"""How much rounding a value carries, so that a zero can be told from a small number.

``0.1 + 0.2 − 0.3`` is a zero, while ``5e-17`` is a small number. The difference lies in how they
were computed. A value's rounding is a few ε times its *size*, which is its magnitude as if nothing
had cancelled on the way to it: 0.6 and 5e-17 here.

Sizes are worked out backwards and on demand, so only what leads to a singularity costs anything.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.checks.status import is_inexact
from pbnf_jax.recording.graph import Step

ROUNDING = 4 * np.finfo(float).eps
# Sizes are upper bounds that grow with every step, so they look back only this many.
_STEPS = 32


class _Origin(NamedTuple):
    """The value is kept so that no other array can take its ``id``."""

    value: Any
    rule: Callable[..., Array]
    step: Any
    operands: Sequence[Any]


@dataclasses.dataclass(frozen=True)
class History:
    """The origins of the values in which something may have cancelled, by their ``id``."""

    origins: dict[int, _Origin] = dataclasses.field(default_factory=dict)
    sizes: dict[int, Array] = dataclasses.field(default_factory=dict)

    def nested(self) -> "History":
        """The history for a graph within this one, whose sizes must not leak out of a loop."""
        return History(self.origins)

    def record(self, step: Step, operands: Sequence[Any], value: Any) -> None:
        """Note that a step made this value of these."""
        if step.name not in _RULES or not is_inexact(value) or any(x is value for x in operands):
            return
        if step.name in _CANCELLING or any(id(x) in self.origins for x in operands):
            self.origins[id(value)] = _Origin(value, _RULES[step.name], step, operands)

    def record_copy(self, original: Any, value: Any) -> None:
        """Note that a value is the original with more axes."""
        if value is not original and id(original) in self.origins:
            self.origins[id(value)] = _Origin(value, _same, None, [original])

    def rounding(self, value: Any) -> Array:
        """A bound on the rounding error of a value, or zero where none is known."""
        size = self._size(value, _STEPS)
        return lax.select(size < np.inf, ROUNDING * size, lax.full_like(size, 0))

    def rounding_of_zero(self, value: Any) -> Array | None:
        """The same, but None if nothing has cancelled, so that only 0.0 is zero."""
        return self.rounding(value) if id(value) in self.origins else None

    def _size(self, value: Any, steps: int) -> Array:
        key = id(value)
        if key not in self.sizes and key in self.origins and steps:
            _, rule, step, operands = self.origins[key]
            size = functools.partial(self._size, steps=steps - 1)
            self.sizes[key] = rule(size, step, value, *operands)
        return self.sizes[key] if key in self.sizes else magnitude(value)


def magnitude(value: Any) -> Array:
    """The absolute value, with no derivative."""
    return lax.abs(lax.stop_gradient(value if is_inexact(value) else value.astype(float)))


Size = Callable[[Any], Array]


def _same(size: Size, step: Step, y: Array, u: Array) -> Array:
    return jnp.broadcast_to(size(u), np.shape(y))


def _linear(size: Size, step: Step, y: Array, *operands: Array) -> Array:
    return step(*(size(x) if is_inexact(x) else x for x in operands))[0]


def _sum(size: Size, step: Step, y: Array, a: Array, b: Array) -> Array:
    return lax.add(size(a), size(b))


def _product(size: Size, step: Step, y: Array, a: Array, b: Array) -> Array:
    times: Any = lax.mul
    if step.name == "dot_general":
        axes = step.params["dimension_numbers"]
        times = functools.partial(lax.dot_general, dimension_numbers=axes)
    return lax.add(times(size(a), magnitude(b)), times(magnitude(a), size(b)))


def _quotient(size: Size, step: Step, y: Array, a: Array, b: Array) -> Array:
    return lax.div(lax.add(size(a), lax.mul(magnitude(y), size(b))), magnitude(b))


def _power(size: Size, step: Step, y: Array, u: Array) -> Array:
    exponent = step.params.get("y", 2)
    return abs(exponent) * magnitude(u) ** (exponent - 1) * size(u)


def _with_slope(slope: Callable[[Array, Array], Any]) -> Callable[..., Array]:
    """The rule for y = f(u), from a bound on |f′| in terms of |y| and |u|."""

    def rule(size: Size, step: Step, y: Array, u: Array) -> Array:
        result = magnitude(y)
        return result + slope(result, magnitude(u)) * size(u)

    return rule


# rule(size, step, result, *operands) -> the result's size. Other steps start afresh.
_RULES: dict[str, Any] = {
    name: rule
    for names, rule in {
        "abs conj convert_element_type imag neg real stop_gradient": _same,
        "broadcast_in_dim concatenate reshape rev slice squeeze stack tile transpose": _linear,
        "cumsum dynamic_slice dynamic_update_slice gather pad reduce_sum select_n": _linear,
        "add add_any complex sub": _sum,
        "dot_general mul": _product,
        "div": _quotient,
        "integer_pow square": _power,
        "cos sin tanh": _with_slope(lambda y, u: 1.0),
        "exp": _with_slope(lambda y, u: y),
        "expm1 sinh": _with_slope(lambda y, u: 1 + y),
        "log": _with_slope(lambda y, u: 1 / u),
        "one_minus_square": _with_slope(lambda y, u: 2 * u),
        "tan": _with_slope(lambda y, u: 1 + y * y),
    }.items()
    for name in names.split()
}
# The steps that can make a zero out of operands that are not small.
_CANCELLING = {"add", "add_any", "sub", "cumsum", "reduce_sum", "dot_general", "one_minus_square"}
_CANCELLING |= {"cos", "sin", "tan", "log"}
