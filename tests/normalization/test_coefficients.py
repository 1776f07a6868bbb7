"""Coefficients against closed forms, planted forms and a 200-bit solver."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pbnf_jax as pb
from tests.hamiltonians import henon_heiles, kepler, morse, pendulum, plant, planted, restricted
from tests.references import REFERENCES, assert_coefficients, assert_errors, table


def test_pendulum_series():
    form = pb.normal_form(pendulum, [0, 0], 12)
    expected = [0, 1, -1 / 16, -1 / 256, -5 / 8192, -33 / 262144, -63 / 2097152]
    np.testing.assert_allclose(form.polynomial.coefficients, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "units",
    [(1.0, 2.0, 0.7, 1.0), (1.63e-27, 7.4e-19, 1.87e10, 1.27e-10), (1785.0, 0.17, 0.99, 2.41)],
    ids=["scaled", "SI", "atomic"],
)
def test_morse_series_stops_at_the_square(units):
    mass, depth, steepness, length = units
    form = pb.normal_form(morse, [length, 0], 12, units)
    action = math.sqrt(2 * mass * depth) / steepness
    found = np.array(form.polynomial.coefficients) * action ** np.arange(7.0) / depth
    np.testing.assert_allclose(found, [0, 2, -1, 0, 0, 0, 0], atol=2e-12)
    w = np.array([0.03, 0.01]) * math.sqrt(action)
    np.testing.assert_allclose(morse(form.from_normal(w), *units), form.hamiltonian(w), rtol=1e-12)


@pytest.mark.parametrize("units", [(1.0, 1.3, 1.0), (5.97e24, 2.66e40, 7.92e44)])
def test_kepler_series(units):
    mass, momentum, strength = units
    radius = momentum**2 / (mass * strength)
    form = pb.normal_form(kepler, [radius, 0], 12, units)
    k = np.arange(7.0)
    found = np.array(form.polynomial.coefficients) * momentum**k / (-strength / (2 * radius))
    np.testing.assert_allclose(found, (k + 1) * (-1) ** k, rtol=1e-10)


@pytest.mark.parametrize(
    ("kinds", "rates", "order", "tolerance", "options"),
    [
        ("ccc", (1.0, -math.sqrt(2), math.e), 12, 1e-8, {}),
        ("scc", (0.8, -1.0, math.sqrt(3)), 6, 1e-11, {"seed": 1}),
        ("ssc", (0.8, math.sqrt(2), -1.0), 6, 1e-11, {"seed": 2, "mixing": 0.6}),
        ("sss", (1.0, math.sqrt(2), math.e), 6, 1e-11, {"seed": 3}),
        ("fgc", (0.5, 1.2, -math.sqrt(2)), 6, 1e-11, {"seed": 4}),
        ("sfg", (math.sqrt(3), 0.7, 1.1), 6, 1e-11, {"seed": 5}),
        # The quadratic part λ q p says nothing about the units of q and p.
        ("sfg", (math.sqrt(3), 0.7, 1.1), 6, 1e-10, {"mixing": 0, "units": 1e7}),
        ("scc", (0.8, -1.0, math.sqrt(3)), 6, 1e-10, {"mixing": 0, "units": 1e-12}),
    ],
)
def test_planted_form_is_recovered(kinds, rates, order, tolerance, options):
    args, expected = plant(kinds, rates, order, **options)
    form = pb.normal_form(planted, np.zeros(6), order, args)
    assert_coefficients(form, expected, tolerance)
    assert_errors(form, expected)
    assert form.resonant_terms() == []


# L4's Taylor coefficients cancel a thousandfold. Even with exact ones, rounding z and the basis
# to float64 moves the order-6 terms by 1e-11.
@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("earth_moon_l1", 1e-12), ("l4_degenerate", 1e-10), ("l4_1_2", 1e-11), ("l4_1_3", 1e-11)],
)
def test_restricted_problem(name, tolerance):
    case = REFERENCES[name]
    form = pb.normal_form(restricted, np.round(case["z"], 10), case["order"], (case["mu"],))
    assert form.kinds == tuple(case["kinds"])
    assert_coefficients(form, table(name), tolerance)
    assert_errors(form, table(name))
    amplitudes = {" ".join(map(str, t.vector)): t.amplitude for t in form.resonant_terms()}
    assert amplitudes == pytest.approx(case.get("resonant_amplitudes", {}), rel=1e-11)


def test_small_coefficients_at_l1_are_right_to_their_own_size():
    case, expected = REFERENCES["earth_moon_l1"], table("earth_moon_l1")
    form = pb.normal_form(restricted, case["z"], 10, (case["mu"],))
    found = [form.coefficient(powers) for powers in expected]
    np.testing.assert_allclose(found, list(expected.values()), rtol=1e-10)


def test_henon_heiles():
    form = pb.normal_form(henon_heiles, np.zeros(4), 4)
    x, y, px, py = w = np.random.default_rng(0).normal(size=(4, 20))
    total, momentum = (w**2).sum(axis=0) / 2, x * py - y * px
    expected = total - 5 * total**2 / 12 + 7 * momentum**2 / 12
    np.testing.assert_allclose(form.hamiltonian(w.T), expected, atol=1e-12)


def spherical_pendulum(z, gravity, rate):
    q, p = z[:2], z[2:]
    spin = q[0] * p[1] - q[1] * p[0]
    return (p @ p - (q @ p) ** 2) / 2 + gravity * (jnp.sqrt(1 - q @ q) - 1) + rate * spin


@pytest.mark.parametrize(("rate", "kind"), [(0.3, "focus-focus"), (0.0, "saddle")])
def test_upright_spherical_pendulum(rate, kind):
    form = pb.normal_form(spherical_pendulum, np.zeros(4), 6, (1.0, rate))
    q1, q2, p1, p2 = w = np.random.default_rng(0).uniform(-1, 1, size=(4, 20))
    j1, j2 = q1 * p1 + q2 * p2, q1 * p2 - q2 * p1
    expected = j1 + rate * j2 + (j1**2 + 3 * j2**2) / 16 - j1 * (j1**2 + 9 * j2**2) / 256
    assert form.kinds == (kind, kind)
    np.testing.assert_allclose(form.hamiltonian(w.T), expected, atol=1e-13)
    if rate:
        assert_coefficients(form, {(2, 0): 1 / 16, (0, 2): 3 / 16, (1, 2): -9 / 256})


def test_hanging_spherical_pendulum_holds_the_plane_one():
    form = pb.normal_form(spherical_pendulum, np.zeros(4), 6, (-1.0, 0.0))
    assert_coefficients(form, {(1, 0): 1, (2, 0): -1 / 16, (3, 0): -1 / 256, (0, 3): -1 / 256})


def test_batch_of_mixed_kinds_equals_plain_calls():
    cases = np.array([[1.0, 0.3], [1.0, 0.0], [-1.0, 0.0], [0.0, 0.0], [0.0, 0.5]])
    solve = jax.jit(
        jax.vmap(lambda a: pb.normal_form(spherical_pendulum, np.zeros(4), 6, tuple(a)))
    )
    forms = solve(cases)
    assert forms.status.tolist() == [0, 0, 0, pb.Status.ZERO_EIGENVALUE, pb.Status.JORDAN_BLOCK]
    assert forms.kinds[:4, 0].tolist() == ["focus-focus", "saddle", "center", "unknown"]
    assert np.isnan(forms.coefficient((2, 0))[3:]).all()
    assert np.isnan(forms.z[3:]).all()
    w = np.array([0.1, 0.2, -0.3, 0.05])
    for k in range(3):
        single = pb.normal_form(spherical_pendulum, np.zeros(4), 6, tuple(cases[k]))
        expected = single.polynomial.coefficients
        np.testing.assert_allclose(forms[k].polynomial.coefficients, expected, atol=1e-14)
        np.testing.assert_allclose(forms.hamiltonian(w)[k], single.hamiltonian(w), atol=1e-14)


def cosine_by_loop(x):
    def add(state):
        k, term, total = state
        return k + 2, -term * x**2 / ((k + 1) * (k + 2)), total + term

    return jax.lax.while_loop(lambda state: state[0] < 20, add, (0.0, 1.0, 0.0))[2]


cosine_by_rule = jax.custom_vjp(lambda x: jnp.cos(x))
cosine_by_rule.defvjp(lambda x: (jnp.cos(x), x), lambda x, bar: (-jnp.sin(x) * bar,))


@pytest.mark.parametrize("cosine", [cosine_by_loop, cosine_by_rule], ids=["while", "custom_vjp"])
def test_functions_with_only_one_mode_of_differentiation(cosine):
    def h(z):
        return z[1] ** 2 / 2 - cosine(z[0])

    form = pb.normal_form(h, pb.find_equilibrium(h, [0.3, 0]).z, 4)
    np.testing.assert_allclose(form.polynomial.coefficients, [-1, 1, -1 / 16], rtol=1e-14)
