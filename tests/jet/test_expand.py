"""Blocks of directions, scouts, and derivatives of the series."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pbnf_jax.jet.derivatives import series
from pbnf_jax.jet.expand import Scout, expand
from pbnf_jax.recording.program import trace


def test_a_scout_chooses_the_scales_of_all_blocks():
    rates, x = np.array([4.0, 0.5]), np.zeros(2)
    points = np.vstack([np.eye(2), np.random.default_rng(0).normal(size=(1001, 2, 2)) @ [1, 1j]])
    program = trace(lambda x: jnp.exp(rates @ x), x)
    scout = Scout(1, 2, lambda _, along_axes, scales: (scales / jnp.abs(along_axes[1]), 0 * scales))
    values, _, scales = jax.jit(
        lambda: expand(program, x, jnp.asarray(points).__getitem__, len(points), 5, scout=scout)
    )()
    np.testing.assert_allclose(scales, 1 / rates, rtol=1e-15)
    expected = [points.sum(axis=1) ** k / math.factorial(k) for k in range(6)]
    np.testing.assert_allclose(values, expected, rtol=1e-12)


@pytest.mark.parametrize(("order", "transform"), [(3, jax.jacrev), (5, jax.jacfwd)])
def test_derivatives_in_the_point_the_direction_and_a_closure(order, transform):
    """f = x₁² + 1/(a + x₀), through a solve and a root, at x₁ = 0."""

    def coefficients(v):
        def f(x):
            matrix = jnp.diag(jnp.sqrt(v[2] + x[0]) * np.ones(2))
            y = jnp.linalg.solve(matrix, np.array([1.0, 0.0]))
            return x[1] ** 2.0 + y @ y

        x = jnp.stack([v[0], v[3]])
        return series(trace(f, x), x, jnp.stack([v[1], 1j])[None], order)[-1, 0].real

    v = np.array([0.5, 0.7, 1.5, 0.0])

    def exact(v):
        return (-v[1]) ** order / (v[0] + v[2]) ** (order + 1)

    def twice(f):
        return jax.jit(transform(jax.grad(f)) if order == 3 else transform(f))(v)

    np.testing.assert_allclose(twice(coefficients), twice(exact), rtol=1e-13, atol=1e-16)
