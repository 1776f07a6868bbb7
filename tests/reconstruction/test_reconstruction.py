import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.special import ellipk

import pbnf_jax as pb
from tests.reduction.cases import kepler


def integrate(acceleration, positions, velocities, times):
    """The unreduced equations, with axes (time, position or velocity, body, component)."""
    start = np.stack([positions, velocities])

    def rates(_, y):
        x, v = y.reshape(start.shape)
        return np.stack([v, acceleration(x, v)]).ravel()

    solution = solve_ivp(
        rates, times[[0, -1]], start.ravel(), "DOP853", times, rtol=3e-14, atol=1e-14
    )
    return solution.y.T.reshape(-1, *start.shape)


def assert_matches_newton(system, masses, acceleration, x, v, duration):
    times = np.linspace(0, duration, 40)
    z, momentum, frame = system.project(x, v)
    motion = jax.device_get(pb.reconstruct(system, z, momentum, times, frame))
    expected = integrate(acceleration, x, v, times)
    assert_allclose(motion.positions, expected[:, 0], rtol=0, atol=1e-8)
    assert_allclose(motion.velocities, expected[:, 1], rtol=0, atol=1e-8)
    assert_allclose(motion.momenta, masses[:, None] * motion.velocities, atol=1e-13)

    conserved = np.cross(x, masses[:, None] * v).sum(axis=0)[-system.symmetry.dimension :]
    assert_allclose(motion.spatial_momentum - conserved, 0, atol=1e-11)
    gram = motion.frames @ motion.frames.swapaxes(1, 2)
    assert_allclose(gram - np.eye(gram.shape[1]), 0, atol=5e-14)


@pytest.mark.parametrize(("count", "spin"), [(3, 0.35), (4, 0.4)])
def test_morse_clusters_follow_newton(count, spin):
    masses, random = np.array([1.0, 1.2, 0.9, 1.1])[:count], np.random.default_rng(count)

    def acceleration(x, _):
        separations = x[:, None] - x[None]
        r = np.linalg.norm(separations, axis=2) + np.eye(count)
        e = np.exp(6 - r)
        return np.sum((2 * e * (e - 1) / r)[..., None] * separations, axis=1) / masses[:, None]

    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])[:count]
    x = corners * 6.15 / np.sqrt(8) + 0.02 * random.normal(size=(count, 3))
    v = np.cross(spin * np.array([1, 1, -1]) / np.sqrt(3), x)
    v += 0.02 * random.normal(size=(count, 3))
    x, v = (y - masses @ y / masses.sum() for y in (x, v))
    system = pb.systems.n_body(masses, pb.systems.morse())
    # Ten turns of the whole cluster, which are far more periods of each vibration.
    assert_matches_newton(system, masses, acceleration, x, v, 10 * 2 * np.pi / spin)


def test_the_double_pendulum_follows_newton():
    masses, lengths, gravity = np.array([1.0, 0.7]), np.array([1.0, 1.3]), 1.5
    to_rods = np.array([[1, 0], [-1, 1]])

    def acceleration(x, v):
        rods, rates = to_rods @ x, to_rods @ v
        normals = to_rods[:, :, None] * rods[:, None]
        weight = np.array([0, 0, -gravity])
        coupling = np.einsum("abi,cbi,b->ac", normals, normals, 1 / masses)
        tensions = np.linalg.solve(coupling, -np.sum(rates**2, 1) - normals.sum(axis=1) @ weight)
        return weight + np.tensordot(tensions, normals, 1) / masses[:, None]

    directions = np.array([[0.3, 0.35, -0.85], [0.45, 0.4, -0.8]])
    rods = lengths[:, None] * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    rates = np.cross([[0.03, 0, 0.95], [0, 0.02, 1.0]], rods)
    system = pb.systems.double_spherical_pendulum(masses, lengths, gravity)
    assert_matches_newton(system, masses, acceleration, rods.cumsum(0), rates.cumsum(0), 66)

    with pytest.raises(pb.PbnfError, match="not a configuration"):
        system.project(1.01 * rods.cumsum(0), rates.cumsum(0))
    with pytest.raises(pb.PbnfError, match="stretching a rod"):
        system.project(rods.cumsum(0), rods.cumsum(0))


@pytest.mark.parametrize(
    ("mass", "radius", "rate"), [(1, 1, 1), (6e24, 1.5e11, 2e-7), (9e-31, 5e-11, 4e16)]
)
def test_a_kepler_ellipse_closes_in_any_units(mass, radius, rate):
    strength = mass * rate**2 * radius**3
    system = pb.MechanicalSystem(
        lambda q: [[q[0], 0]], lambda q: -strength / q[0], pb.SO2(), float(mass)
    )
    momentum, half = 0.8 * mass * rate * radius**2, np.pi / rate
    motion = pb.reconstruct(system, [0.4 * radius, 0], momentum, [0, -half, -2 * half])
    assert_allclose(
        np.asarray(motion.positions)[:, 0] / radius, [[0.4, 0], [-1.6, 0], [0.4, 0]], atol=1e-10
    )


