"""Functions of one variable at high order, against mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.experimental.jet import jet
from jax.scipy import special

from tests.jet.harness import expand

ELEMENTARY = [
    (jnp.exp, mp.exp),
    (jnp.expm1, mp.expm1),
    (jnp.exp2, lambda u: 2**u),
    (jnp.log, mp.log),
    (jnp.log1p, mp.log1p),
    (jnp.sin, mp.sin),
    (jnp.cos, mp.cos),
    (jnp.tan, mp.tan),
    (jnp.sinh, mp.sinh),
    (jnp.cosh, mp.cosh),
    (jnp.tanh, mp.tanh),
    (lambda u: jnp.tanh(u + 20), lambda u: mp.tanh(u + 20)),
    (jax.nn.sigmoid, mp.sigmoid),
    (jnp.arcsin, mp.asin),
    (jnp.arccos, mp.acos),
    (jnp.arctan, mp.atan),
    (jnp.arcsinh, mp.asinh),
    (lambda u: jnp.arccosh(u + 1), lambda u: mp.acosh(u + 1)),
    (jnp.arctanh, mp.atanh),
    (jnp.sqrt, mp.sqrt),
    (jnp.cbrt, mp.cbrt),
    (lambda u: u**-2.5, lambda u: u**-2.5),
    (lambda u: u**7, lambda u: u**7),
    (lambda u: jnp.sinc(u - 0.375), lambda u: mp.sincpi(u - 0.375)),
]
SPECIAL = [
    (special.erf, mp.erf),
    (special.erfinv, mp.erfinv),
    (special.gammaln, mp.loggamma),
    (lambda u: special.gammainc(2.5, u), lambda u: mp.gammainc(2.5, 0, u, regularized=True)),
]


@pytest.mark.parametrize(("pairs", "order"), [(ELEMENTARY, 12), (SPECIAL, 5)])
def test_each_coefficient_is_right_to_its_own_size(pairs, order):
    def curve(t):
        return 0.375 + t / (1 + t / 4)

    found = expand(lambda x: jnp.stack([f(curve(x[0])) for f, _ in pairs]), [0], [[1]], order)
    with mp.workdps(50):
        for k, (_, exact) in enumerate(pairs):
            expected = mp.taylor(lambda t, exact=exact: exact(curve(t)), 0, order)
            np.testing.assert_allclose(found[:, 0, k], np.array(expected, float), rtol=1e-11)


def test_inverse_distance_gives_legendre_polynomials_at_order_30():
    angles = np.array([0.3, 1.0, 2.5])
    directions = (0.6 + 0.8j) * np.column_stack([np.cos(angles), np.sin(angles)])
    found = expand(lambda x: 1 / jnp.linalg.norm(x), [-1, 0], directions, 30)
    legendre = np.polynomial.legendre.legvander(np.cos(angles), 30).T
    np.testing.assert_allclose(found, legendre * (0.6 + 0.8j) ** np.c_[:31], rtol=0, atol=1e-13)


def test_whole_powers_hold_at_zero_and_below():
    def f(x, n):
        u = x + x**2
        return jnp.stack([u**2.0, u**n])

    for x in (0.0, 1e-17, -0.25):
        u = np.polynomial.Polynomial([x + x**2, 1 + 2 * x, 1])
        found = expand(f, [x], [[1]], 6, args=(3.0,))[:, 0, :, 0]
        np.testing.assert_allclose(found[:, 0], [*(u**2).coef, 0, 0], rtol=1e-14)
        np.testing.assert_allclose(found[:, 1], (u**3).coef, rtol=1e-14)


def test_agrees_with_the_jet_of_jax():
    def f(x):
        return jnp.exp(x[0] * x[1]) / jnp.sqrt(2 + jnp.sin(x[1]))

    x, direction, order = np.array([0.4, -0.9]), np.array([1.0, 0.5]), 4
    path = [direction, *np.zeros((order - 1, 2))]
    value, derivatives = jax.jit(lambda x, path: jet(f, (x,), (path,)))(x, path)
    expected = np.array([value, *derivatives]) / [1, 1, 2, 6, 24]
    np.testing.assert_allclose(expand(f, x, [direction], order)[:, 0], expected, rtol=1e-13)
