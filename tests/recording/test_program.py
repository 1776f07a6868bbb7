"""A program holds a function's numbers as leaves and compares by structure."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pbnf_jax.checks.status import PbnfError
from pbnf_jax.recording.program import trace

X = np.array([0.5, 2.0])


def build(mass):
    weights = np.array([mass, 1.0])

    def f(x, k):
        root = lax.custom_root(lambda y: y - x[0], x[0], lambda _, y: y, lambda g, y: y / g(1.0))
        total, _ = lax.scan(lambda y, item: (y + item * weights[0], None), 0.0, x)
        return jnp.linalg.solve(jnp.diag(weights), jax.nn.relu(x))[0] + k * total + mass * root

    return f


def test_other_numbers_do_not_compile_again(compilations):
    first = trace(build(1.0), X, (1,))
    assert not compilations
    assert first(X) == 0.5 + 2.5 + 0.5
    compilations.clear()
    assert trace(build(1.0), X, (3.0,))(X) == 0.5 + 7.5 + 0.5
    assert not compilations


def test_closed_over_numbers_are_leaves():
    def structure(mass, power):
        masses = np.array([mass, 1])
        return jax.tree.structure(trace(lambda x: mass * (x**power @ masses), X).as_written())

    assert structure(1, 0.5) == structure(2.5, -1.5)


def test_a_changed_global_is_seen():
    table = {"k": 1.0, "masses": np.ones(2)}

    def f(x):
        return table["k"] * (x @ table["masses"])

    before = trace(f, X)
    table["k"] = 2.0
    table["masses"][0] = 3.0
    assert (before(X), trace(f, X)(X)) == (2.5, 7.0)


def test_numbers_inside_loops_and_derivative_rules_are_never_stale():
    def looped(k):
        return lambda x: lax.fori_loop(0, 2, lambda _, y: k * y, x[0])

    def with_slope(k):
        identity = jax.custom_jvp(lambda y: y)
        identity.defjvps(lambda dy, *_: k * dy)
        return lambda x: identity(x[0])

    slope = jax.jit(lambda program: jax.grad(program)(X)[0])
    assert [slope(trace(looped(k), X)) for k in (2.0, 3.0)] == [4, 9]
    assert [slope(trace(with_slope(k), X)) for k in (2.0, 3.0)] == [2, 3]


def test_transforms_reach_closed_over_values_through_a_custom_rule():
    @jax.custom_jvp
    def curvature(program):
        return jax.hessian(trace(program, X))(X)[0, 0]

    curvature.defjvp(lambda primals, tangents: jax.jvp(curvature.fun, primals, tangents))
    slopes = jax.vmap(jax.grad(lambda k: curvature(trace(lambda x: (k * x[0]) ** 3, X))))
    np.testing.assert_allclose(jax.jit(slopes)(np.array([1.0, 2.0])), [9, 36], rtol=1e-15)


def test_integer_arguments_are_numbers_or_indices():
    assert trace(lambda x, a: x[0] * a**3, X, (10**11,))(X) == pytest.approx(5e32, rel=1e-15)
    assert trace(lambda x, n, i: sum(x[i] for _ in range(n)), X, (3, 1))(X) == 6


def test_single_precision_data_are_widened_exactly():
    third = np.float32([1 / 3])
    program = trace(lambda x, a: x[0] * third[0] + (a * a)[0], X, (third,))
    assert program(X) == 0.5 * float(third[0]) + float(third[0]) ** 2


def closes_over_an_argument(x, k):
    scaled = jax.custom_jvp(lambda y: k * y)
    scaled.defjvps(lambda dy, *_: k * dy)
    return scaled(x[0])


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda x, k: np.cos(x[0]), "jax.numpy"),
        (lambda x, k: math.cos(x[0]), "jax.numpy"),
        (lambda x, k: x[0] if x[0] > 0 else k, "jnp.where"),
        (lambda x, k: x.astype(np.float32).sum(), "float32"),
        (lambda x, k: lax.fori_loop(0, 2, lambda _, y: y + y.astype("f4"), k), "float32"),
        (lambda x, k: 1j * x[0], "real"),
        (lambda x, k: (x[0], k), "one array"),
        (closes_over_an_argument, "closes over"),
        (3.0, "must be a function, not float"),
    ],
)
def test_refusals_name_the_remedy(f, words):
    with pytest.raises(PbnfError, match=words):
        trace(f, X, (1.0,))
