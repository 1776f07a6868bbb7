"""Loops whose stopping test depends on the point."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax

from pbnf_jax.checks.status import PbnfError
from pbnf_jax.jet.derivatives import derivatives
from pbnf_jax.jet.taylor import taylor
from pbnf_jax.recording.program import trace
from tests.jet.harness import expand

ORDER = 5


def fixed_point(update, start, tolerance):
    return lax.while_loop(lambda y: jnp.abs(update(y) - y) > tolerance, update, start)


def by_substitution(m, tolerance=1e-14):
    """The root of Kepler's equation y = m + sin(y)/2."""
    return fixed_point(lambda y: m + jnp.sin(y) / 2, 0.0, tolerance)


def by_newton(m):
    def improve(state):
        y, _, count = state
        step = (m + jnp.sin(y) / 2 - y) / (1 - jnp.cos(y) / 2)
        return y + step, lax.stop_gradient(jnp.abs(step)), count + 1

    return lax.while_loop(lambda s: (s[1] > 1e-8) & (s[2] < 50), improve, (m, np.inf, 0))[0]


def by_bisection(m):
    def halve(ends):
        middle = ends.mean()
        return jnp.where((middle - jnp.sin(middle) / 2 > m) == np.array([0, 1]), middle, ends)

    return lax.while_loop(lambda e: e[1] - e[0] > 1e-10, halve, m + np.array([-1, 1.3]))[0]


def exponential(u):
    def add(state):
        k, term, total = state
        return k + 1, term * u / k, total + term

    return lax.while_loop(lambda s: jnp.abs(s[1]) > 1e-17, add, (1.0, 1.0, 0.0))[2]


def kepler(m):
    return mp.findroot(lambda y: y - mp.sin(y) / 2 - m, m)


def test_an_iteration_gives_the_series_of_its_limit_or_none():
    def f(x):
        m = x[0]
        mapped = jax.vmap(by_substitution)(jnp.stack([m, m + 1]))[0]
        right = [by_substitution(m), by_substitution(m, 1e-8), mapped, by_newton(m)]
        return jnp.stack([*right, exponential(m), by_bisection(m), by_substitution(m + 1, 1e-3)])

    for m in (0.0, 1e-17, 1e-5, 0.8):
        found = expand(f, [m], [[1]], ORDER)[:, 0]
        with mp.workdps(40):
            root, exp = (np.array(mp.taylor(g, m, ORDER), float) for g in (kepler, mp.exp))
        expected = np.column_stack([root, root, root, root, exp])
        # At 1e-5 the second loop stops with three digits of its root.
        kept = [0, 2, 3, 4] if m == 1e-5 else slice(5)
        np.testing.assert_allclose(found[:, kept], expected[:, kept], rtol=1e-12, atol=1e-13)
        assert np.isnan(found[1:, 5:]).all()


def test_a_loop_that_runs_to_a_threshold_is_expanded_as_written():
    def f(x, unit):
        def halve(state):
            return state[0] / 2, state[1] + 1

        y, halvings = lax.while_loop(lambda s: s[0] > 0.3 * unit, halve, (1e9 * x[0], 0))
        return jnp.stack(
            [
                y * 2.0**halvings / 1e9,
                lax.while_loop(lambda y: y < 5 * unit, lambda y: 2 * y, x[0]),
                lax.while_loop(lambda y: y > unit, lambda y: y - 2 * unit, 7 * x[0]),
                lax.while_loop(lambda y: y < unit, lambda y: y + x[0] / 1024, 0.0),
            ]
        )

    for unit in (1.0, 1e-10):
        found = expand(f, [0.7 * unit], [[1]], 1, args=(unit,))[:, 0]
        np.testing.assert_allclose(found[1], [1, 8, 7, 1463 / 1024], rtol=1e-13)
        np.testing.assert_allclose(found[0] / unit, [0.7, 5.6, 0.9, 0.7 * 1463 / 1024], rtol=1e-12)


def test_newton_gets_the_hessian_of_the_limit():
    def h(x):
        return lax.scan(lambda total, q: (total + q * by_substitution(q), None), 0.0, x)[0]

    x = np.zeros(2)
    hessian = jax.jit(lambda x: derivatives(trace(h, x), x).hessian)(x)
    np.testing.assert_allclose(hessian, 4 * np.eye(2), rtol=1e-13)


def test_a_loose_tolerance_is_refused_with_a_remedy():
    with pytest.raises(PbnfError, match=r"`while_loop`.*custom_root"):
        taylor(lambda x: by_substitution(x[0], 1e-3), [1], 2)
