"""Ready-made systems against results in closed form."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.spatial.distance import pdist

import pbnf_jax as pb
from pbnf_jax.reduction.compiled import evaluate
from tests.references import REFERENCES


@pytest.mark.parametrize("axis", range(3))
def test_rigid_body_about_each_axis(axis):
    moments, size = np.array([1.0, 2.0, 3.5]), 1.7
    body, principal = pb.systems.rigid_body(moments), size * np.eye(3)[axis]
    # A momentum well off the axis, so that the equilibrium is not the centre of the chart.
    momentum = np.roll([0.8, 0.48, -0.36], axis) * size
    eq = pb.relative_equilibrium(body, momentum)
    assert eq.chart == "Deprit"
    assert_allclose(body.split(eq.z, eq.momentum)[2], principal, atol=1e-14)
    assert_allclose(body.body_velocity(eq.z, momentum), principal / moments, atol=1e-14)

    alpha, beta = np.delete(1 / moments, axis) - 1 / moments[axis]
    stable = np.sign(alpha * beta)
    w = np.sqrt(abs(alpha * beta)) * (np.sign(alpha) if stable > 0 else 1)
    kappa = (alpha + beta) / (2 * w)
    series = [1, -stable * kappa / 2, -(kappa**2 - stable) / 4]
    form = pb.normal_form(body.hamiltonian, eq.z, 6, args=(momentum,))
    for power, term in enumerate(series, 1):
        assert_allclose(form.coefficient((power,)), size ** (2 - power) * w * term, rtol=1e-12)


def test_newtonian_lagrange_triangle():
    masses = np.array([0.98, 0.015, 0.005])
    sigma = masses @ np.roll(masses, 1)
    system = pb.systems.planar_three_body(masses, pb.systems.newtonian(masses))
    # Unit sides turn at unit rate, so the momentum is the moment of inertia, which is σ.
    eq = pb.relative_equilibrium(system, sigma, [[0, 0], [1, 0], [0.5, 0.87]])
    assert_allclose(pdist(system.section(np.asarray(eq.z)[:3])), 1, rtol=1e-13)
    fast, slow = np.sqrt((1 + np.array([1, -1]) * np.sqrt(1 - 27 * sigma)) / 2)
    form = pb.normal_form(system.hamiltonian, eq.z, 2, args=(sigma,))
    assert_allclose(form.frequencies, [-slow, fast, 1], rtol=1e-11)


def test_newtonian_triangle_in_space_has_a_repeated_frequency():
    masses = np.array([0.98, 0.012, 0.008])
    sigma = masses @ np.roll(masses, 1)
    system = pb.systems.three_body(masses, pb.systems.newtonian(masses))
    eq = pb.relative_equilibrium(system, sigma, [[0, 0, 0], [1, 0, 0], [0.5, 0.87, 0]])
    form = pb.normal_form(system.hamiltonian, eq.z, 4, args=(sigma,))
    fast, slow = np.sqrt((1 + np.array([1, -1]) * np.sqrt(1 - 27 * sigma)) / 2)
    assert_allclose(form.frequencies, [-slow, fast, 1, 1], rtol=1e-11)
    # The last mode keeps the shape, on Kepler ellipses with the energy −σ³/(2(σ + I)²).
    assert_allclose(form.coefficient((0, 0, 0, 2)), -1.5 / sigma, rtol=1e-10)


def test_conical_pendulum():
    mass, length, gravity, theta = 2.0, 3.0, 9.8, 0.6
    rate, radius = np.sqrt(gravity / (length * np.cos(theta))), length * np.sin(theta)
    pendulum = pb.systems.spherical_pendulum(mass, length, gravity)
    position = [[0, radius, -length * np.cos(theta)]]
    z, momentum, frame = pendulum.project(position, [[-rate * radius, 0, 0]])
    assert_allclose([*z, momentum], [theta, 0, mass * radius**2 * rate], atol=1e-14)
    assert_allclose(frame, [[0, -1], [1, 0]], atol=1e-15)
    assert_allclose(evaluate(jax.grad(pendulum.hamiltonian), z, momentum), 0, atol=1e-13)


def test_five_bodies_have_their_cartesian_energy():
    random = np.random.default_rng(0)
    masses, (x, v) = random.uniform(1, 2, 5), random.normal(size=(2, 5, 3))
    system = pb.systems.n_body(masses, pb.systems.lennard_jones(0.5, np.arange(10)))
    z, momentum, _ = system.project(x + 7, v - 3, axis=[1, 1, 0])
    v -= masses @ v / masses.sum()
    attraction = (0.5 / pdist(x)) ** 6
    energy = masses @ (v**2).sum(axis=1) / 2 + 4 * np.arange(10) @ (attraction**2 - attraction)
    assert_allclose(system.hamiltonian(z, momentum), energy, rtol=1e-13)
    size = np.linalg.norm(masses @ np.cross(x, v))
    assert_allclose(momentum, size * np.sqrt([0.5, 0.5, 0]), rtol=1e-13)


def test_the_rigid_bodys_way_down():
    body = pb.systems.rigid_body([1, 2, 4])
    axes = np.roll(np.eye(3), 1, axis=1)
    z, momentum, frame = body.project(axes, np.cross([1, 3, 0], axes))
    assert_allclose([*z, momentum], [0, 3, 5], atol=1e-14)
    assert_allclose(frame, axes.T, atol=1e-15)
    with pytest.raises(pb.PbnfError, match="pole of the chart"):
        body.project(axes, np.cross([0, 3, 0], axes))


@pytest.mark.parametrize("mu", [1e-9, 0.01215058560962404, 0.5, 0.9])
def test_lagrange_points(mu):
    def force(x):
        return x - (1 - mu) * (x + mu) / abs(x + mu) ** 3 - mu * (x - 1 + mu) / abs(x - 1 + mu) ** 3

    for number, (left, right) in enumerate([(-mu, 1 - mu), (1 - mu, 3), (-3, -mu)], 1):
        x = brentq(force, left + 1e-9, right - 1e-9, xtol=1e-16)
        assert_allclose(pb.systems.lagrange_point(number, mu), [x, 0, 0, 0, x, 0], atol=2e-15)
    for number, sign in (4, 1), (5, -1):
        z = np.asarray(pb.systems.lagrange_point(number, mu, planar=True))
        assert np.sign(z[1]) == sign
        assert_allclose(evaluate(jax.grad(pb.systems.restricted_three_body), z, mu), 0, atol=1e-15)


def test_polar_coordinates_give_the_same_energy_and_points():
    polar, (mu, r, angle, height, pr, turn, pz) = (
        pb.systems.polar_restricted_three_body,
        np.linspace(0.1, 1.3, 7),
    )
    outward, onward = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    z = [*(r * outward - [mu, 0]), height, *(pr * outward + turn / r * onward), pz]
    energy = evaluate(pb.systems.restricted_three_body, z, mu)
    assert_allclose(evaluate(polar, [r, angle, height, pr, turn, pz], mu), energy, rtol=1e-14)
    for number in range(1, 6):
        z = pb.systems.lagrange_point(number, mu, polar=True)
        assert_allclose(evaluate(jax.grad(polar), z, mu), 0, atol=1e-14)


def test_the_restricted_problem_has_the_reference_energy():
    case = REFERENCES["earth_moon_l1"]
    energy = evaluate(pb.systems.restricted_three_body, case["z"], case["mu"])
    assert_allclose(energy, case["coefficients"]["0 0 0"], rtol=1e-15)


def test_a_traced_negative_mass_gives_nan():
    def energy(masses):
        return pb.systems.three_body(masses, pb.systems.morse()).hamiltonian(np.ones(8), 2.0)

    # Both reduced masses of the second are positive.
    values = evaluate(jax.vmap(energy), np.array([[1.0, 1, 1], [-3, 1, 1]]))
    assert np.isnan(values).tolist() == [False, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pb.systems.three_body([1, 0, 1], abs), "masses must be positive"),
        (lambda: pb.systems.three_body([1, 1], abs), "3 numbers"),
        (lambda: pb.systems.three_body([1, 1, 1], 6.0), "function of the distances"),
        (lambda: pb.systems.n_body([1, 1], abs), "at least three"),
        (lambda: pb.systems.rigid_body([1, -2, 3]), "moments must be positive"),
        (lambda: pb.systems.double_spherical_pendulum(lengths=(1, 0)), "lengths must be positive"),
        (lambda: pb.systems.morse([1, 2])([1, 2, 3]), "each of the 3 pairs"),
        (lambda: pb.systems.newtonian([1, 1])([1, 2, 3]), "masses of the system"),
        (lambda: pb.systems.lagrange_point(0, 0.1), "from 1 to 5"),
        (lambda: pb.systems.lagrange_point(1, 1.5), "between 0 and 1"),
    ],
)
def test_bad_parameters_are_refused(call, message):
    with pytest.raises(pb.PbnfError, match=message):
        call()
