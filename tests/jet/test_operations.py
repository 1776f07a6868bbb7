"""Every kind of operation, against interpolation of plain values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special

from tests.jet.harness import expand, interpolated

ORDER = 4
X = np.array([0.3, 0.7, -0.4, 1.2])
U, V = np.array([[0.5, -0.3, 0.4, 0.2], [0.1, 0.6, -0.2, 0.5]])
WEIGHTS = np.random.default_rng(0).normal(size=(12, 12)) / 3


def matrix(x, n=3):
    return (WEIGHTS[: n * n // 2 + 1, :4] @ x)[np.arange(n * n).reshape(n, n) // 2] + 3 * np.eye(n)


def symmetric(x):
    return jnp.outer(x[:3], x[:3]) + np.diag([1.0, 3.0, 6.0])


def indexing(x):
    y = x * x[::-1]
    return [
        y[np.array([2, 0, 2])],
        y.at[1].set(x[0]).at[np.array([0, 0])].add(y[2:]),
        y.at[2].multiply(x[1]),
        y.at[np.array([1, 9])].get(mode="fill", fill_value=5.0),
        lax.dynamic_update_slice(y, lax.dynamic_slice(x, (1,), (2,)), (2,)),
        lax.pad(y, x[0], [(1, 0, 1)]),
        jnp.pad(y, 1, constant_values=2.0)[::2],
        jnp.tile(y.reshape(2, 2).T, (2, 1)),
        jnp.stack(jnp.split(y, 2), -1),
        jnp.stack([*jnp.unstack(y), 1.0]),
        y[jnp.argmax(x)],
    ]


def products(x):
    tensor = (WEIGHTS[:, :4] @ x).reshape(2, 3, 2)
    return [
        jnp.prod(x),
        jnp.cumsum(x),
        jnp.cumprod(x[:3]),
        jnp.einsum("iab,ibc->cai", tensor, tensor.transpose(0, 2, 1)),
        jnp.convolve(x, x[:2] ** 2),
        jnp.cross(x[:3], x[1:]),
        x[0] ** 5 / x[3] ** 3 + x[1] ** -2 + x[2] ** 0,
    ]


def solves(x):
    a = matrix(x)
    return [
        jnp.linalg.solve(a, x[:3]),
        jnp.linalg.inv(a),
        jnp.linalg.solve(WEIGHTS[:3, :3], x[1:]),
        linalg.solve_triangular(a, a[:, :2], lower=True, trans=1, unit_diagonal=True),
        lax.linalg.triangular_solve(a, a[:2], left_side=False),
    ]


def large_and_iterative_solves(x):
    large = jnp.linalg.inv(matrix(x, 4)[np.arange(6) % 4][:, np.arange(6) % 4] + 9 * np.eye(6))
    iterative, _ = jax.scipy.sparse.linalg.cg(lambda v: (2 + x) * v + v.sum(), x, tol=1e-15)
    return [large, iterative]


def determinants(x):
    singular = jnp.diag(x - np.array([0.3, 0, 0, 0]))[::-1]
    regular = [jnp.linalg.det(matrix(x, n) / 3) for n in (2, 3, 4)]
    return [*regular, jnp.linalg.det(singular), jnp.linalg.slogdet(matrix(x))[1]]


def factorisations(x):
    values, vectors = jnp.linalg.eigh(symmetric(x))
    return [jnp.linalg.cholesky(symmetric(x)), values, (vectors / values[None]) @ vectors.T]


def orthogonal_factorisations(x):
    tall = symmetric(x)[:, :2]
    return [jnp.linalg.qr(tall)[1], jnp.linalg.svd(tall, compute_uv=False)]


def pieces(x):
    return [
        jnp.abs(x),
        jnp.maximum(x, 0.5) + lax.clamp(0.0, x, 1.0),
        jnp.where(x > 0, jnp.sqrt(x), x**2),
        jnp.max(x) * jnp.min(x),
        jnp.sort(x),
        lax.top_k(x, 2)[0] + lax.cummax(x)[2:],
        jnp.sign(x) * x + jnp.floor(x) + x.astype(int),
        x % 0.55,
        jnp.interp(x[0], np.array([0.0, 1.0, 2.0]), x[1:] ** 2),
        jnp.copysign(x[0], x[2]),
    ]


def control_flow(x):
    def body(carry, item):
        return (carry[1] * item, carry[0] + 1), carry[0]

    (first, _), stacked = lax.scan(body, (1.0, 2.0), x, reverse=True)
    return [
        first,
        stacked,
        lax.fori_loop(0, 3, lambda i, y: y * x[i] + 1, 1.0),
        lax.while_loop(lambda y: y < 5.6, lambda y: y * (1 + x[3]), 1.0),
        jax.vmap(lambda a: lax.while_loop(lambda y: y < 5.6, lambda y: y * (2 + a), 1.0))(x[::3]),
        lax.cond(x[2] > 0, jnp.log, jnp.square, x[2]),
        lax.switch(1, [lambda y: 1.0, lambda y: y[0] * y[1]], x),
    ]


@jax.custom_jvp
def opaque_exp(x):
    return jnp.exp(lax.stop_gradient(x))


opaque_exp.defjvps(lambda dx, y, x: y * dx)


@jax.custom_vjp
def reverse_only(x):
    return jnp.exp(-lax.stop_gradient(x))


reverse_only.defvjp(lambda x: (reverse_only(x),) * 2, lambda y, dy: (-y * dy,))


def transforms(x):
    return [
        jax.grad(lambda y: jnp.sum(y**2) ** 2)(x),
        jax.checkpoint(jax.jit(lambda y: y * y[0]))(x),
        opaque_exp(x),
        reverse_only(x),
        jax.nn.relu(x),
    ]


def implicit_functions(x):
    def bisect(f, _):
        def halve(i, y):
            return y - jnp.sign(f(y)) * 0.5**i

        return lax.fori_loop(0, 60, halve, 0.0)

    def kepler(anomaly):
        return anomaly - x[0] * jnp.sin(anomaly) - x[1]

    return [lax.custom_root(kepler, 0.0, bisect, lambda g, y: y / g(1.0))]


def complex_intermediates(x):
    z = x[:2] + 1j * x[2:]
    w = jnp.exp(z) * z.conj()
    branched = jnp.sqrt(z).real, jnp.arccosh(z - 2).real
    return [w.real, w.imag, jnp.abs(z), jnp.angle(z), jnp.fft.fft(w).imag, *branched]


def network(x):
    hidden = jnp.tanh(WEIGHTS[:, :4] @ x + WEIGHTS[0])
    hidden = jax.nn.softplus(WEIGHTS @ hidden)
    return [hidden @ hidden, special.logsumexp(hidden), jax.nn.gelu(x, approximate=False)]


def variable_powers(x):
    return [
        x[3] ** x[0],
        2.0 ** x[1],
        x[1] ** np.array([0.0, 2.0, -1.5]),
        jnp.hypot(x[0] - 0.3, x[1]),
    ]


def without_any_rule(x):
    lower, upper = jnp.append(0, x[:2]), jnp.append(x[2:], 0)
    return [lax.linalg.tridiagonal_solve(lower, 3 + x[:3], upper, x[1:, None])]


@pytest.mark.parametrize(
    "operations",
    [
        indexing,
        products,
        solves,
        large_and_iterative_solves,
        determinants,
        factorisations,
        orthogonal_factorisations,
        pieces,
        control_flow,
        transforms,
        implicit_functions,
        complex_intermediates,
        network,
        variable_powers,
        without_any_rule,
    ],
)
def test_series_along_real_and_complex_directions(operations):
    def f(x):
        return jnp.concatenate([jnp.ravel(each) for each in operations(x)])

    order = 3 if operations is without_any_rule else ORDER
    s = np.array([0, 1, -1, 0.5, -0.5, 1j])
    found = expand(f, X, U + np.outer(s, V), order)
    np.testing.assert_allclose(found[:, 0], interpolated(f, X, U, order), rtol=1e-7, atol=1e-7)
    # Along U + s V each coefficient is a polynomial in s, so real s determine it at s = i.
    weights = np.linalg.solve(np.vander(s[:-1]).T, np.vander(s[-1:], 5)[0])
    expected = np.einsum("s,ksi->ki", weights, found[:, :-1])
    np.testing.assert_allclose(found[:, -1], expected, rtol=1e-11, atol=1e-11)
