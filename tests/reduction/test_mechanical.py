import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pbnf_jax as pb
from pbnf_jax.reduction.compiled import evaluate
from tests.reduction.cases import kepler

TRIANGLE = pb.systems.three_body([1, 2, 3], pb.systems.morse())


def test_three_body_geometry_is_the_papers():
    q = r1, r2, phi = np.array([4.1, 5.3, 1.1])
    s, c, total = np.sin(phi), np.cos(phi), r1**2 + r2**2
    inertia = [
        [(r2 * s) ** 2, -(r2**2) * s * c, 0],
        [-(r2**2) * s * c, r1**2 + (r2 * c) ** 2, 0],
        [0, 0, total],
    ]
    assert_allclose(TRIANGLE.inertia(q), inertia, atol=1e-13)
    assert_allclose(TRIANGLE.connection(q), np.diag([0, 0, r2**2 / total]), atol=1e-14)
    metric = np.diag([1, 1, (r1 * r2) ** 2 / total])
    assert_allclose(TRIANGLE.horizontal_metric(q), metric, atol=1e-13)

    p, u, v, r = np.array([0.3, -0.2, 4.0]), 0.4, 1.5, 9.0
    j = np.array([v, np.sqrt(r * r - v * v) * np.sin(u), np.sqrt(r * r - v * v) * np.cos(u)])
    mu1, mu2 = 3 / 4, 4 / 3
    a, b = r1 * np.sqrt(mu1), r2 / np.sqrt(mu2)
    squares = [a**2 + b**2 - 2 * a * b * c, r1**2 / mu1, (a / 3) ** 2 + b**2 + 2 * a * b * c / 3]
    e = np.exp(6 - np.sqrt(squares))
    effective = j @ np.linalg.solve(inertia, j) / 2 + np.sum(e * e - 2 * e)
    assert_allclose(TRIANGLE.effective_potential(q, j), effective, rtol=1e-14)
    horizontal = p - [0, 0, r2**2 / total * j[2]]
    energy = effective + horizontal @ np.linalg.solve(metric, horizontal) / 2
    assert_allclose(TRIANGLE.hamiltonian([*q, u, *p, v], r), energy, rtol=1e-14)


@pytest.mark.parametrize("phi", [0, 1e-17, np.pi, 3.141592654])
def test_the_hamiltonian_and_its_gradient_are_nan_at_a_collinear_shape(phi):
    z = np.array([4, 5, phi, 0, 0, 0, 1, 0])
    value, gradient = evaluate(jax.value_and_grad(TRIANGLE.hamiltonian), z, 3.0)
    assert np.isnan(value) and np.isnan(gradient).all()


def test_forms_of_mass_agree():
    """The double pendulum once more, from its rods and a matrix that couples them."""

    def rods(q):
        drop1, drop2 = jnp.sqrt(1 - q[:2] ** 2)
        return [[q[0], 0, -drop1], [q[1] * jnp.cos(q[2]), q[1] * jnp.sin(q[2]), -drop2]]

    pendulum = pb.systems.double_spherical_pendulum(masses=(2, 3))
    z, coupling = [0.3, 0.5, 0.7, 0.1, -0.2, 0.4], np.array([[5, 3], [3, 3]])
    for mass in coupling, np.kron(coupling, np.eye(3)):
        system = pb.MechanicalSystem(rods, pendulum.potential, pb.SO2(), mass)
        assert_allclose(system.hamiltonian(z, 1.3), pendulum.hamiltonian(z, 1.3), rtol=1e-14)


def test_a_metric_may_depend_on_the_shape():
    """Geodesics of the sphere, in stereographic coordinates."""
    system = kepler(mass=lambda q: 4 / (1 + q[0] ** 2) ** 2)
    r, p, momentum = 0.6, 0.3, 1.2
    expected = (1 + r * r) ** 2 / 8 * (p * p + (momentum / r) ** 2) - 1 / r
    assert_allclose(system.hamiltonian([r, p], momentum), expected, rtol=1e-15)


