"""A function on tape, against plain JAX and against the interpreter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import pbnf_jax as pb
from pbnf_jax.jet.derivatives import derivatives, series
from pbnf_jax.recording.program import trace
from pbnf_jax.tape.function import on_tape
from tests.jet.harness import interpolated

X, DIRECTION = np.array([[0.3, 0.7, -0.4, 1.2], [0.5, -0.3, 0.4, 0.2]])
MATRIX = np.random.default_rng(0).normal(size=(4, 4))


def elementary(x, k):
    u = x[0] * x[1] + k
    names = "exp expm1 log log1p sin cos tan arctan arcsin sinh cosh tanh sqrt square"
    powers = [u**7, u**-2, u**-2.5, lax.rsqrt(u), u**0, 1 / u, x[2] / u]
    return [
        *(getattr(jnp, name)(u) for name in names.split()),
        jnp.tanh(-u),
        lax.logistic(x),
        *powers,
    ]


def moves(x, k):
    y = k * x * x[::-1]
    square = jnp.outer(x, y)
    return [
        y[np.array([2, 0, 2])],
        square[np.array([[1], [3]]), np.array([0, -1])],
        jax.vmap(lambda row, i: row[i])(square, np.array([3, 0, 1, 1])),
        square.at[1:3, ::2].set(x[0]).at[np.array([0, 0])].add(square[2:]),
        lax.dynamic_update_slice(y, lax.dynamic_slice(x, (3,), (2,)), (1,)),
        lax.pad(y, x[0], [(1, 2, 1)]),
        jnp.tile(y.reshape(2, 2).T, (2, 1)),
        jnp.stack([*jnp.unstack(y), 1.0]),
        jnp.stack(jnp.split(y, 2), -1),
        jnp.diagonal(square) + jnp.roll(y, 1) + jnp.triu(square).sum(0),
    ]


def algebra(x, k):
    matrix, tensor = MATRIX + k * jnp.outer(x, x), jnp.outer(x, x[:3]).reshape(2, 3, 2)
    known = lax.stop_gradient(k)
    return [
        jnp.linalg.solve(matrix, x),
        jnp.linalg.inv(matrix[:2, :2]),
        jnp.einsum("iab,ibc->cai", tensor, tensor.transpose(0, 2, 1)),
        jnp.prod(x) + jnp.cross(x[:3], x[1:]) + jnp.linalg.det(matrix[:3, :3]),
        jnp.linalg.qr(lax.stop_gradient(k * MATRIX[:, :3]), mode="r"),
        jnp.where(k > 0, x, jnp.sqrt(x**2 + 1)) * jnp.maximum(k, 0.1) * jnp.abs(k - 1),
        jnp.minimum(k, 3.0) * jnp.sign(k) + (jnp.argmax(known * MATRIX[0]) == np.arange(4)),
        jax.grad(lambda y: jnp.sum(jnp.sin(y) ** 2) ** 2)(x),
    ]


def flat(parts):
    return lambda x, k: jnp.concatenate([jnp.ravel(each) for each in parts(x, k)])


@pytest.mark.parametrize("parts", [elementary, moves, algebra])
def test_series_agree_with_values_and_with_the_interpreter(parts):
    program = trace(flat(parts), X, (0.25,))
    assert on_tape(program) is not None
    directions = np.array([DIRECTION, DIRECTION + 1j * X])
    found = series(program, X, directions, 5)
    expected = interpolated(lambda x: flat(parts)(x, 0.25), X, DIRECTION, 4)
    np.testing.assert_allclose(found[:5, 0], expected, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(
        found, series(program.as_written(), X, directions, 5), rtol=1e-11, atol=1e-12
    )


@pytest.mark.parametrize("parts", [elementary, algebra])
def test_hessian_and_its_derivatives_agree_with_jax(parts):
    def h(x, k):
        return jnp.sin(flat(parts)(x, k) / 300).sum()

    def taped(y):
        program = trace(h, X, (y[4],))
        assert on_tape(program) is not None
        return derivatives(program, y[:4]).hessian

    def with_slope(hessian):
        return jax.jit(lambda y: jax.jvp(hessian, (y,), (y[::-1],)))(np.append(X, 0.25))

    expected = with_slope(lambda y: jax.jacfwd(jax.jacfwd(h))(y[:4], y[4]))
    np.testing.assert_allclose(with_slope(taped), expected, rtol=1e-10)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.abs(x[0]),
        lambda x: jnp.where(x[0] > 0, x[1], 0),
        lambda x: x[jnp.argmax(x)],
        lambda x: x.at[np.array([9])].get(mode="fill", fill_value=2.0)[0] * x[0],
        lambda x: jnp.linalg.qr(jnp.outer(x, x), mode="r")[0, 0],
        lambda x: jnp.exp(1j * x[0]).real,
        lambda x: jax.nn.relu(x[0]),
        lambda x: jax.scipy.sparse.linalg.cg(lambda v: 2 * v, x)[0][0],
    ],
)
def test_kinks_and_the_unknown_are_left_to_the_interpreter(f):
    assert on_tape(trace(f, X)) is None


@pytest.mark.parametrize(
    ("f", "x"),
    [
        (lambda x: jnp.sqrt(x[0] ** 6), 0.0),
        (lambda x: jnp.sqrt(x[0] + 0.2 - 0.3), 0.1),
        (lambda x: 1 / jnp.sin(x[0]), np.pi),
        (lambda x: jnp.tan(x[0]), np.pi / 2),
        (lambda x: jnp.log(1 - 3 * x[0] * x[0] - 1e-16), 3**-0.5),
        (lambda x: jnp.arcsin(x[0]), 1 - 1e-16),
        (lambda x: 0 * jnp.sqrt(x[0]), -1.0),
    ],
)
def test_a_singularity_within_rounding_is_refused(f, x):
    assert on_tape(trace(f, [x])) is not None
    with pytest.raises(pb.PbnfError, match=r"not (smooth|finite)"):
        pb.taylor(f, [x], 2)


def test_a_large_sparse_solve_goes_by_blocks():
    rng = np.random.default_rng(1)
    blocks = np.kron(np.eye(8) + np.eye(8, k=-1), np.ones((2, 2))) * rng.normal(size=(16, 16))
    shuffled = blocks[rng.permutation(16)][:, rng.permutation(16)]

    def f(x):
        return jnp.linalg.solve(shuffled * jnp.exp(x[0] * np.arange(16))[None], jnp.tile(x, 4))

    program = trace(f, X)
    assert on_tape(program) is not None
    expected = jax.jvp(f, (X,), (DIRECTION,))
    np.testing.assert_allclose(series(program, X, DIRECTION[None], 1)[:, 0], expected, rtol=1e-9)


def test_a_root_of_a_constant_zero_is_no_kink():
    poly = pb.taylor(lambda x, k: jnp.sqrt(k * x[0] ** 2 + k * x[0]) + x[0], [1.0], 2, (0.0,))
    assert poly.coefficients.tolist() == [1, 1, 0]


def test_another_function_of_the_same_size_compiles_nothing(compilations):
    pb.normal_form(lambda z: z[1] ** 2 / 2 - jnp.cos(z[0]), [0, 0], 4)
    compilations.clear()
    form = pb.normal_form(lambda z: z[1] ** 2 / 2 + 2 * (1 - jnp.exp(-z[0])) ** 2, [0, 0], 4)
    assert compilations == []
    np.testing.assert_allclose(form.polynomial.coefficients, [0, 2, -0.5], atol=1e-14)


def test_a_constant_that_leaves_zero_or_one_is_seen():
    for weights in np.array([[0.0, 1.0], [1.0, 0.0], [2.0, 3.0]]):
        poly = pb.taylor(lambda x, weights=weights: weights @ jnp.array([x[0], x[0] ** 2]), [0], 2)
        np.testing.assert_allclose(poly.coefficients[1:], weights, atol=1e-15)
