"""Compiled series, and a reference that uses no derivatives at all."""

import functools

import jax
import numpy as np

from pbnf_jax.jet.derivatives import series
from pbnf_jax.recording.program import trace


@functools.cache
def _series():
    return jax.jit(series, static_argnames="order")


def expand(f, x, directions, order, margin=None, args=()):
    x = np.asarray(x, float)
    program = trace(f, x, args)
    return np.asarray(_series()(program, x, np.asarray(directions) * 1.0, order, margin))


def interpolated(f, x, direction, order, radius=0.1):
    """Taylor coefficients of the polynomial through values of f at Chebyshev points on a line."""
    s = np.polynomial.chebyshev.chebpts1(60)
    values = jax.jit(lambda xs: jax.lax.map(f, xs))(x + radius * np.outer(s, direction))
    fit = np.polynomial.chebyshev.chebfit(s, np.asarray(values).reshape(len(s), -1), 15)
    derivatives = [np.polynomial.chebyshev.chebder(fit, k) for k in range(order + 1)]
    taylor = np.array([np.polynomial.chebyshev.chebval(0, each) for each in derivatives])
    scale = np.cumprod([1, *(radius * np.arange(1, order + 1))])
    return taylor / scale[:, None]
