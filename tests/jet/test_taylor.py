"""The public function."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pbnf_jax.checks.status import PbnfError, Status
from pbnf_jax.jet.taylor import taylor

UNARY = [
    jnp.sin,
    jnp.tanh,
    jnp.arctan,
    lambda u: jnp.exp(u / 2),
    lambda u: jnp.log(2 + u * u),
    lambda u: (1 + u**2) ** -0.75,
    lambda u: jnp.where(u > 0.123, u**2, -u),
    lambda u: jnp.roll(u, 1),
    lambda u: u.at[0].add(u.sum()),
]
BINARY = [jnp.add, jnp.multiply, lambda u, v: u / (2 + v * v), lambda u, v: u * (u @ v)]


def factorials(powers):
    return np.vectorize(math.factorial)(powers).prod(axis=1)


@pytest.mark.parametrize("seed", range(3))
def test_random_compositions_agree_with_nested_jacfwd(seed):
    def f(x):
        rng, nodes = np.random.default_rng(seed), [x, x[::-1] / 2]
        for _ in range(3):
            other = nodes[rng.integers(len(nodes) - 1)]
            nodes.append(rng.choice(BINARY)(rng.choice(UNARY)(nodes[-1]), other))
        return nodes[-1]

    x = np.random.default_rng(seed).uniform(-1, 1, 3)
    expected = jax.jit(jax.jacfwd(jax.jacfwd(jax.jacfwd(f))))(x)
    found = jax.jit(lambda x: taylor(f, x, 3))(x).tensor(3)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12 * np.abs(expected).max())


def transformed(rng, f):
    """A function of two cubic arrays, wrapped at random in vmap, grad, jvp and jit."""

    def vmap(f, rank):
        axes = [int(axis) for axis in rng.integers(rank, size=3)]
        return jax.vmap(f, tuple(axes[:2]), axes[2])

    def grad(f):
        return jax.grad(lambda u, v: jnp.sin(f(u, v)).sum(), int(rng.integers(2)))

    def jvp(f):
        return lambda u, v: jax.jvp(f, (u, v), (v, u))[1]

    others = [grad, jvp, jax.jit, lambda f: f]
    inner, outer = (others[k] for k in rng.permutation(4)[:2])
    f = inner(vmap(f, 2) if rng.random() < 0.7 else f)
    return outer(vmap(f, 3))


@pytest.mark.parametrize("seed", [0, 2])
def test_random_transforms_agree_with_plain_jax(seed):
    def times_det(u, v):
        return u * jnp.linalg.det(jnp.stack([u.ravel()[:2], v.ravel()[:2]]))

    def f(x):
        rng = np.random.default_rng(seed)
        # Equal lengths, so that axes can be confused without an error.
        u, v = rng.uniform(0.5, 1.5, (2, 2, 2, 2)) + rng.normal(size=(2, 2, 2, 2, 2)) @ x
        unary, binary = rng.choice(UNARY), rng.choice(BINARY[:3])
        library = [jnp.hypot, lambda u, v: jnp.copysign(jnp.sinc(u), v), times_det]
        functions = [*library, lambda u, v: binary(unary(u), v)]
        return jnp.stack([transformed(rng, g)(u, v) for g in functions])

    x = np.array([0.02, -0.03])
    expected = jax.jit(lambda x: (f(x), jax.jacfwd(f)(x), jax.jacfwd(jax.jacfwd(f))(x)))(x)
    poly = jax.jit(lambda x: taylor(f, x, 2))(x)
    for degree, tensor in enumerate(expected):
        tolerance = 1e-12 * np.abs(tensor).max()
        np.testing.assert_allclose(poly.tensor(degree), tensor, rtol=0, atol=tolerance)


@pytest.mark.parametrize(("order", "method"), [(3, "jacfwd"), (6, "jet"), (12, "jet")])
def test_every_coefficient_is_right_to_its_own_size_in_any_units(order, method):
    def f(x, rates):
        return jnp.exp(rates[0] * x[0]) * jnp.sin(rates[1] * x[1]) * jnp.exp(rates[2] * x[2])

    run = jax.jit(lambda x, rates: taylor(f, x, order, (rates,), method))
    for rates in np.array([[1, 1, 1], [1e3, 1e-3, 1], [1e10, 1e-11, 1e-20]]):
        for angle in (0.0, 0.7, np.pi):
            poly = run(np.array([0, angle, 0.2]) / rates, rates)
            powers = poly.exponents
            size = (rates**powers).prod(axis=1) / factorials(powers) * np.exp(0.2)
            expected = np.sin(angle + powers[:, 1] * np.pi / 2)
            # Mixed terms exceed pure powers by a multinomial factor, which no scaling removes.
            tolerance = 1e-11 if order <= 6 else 1e-8
            np.testing.assert_allclose(poly.coefficients / size, expected, rtol=0, atol=tolerance)


def test_the_orbit_of_the_earth_in_si_units():
    mass, mu, radius = 5.972e24, 1.327e20, 1.496e11

    def h(z):
        return (z[1] ** 2 + (z[2] / z[0]) ** 2) / (2 * mass) - mu * mass / z[0]

    momentum = mass * math.sqrt(mu * radius)
    poly = jax.jit(lambda z: taylor(h, z, 4))(np.array([radius, 0, momentum]))
    exact = {
        (0, 2, 0): 1 / (2 * mass),
        (1, 0, 1): -2 * momentum / (mass * radius**3),
        (2, 0, 2): 3 / (2 * mass * radius**4),
        (3, 0, 1): -4 * momentum / (mass * radius**5),
        (4, 0, 0): 1.5 * mu * mass / radius**5,
    }
    for powers, value in exact.items():
        assert poly.coefficient(powers) == pytest.approx(value, rel=1e-12, abs=0)


def rough_at_zero(x, k):
    return k * jnp.abs(x[0]) * x[1]


@pytest.mark.parametrize("method", ["jet", "jacfwd"])
def test_plain_calls_compile_once_and_name_a_kink(method, compilations):
    poly = taylor(rough_at_zero, [-1, 2], 2, (1,), method)
    np.testing.assert_allclose(poly.coefficients, [2, -2, 1, 0, -1, 0], atol=1e-15)
    compilations.clear()
    taylor(lambda x, k: rough_at_zero(x, k), [3.0, 1.0], 2, (2.5,), method)
    assert not compilations
    with pytest.raises(PbnfError, match="`abs` of zero") as caught:
        taylor(rough_at_zero, [0, 2], 2, (1,), method)
    assert caught.value.status == Status.NOT_SMOOTH


def test_a_failed_member_of_a_batch_is_nan_alone():
    batch = jax.vmap(lambda x: taylor(rough_at_zero, x, 2, (1,)))
    found = jax.jit(batch)(np.array([[0.0, 2.0], [1.0, 2.0]])).coefficients
    assert np.isnan(found[0]).all()
    np.testing.assert_allclose(found[1], [2, 2, 1, 0, 1, 0], atol=1e-15)


def test_the_gradient_is_finite_next_to_the_edge_of_the_domain():
    def mixed(k):
        return taylor(lambda x: x[1] * jnp.sqrt(k - x[0]), [1, 0], 2).coefficient((1, 1))

    assert jax.jit(jax.grad(mixed))(1.01) == pytest.approx(0.01**-1.5 / 4, rel=1e-12)


def test_order_zero_is_the_value():
    assert taylor(rough_at_zero, [0, 2], 0, (1,)).coefficients.tolist() == [0]


def outside_jax(x):
    return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), float), x)


@pytest.mark.parametrize(
    ("f", "x", "options", "words"),
    [
        (jnp.sum, [1], {"order": -1}, "at least 0"),
        (jnp.sum, [1], {"order": 2, "method": "series"}, "jacfwd"),
        (jnp.sum, [[1]], {"order": 2}, "flat"),
        (jnp.sum, [], {"order": 2}, "at least one"),
        (jnp.sum, [np.nan], {"order": 0}, "point is not finite"),
        (jnp.sum, np.ones(60), {"order": 12}, "GB"),
        (outside_jax, [1], {"order": 2}, "custom_jvp"),
    ],
)
def test_bad_requests_are_refused(f, x, options, words):
    with pytest.raises(PbnfError, match=words):
        taylor(f, x, **options)