def test_two_bodies_in_a_plane_separate_under_se2():
    system = pb.MechanicalSystem(
        lambda q: [[0.75 * q[0], 0], [-0.25 * q[0], 0]], lambda q: -1 / q[0], pb.SE2(), [1, 3]
    )
    r, u, p, v, spin = 1.4, 0.7, 0.2, 0.3, 0.5

    def relative(spin):
        return (p * p + (spin / r) ** 2) / 1.5 - 1 / r

    assert_allclose(system.hamiltonian([r, u, p, v], [spin, 3, 4]), relative(spin + v) + 25 / 8)
    assert_allclose(system.hamiltonian([r, p], [spin, 0, 0]), relative(spin))


def test_the_length_of_z_tells_whether_it_has_orbit_coordinates():
    def section(q):
        cos, sin = jnp.cos(q), jnp.sin(q)
        return [[q[0], 0, 0], [q[1] * cos[2], q[1] * sin[2], 0]]

    system = pb.MechanicalSystem(section, lambda q: 0, pb.SO3(), 1)
    assert_allclose(system.hamiltonian([3, 4, 1, 1, 2, 12], 0), (1 + 4 + 25) / 2)
    assert_allclose(system.hamiltonian([3, 4, 1, 0, 1, 2, 12, 0], 12), (1 + 4 + 9) / 2)
    assert np.isnan(system.hamiltonian([3, 4, 1, 1, 2, 12], 1))
    with pytest.raises(pb.PbnfError, match="fail on a shape q of length 2"):
        system.hamiltonian([3, 4, 1, 2], 0)


def test_the_legendre_transform_is_exact_with_its_derivatives():
    """A relativistic charge in a magnetic field. Undamped Newton steps would pass light speed."""

    def lagrangian(q, qdot, xi):
        return -jnp.sqrt(1 - qdot[0] ** 2 - (q[0] * xi[0]) ** 2) + q[0] ** 2 * xi[0] / 2

    def exact(z, momentum):
        return jnp.sqrt(1 + z[1] ** 2 + (momentum / z[0] - z[0] / 2) ** 2)

    system = pb.LagrangianSystem(lagrangian, pb.SO2())
    for z in [1.3, 0.2], [0.8, 5.0], [2.0, 0.0]:
        found, expected = (
            pb.taylor(h, z, 5, args=(2.0,)).tensor(5) for h in (system.hamiltonian, exact)
        )
        assert_allclose(found, expected, atol=1e-11 * np.abs(expected).max(), equal_nan=False)
    degenerate = pb.LagrangianSystem(lambda q, qdot, xi: qdot[0] + xi[0] ** 2, pb.SO2())
    assert np.isnan(degenerate.hamiltonian([1, 2], 1))


SCALING = pb.LieGroup([np.eye(2)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kepler(mass=0), "mass is not positive"),
        (lambda: kepler(mass=[[1e-30, 2], [2, 1e30]]), "mass is not positive"),
        (lambda: kepler(mass=[[2, 1], [0, 2]]), "symmetric"),
        (lambda: kepler(mass=[1, 2, 3]).hamiltonian([1, 0], 1), "mass must be one number"),
        (lambda: kepler().hamiltonian([1, 0, 0], 1), "even length"),
        (lambda: kepler().hamiltonian([1, 0], [1, 2]), "momentum must have one component"),
        (lambda: TRIANGLE.hamiltonian(np.ones(10), 1), "does not fit"),
        (lambda: pb.MechanicalSystem(abs, abs, pb.SO2, 1), "must be a group"),
        (lambda: pb.MechanicalSystem(kepler().section, abs, SCALING, 1).inertia([1]), "invariant"),
        (lambda: pb.ReducedSystem(lambda *x: jnp.ones(2), pb.SO2()).energy([], [], 1), "scalar"),
    ],
)
def test_bad_systems_are_refused(call, message):
    with pytest.raises(pb.PbnfError, match=message):
        call()
