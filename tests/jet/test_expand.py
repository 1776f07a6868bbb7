"""Blocks of directions, probes, and derivatives of the series."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pbnf_jax.jet.expand import expand
from pbnf_jax.jet.program import trace
from pbnf_jax.jet.series import series


def test_probes_choose_the_scales_of_all_blocks():
    rng = np.random.default_rng(0)
    x, rates, basis = np.zeros(2), np.array([4.0, 0.5]), np.array([[1, 1j], [0, 1]])
    points, program = rng.normal(size=(1001, 2)), trace(lambda x: jnp.exp(rates @ x), x)
    scales, values = jax.jit(
        lambda: expand(program, x, basis, points, 5, np.eye(2), lambda s: 1 / jnp.abs(s[1]))
    )()
    np.testing.assert_allclose(scales, 1 / np.abs(rates @ basis), rtol=1e-15)
    slopes = (points * np.asarray(scales)) @ basis.T @ rates
    expected = [slopes**k / math.factorial(k) for k in range(6)]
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
