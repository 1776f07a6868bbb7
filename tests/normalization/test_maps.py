"""The coordinate maps, the generator and the frequency map."""

import math

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ellipk

import pbnf_jax as pb
from tests.hamiltonians import henon_heiles, pendulum, plant, planted, symplectic_form

ORDER = 6
CASES = [
    ("ccc", (1.0, -2.0, math.e)),
    ("scc", (0.8, -1.0, math.sqrt(3))),
    ("sfg", (math.sqrt(3), 0.7, 1.1)),
]
DIRECTIONS = np.random.default_rng(0).uniform(-1, 1, (8, 6))


@pytest.fixture(scope="module", params=CASES, ids=[kinds for kinds, _ in CASES])
def case(request):
    args, _ = plant(*request.param, ORDER)
    return pb.normal_form(planted, np.zeros(6), ORDER, args), args


def decay(error, radius=0.04):
    """The power of the radius with which an error falls."""
    near, far = (np.abs(error(r * DIRECTIONS)).max() for r in (radius, 2 * radius))
    return math.log2(far / near)


@jax.jit
def true_energy(z, args):
    return jax.vmap(lambda z: planted(z, *args))(z)


def test_energy_error_has_the_next_degree(case):
    form, args = case
    power = decay(lambda w: true_energy(form.from_normal(w), args) - form.hamiltonian(w))
    assert power == pytest.approx(ORDER + 1, abs=0.3)


def test_maps_are_inverse_to_their_degree(case):
    form, _ = case
    assert decay(lambda w: form.to_normal(form.from_normal(w)) - w) > ORDER - 0.3
    w = 1e-3 * DIRECTIONS
    np.testing.assert_allclose(form.to_normal(form.from_normal(w)), w, atol=1e-16)


@pytest.mark.parametrize("name", ["from_normal", "to_normal"])
def test_maps_are_symplectic_to_their_degree(case, name):
    form, j = case[0], symplectic_form(3)

    def defect(points):
        slopes = np.array(jax.vmap(jax.jacfwd(getattr(form, name)))(points))
        return slopes.transpose(0, 2, 1) @ j @ slopes - j

    assert decay(defect) > ORDER - 1.3
    assert np.abs(defect(1e-3 * DIRECTIONS)).max() < 1e-13


def test_actions_give_the_energy(case):
    form, args = case
    z = 0.003 * DIRECTIONS
    np.testing.assert_allclose(form.polynomial(form.actions(z)), true_energy(z, args), atol=1e-15)


def test_generator_flows_to_the_map(case):
    form, w = case[0], 0.005 * DIRECTIONS[0]
    generator, gradient = form.generator, jax.jit(jax.grad(lambda w, chi: chi(w)))
    flow = solve_ivp(
        lambda t, w: symplectic_form(3) @ gradient(w, generator), (0, 1), w, rtol=1e-13, atol=1e-16
    )
    np.testing.assert_allclose(
        form.z + form.matrix @ flow.y[:, -1], form.from_normal(w), atol=1e-12
    )


def test_frequency_map_gives_the_pendulum_period():
    form, swing = pb.normal_form(pendulum, [0, 0], 12), np.array([[[0.1, 0]], [[0.2, 0]]])
    expected = np.pi / (2 * ellipk(np.sin(swing[..., :1] / 2) ** 2))
    np.testing.assert_allclose(form.frequency_map(form.actions(swing)), expected, rtol=1e-13)


def test_map_first_used_under_jit_still_works_outside():
    form, w = pb.normal_form(henon_heiles, np.zeros(4), 4), np.array([0.1, 0.0, 0.02, 0.3])
    inside = jax.jit(form.from_normal)(w)
    np.testing.assert_allclose(form.from_normal(w), inside, atol=1e-16)


@pytest.mark.parametrize("order", [2, 3])
def test_lowest_orders(order):
    form, w = pb.normal_form(henon_heiles, np.zeros(4), order, (1.0, 2.0)), DIRECTIONS[:, :4]
    errors = [
        np.abs(henon_heiles(form.from_normal(r * w).T, 1, 2) - form.hamiltonian(r * w)).max()
        for r in (1e-3, 2e-3)
    ]
    assert math.log2(errors[1] / errors[0]) == pytest.approx(order + 1, abs=0.05)


@pytest.mark.parametrize("second", [math.sqrt(2), 1.0], ids=["explicit", "resonant"])
def test_flow_follows_the_true_orbit(second):
    form = pb.normal_form(henon_heiles, np.zeros(4), 6, (1.0, second))
    z, times = np.array([0.01, -0.005, 0.002, 0.01]), np.linspace(0, 300, 4)

    def field(t, z):
        x, y, px, py = z
        return [px, second * py, -x - 2 * x * y, -second * y - x**2 + y**2]

    true = solve_ivp(field, (0, 300), z, "DOP853", times, rtol=1e-12, atol=1e-15).y.T
    assert bool(form.resonant_terms()) == (second == 1)
    np.testing.assert_allclose(form.flow(z, times), true, atol=2e-9)


def test_resonant_flow_takes_long_times_in_any_order():
    """K = N − 5N²/12 + 7L²/12 turns both modes at the rate 1 − 5N/6, and the plane at 7L/6."""
    form, w = pb.normal_form(henon_heiles, np.zeros(4), 4), np.array([0.1, 0.06, 0.02, 0.12])
    z, times = form.from_normal(w), np.array([[1e5, -30], [0, 7.5]])
    w = np.asarray(form.to_normal(z))
    fast, slow = times * (1 - 5 * (w @ w) / 12), times * 7 * (w[0] * w[3] - w[1] * w[2]) / 6
    x, y = (w[:2] - 1j * w[2:])[:, None, None] * np.exp(1j * fast)
    turned = np.stack(
        [x * np.cos(slow) - y * np.sin(slow), x * np.sin(slow) + y * np.cos(slow)], -1
    )
    expected = form.from_normal(np.concatenate([turned.real, -turned.imag], -1))
    np.testing.assert_allclose(form.flow(z, times), expected, atol=1e-9)
