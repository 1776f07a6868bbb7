import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pbnf_jax as pb
from tests.hamiltonians import restricted


def kepler(z, mass, momentum, strength):
    return z[1] ** 2 / (2 * mass) + momentum**2 / (2 * mass * z[0] ** 2) - strength / z[0]


def tilted_well(z, force):
    return z[1] ** 2 / 2 + (1 - jnp.exp(1 - z[0])) ** 2 - force * z[0]


def muller_brown(z):
    """The surface of Müller and Brown (1979), with unit masses."""
    x, y = z[0] - np.array([1, 0, -0.5, -1]), z[1] - np.array([0, 0.5, 1.5, 1])
    a, b, c = np.array([[-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7]])
    heights = np.array([-200, -100, -170, 15])
    return z[2:] @ z[2:] / 2 + heights @ jnp.exp(a * x**2 + b * x * y + c * y**2)


@pytest.mark.parametrize("units", [(1, 1, 1), (5.97e24, 2.66e40, 7.92e44), (9e-31, 1e-34, 2e-28)])
@pytest.mark.parametrize("factor", [0.05, 0.9, 1, 1.5, 4])
def test_circular_orbit_from_any_radius_in_any_units(units, factor):
    mass, momentum, strength = units
    radius = momentum**2 / (mass * strength)
    found = pb.find_equilibrium(kepler, [factor * radius, 0.3 * momentum / radius], units)
    assert found.ok
    np.testing.assert_allclose(found.z / np.array([radius, momentum / radius]), [1, 0], atol=2e-15)
    np.testing.assert_allclose(found.energy, -strength / (2 * radius), rtol=2e-15)


@pytest.mark.parametrize(
    ("guess", "expected"),
    [
        ((-0.4, 1.6), (-0.558, 1.442)),
        ((-0.75, 0.55), (-0.822, 0.624)),
        ((0.25, 0.35), (0.212, 0.293)),
        ((1.0, 0.0), (0.623, 0.028)),
    ],
)
def test_minima_and_saddles_from_rough_guesses(guess, expected):
    z = pb.find_equilibrium(muller_brown, [*guess, 1, -1]).z
    np.testing.assert_allclose(z, [*expected, 0, 0], atol=6e-4)
    np.testing.assert_allclose(jax.jit(jax.grad(muller_brown))(z), 0, atol=1e-11)


def test_steps_back_from_where_the_function_is_undefined():
    found = pb.find_equilibrium(lambda z: z[0] - jnp.log(z[0]) + z[1] ** 2, [30, 0])
    np.testing.assert_allclose(found.z, [1, 0], atol=1e-15)


def test_degenerate_equilibria_are_found():
    assert abs(pb.find_equilibrium(lambda z: z[0] ** 4 + z[1] ** 2, [1, 1]).z[0]) < 1e-10
    ring = pb.find_equilibrium(lambda z: (z[:2] @ z[:2] - 1) ** 2 + z[2:] @ z[2:], [1, 0.5, 0, 1])
    np.testing.assert_allclose(np.linalg.norm(ring.z), 1, rtol=1e-12)


def test_failed_member_spoils_no_value_or_gradient():
    def total(gain):
        forces = gain * jnp.array([0.1, 0.3, 2.0])
        found = jax.vmap(lambda f: pb.find_equilibrium(tilted_well, [1, 0], (f,)))(forces)
        return jnp.where(found.ok, found.z[:, 0], 0).sum(), found

    def exact(gain):
        return (1 - jnp.log((1 + jnp.sqrt(1 - 2 * gain * jnp.array([0.1, 0.3]))) / 2)).sum()

    (value, found), slope = jax.jit(jax.value_and_grad(total, has_aux=True))(1.0)
    assert found.status.tolist() == [0, 0, pb.Status.NOT_CONVERGED]
    assert np.isnan(found.z[2]).all()
    np.testing.assert_allclose((value, slope), jax.value_and_grad(exact)(1.0), rtol=1e-14)


@pytest.mark.parametrize(
    ("h", "guess", "message"),
    [
        (lambda z: jnp.exp(-z[0]) + z[1] ** 2, [0, 0], "did not converge"),
        (lambda z: jnp.sqrt(z[0]) + z[1] ** 2, [-1, 0], "not finite"),
        (lambda z: z @ z, [0, 0, 0], "even length"),
        (lambda z: z**2, [0, 0], "scalar"),
        (lambda z: z @ z, ["a", "b"], "real numbers"),
    ],
)
def test_errors_name_the_cause(h, guess, message):
    with pytest.raises(ValueError, match=message):
        pb.find_equilibrium(h, guess)


def test_single_precision_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="x64"):
        pb.find_equilibrium(lambda z: z @ z, [0, 0])


@pytest.mark.parametrize("mu", [1e-9, 5e-9, 5e-7])
def test_rounding_that_z_does_not_show_is_measured(mu):
    """With its origin at L4, the function still rounds like numbers of size 1."""
    origin = np.asarray(pb.systems.lagrange_point(4, mu, planar=True))
    found = pb.find_equilibrium(lambda z: restricted(z + origin, mu), np.zeros(4))
    np.testing.assert_allclose(found.z, 0, atol=1e-15 / mu)
