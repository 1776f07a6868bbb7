"""JAX's elementwise primitives in the operations of a tape, as ``f(scalars, *nodes)``."""

import math
from collections.abc import Callable

from pbnf_jax.tape.scalars import ONE, ZERO, Op, Scalars


def _integer_power(s: Scalars, u: int, exponent: int) -> int:
    if exponent <= 0:
        return s.apply(Op.POW, u, s.literal(exponent)) if exponent else ONE
    # Square and multiply: unlike the recurrence for a power, it holds at and near u = 0.
    result = u
    for bit in f"{exponent:b}"[1:]:
        result = s.mul(s.mul(result, result), u if bit == "1" else ONE)
    return result


def _one_minus_square(s: Scalars, u: int) -> int:
    return s.mul(s.sub(ONE, u), s.add(ONE, u))


def _decay(s: Scalars, u: int) -> tuple[int, int]:
    """Whether u is negative, and −|u| as the smooth function that it is on this side."""
    negative = s.apply(Op.LT, s.stop(u), ZERO)
    return negative, s.mul(s.select(negative, ONE, s.literal(-1)), u)


def _tanh(s: Scalars, u: int) -> int:
    negative, decay = _decay(s, u)
    less_one = s.apply(Op.EXPM1, s.times(2, decay))
    ratio = s.div(less_one, s.add(less_one, s.literal(2)))
    return s.mul(s.select(negative, ONE, s.literal(-1)), ratio)


def _logistic(s: Scalars, u: int) -> int:
    negative, decay = _decay(s, u)
    small = s.apply(Op.EXP, decay)
    return s.div(s.select(negative, small, ONE), s.add(ONE, small))


def _hyperbolic(op: Op, combine: Callable[..., int]) -> Callable[[Scalars, int], int]:
    return lambda s, u: s.times(0.5, combine(s, s.apply(op, u), s.apply(op, s.times(-1, u))))


SMOOTH: dict[str, Callable[..., int]] = {
    "add": Scalars.add,
    "add_any": Scalars.add,
    "sub": Scalars.sub,
    "mul": Scalars.mul,
    "div": Scalars.div,
    "neg": lambda s, u: u and s.times(-1, u),
    "stop_gradient": Scalars.stop,
    "square": lambda s, u: s.mul(u, u),
    "one_minus_square": _one_minus_square,
    "integer_pow": _integer_power,
    "fractional_pow": lambda s, u, exponent: s.apply(Op.POW, u, exponent),
    "sqrt": lambda s, u: s.apply(Op.SQRT, u),
    "rsqrt": lambda s, u: s.apply(Op.POW, u, s.literal(-0.5)),
    "exp": lambda s, u: s.apply(Op.EXP, u),
    "expm1": lambda s, u: s.apply(Op.EXPM1, u),
    "log": lambda s, u: s.apply(Op.LOG, u, u),
    "log1p": lambda s, u: s.apply(Op.LOG1P, u, s.add(ONE, u)),
    "sin": lambda s, u: s.apply(Op.SIN, u),
    "cos": lambda s, u: s.apply(Op.COS, u),
    "tan": lambda s, u: s.div(s.apply(Op.SIN, u), s.apply(Op.COS, u)),
    "atan": lambda s, u: s.apply(Op.ATAN, u, s.add(ONE, s.mul(u, u))),
    "asin": lambda s, u: s.apply(Op.ASIN, u, s.apply(Op.SQRT, _one_minus_square(s, u))),
    "sinh": _hyperbolic(Op.EXPM1, Scalars.sub),
    "cosh": _hyperbolic(Op.EXP, Scalars.add),
    "tanh": _tanh,
    "logistic": _logistic,
}

# These may take only what does not vary with x.
PIECEWISE: dict[str, Callable[..., int]] = {
    "lt": lambda s, a, b: s.apply(Op.LT, a, b),
    "le": lambda s, a, b: s.apply(Op.LE, a, b),
    "gt": lambda s, a, b: s.apply(Op.LT, b, a),
    "ge": lambda s, a, b: s.apply(Op.LE, b, a),
    "eq": lambda s, a, b: s.apply(Op.EQ, a, b),
    "ne": lambda s, a, b: s.sub(ONE, s.apply(Op.EQ, a, b)),
    "is_finite": lambda s, u: s.apply(Op.LT, s.apply(Op.ABS, u), s.literal(math.inf)),
    "and": Scalars.mul,
    "or": lambda s, a, b: s.apply(Op.MAX, a, b),
    "not": lambda s, u: s.sub(ONE, u),
    "abs": lambda s, u: s.apply(Op.ABS, u),
    "max": lambda s, a, b: s.apply(Op.MAX, a, b),
    "min": lambda s, a, b: s.times(-1, s.apply(Op.MAX, s.times(-1, a), s.times(-1, b))),
    "sign": lambda s, u: s.select(
        s.apply(Op.EQ, u, u), s.sub(s.apply(Op.LT, ZERO, u), s.apply(Op.LT, u, ZERO)), s.stop(u)
    ),
}