def test_a_collision_is_reported():
    system = pb.MechanicalSystem(lambda q: [[q[0], 0]], lambda q: -1.0 / q[0], pb.SO2(), 1.0)
    with pytest.raises(pb.PbnfError, match=r"stopped after t = 1\b"):
        pb.reconstruct(system, [1.0, 0], 0.0, [0, 1, 2])


def test_the_rigid_bodys_phase_is_montgomerys():
    moments, momentum, v = np.array([1.0, 2.0, 3.5]), 2.0, 0.9
    a, b, c = 1 / moments
    twice_energy = a * v**2 + c * (momentum**2 - v**2)
    excess, deficit = twice_energy - c * momentum**2, a * momentum**2 - twice_energy
    period = 4 * ellipk((a - b) * excess / ((b - c) * deficit)) / np.sqrt((b - c) * deficit)

    def height(angle):
        return np.sqrt(
            1 - excess / momentum**2 / (a * np.cos(angle) ** 2 + b * np.sin(angle) ** 2 - c)
        )

    solid_angle = quad(lambda angle: 1 - height(angle), 0, 2 * np.pi, epsabs=1e-13)[0]
    body = pb.systems.rigid_body(moments)
    geometric, dynamic = pb.phases(body, [0, v], momentum, period)
    assert_allclose(dynamic, twice_energy * period / momentum, rtol=1e-12)
    assert_allclose(geometric, -solid_angle, rtol=1e-10)
    with pytest.raises(pb.PbnfError, match="not closed"):
        pb.phases(body, [0, v], momentum, 1.001 * period)


def shape_loop(t):
    return jnp.stack([3 + jnp.cos(t), 4.0, 1.5 + jnp.sin(t) / 2])


def shape_orbit(system):
    def orbit(t):
        q, rate = jax.jvp(shape_loop, (t,), (1.0,))
        return jnp.concatenate([q, system.horizontal_metric(q) @ rate])

    return orbit


LOOP_ANGLE = -quad(lambda t: 16 / ((3 + np.cos(t)) ** 2 + 16) * np.cos(t) / 2, 0, 2 * np.pi)[0]


def test_a_falling_cat_turns():
    cat = pb.systems.three_body([1, 2, 3], lambda distances: 0)
    motion = jax.device_get(pb.reconstruct(cat, shape_orbit(cat), 0, [0, 1, 2 * np.pi]))
    assert LOOP_ANGLE > 0.1
    assert_allclose(
        motion.frames[-1, :, 0], [np.cos(LOOP_ANGLE), np.sin(LOOP_ANGLE), 0], atol=1e-11
    )
    assert_allclose(np.cross(motion.positions, motion.momenta).sum(axis=1), 0, atol=1e-13)


def test_the_abelian_geometric_phase_is_the_holonomy():
    cat = pb.systems.planar_three_body([1, 2, 3], lambda distances: 0)
    assert_allclose(pb.phases(cat, shape_orbit(cat), 0, 2 * np.pi), [LOOP_ANGLE, 0], atol=1e-11)


def test_a_free_body_in_the_plane_moves_straight_while_it_spins():
    body = pb.ReducedSystem(lambda q, p, eta: eta @ eta / 2, pb.SE2())
    frame = np.asarray(pb.reconstruct(body, [0, 0], [2, 3, -1], [0, 10]).frames)[-1]
    assert_allclose(frame[:2, 0], [np.cos(20), np.sin(20)], atol=1e-11)
    assert_allclose(frame[:2, 2], [30, -10], atol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pb.reconstruct(kepler(), [1, 0], 1, [0, 2, 1]), "Sort them"),
        (lambda: pb.reconstruct(kepler(), [1, 0], 1, [1]), "starting time"),
        (lambda: pb.reconstruct(kepler(), [1, 0], 1, [0, 1], 2 * np.eye(2)), "not an element"),
        (lambda: pb.reconstruct(kepler(), [0, 0], 1, [0, 1]), "isotropy"),
        (lambda: pb.phases(pb.systems.rigid_body([1, 2, 3]), [0, 0], 0, 1), "zero momentum"),
        (lambda: kepler().project([[1, 0]], [[0, 1]]), "locate="),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(pb.PbnfError, match=message):
        call()
