"""Compiled code serves only programs that compute the same."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.custom_derivatives import SymbolicZero

from pbnf_jax.recording.program import checked_indices, trace

X = np.array([0.5, 2.0])


def structure(f):
    return jax.tree.structure(trace(f, X))


def gradient(f):
    """Compiled afresh, from whatever JAX has kept of equal programs."""
    return jax.jit(lambda x: jax.grad(trace(f, x))(x))(X).tolist()


def indexed(index):
    return lambda x: x[index].sum()


def indexed_in_a_loop(index):
    pick = jax.jit(lambda y: y[index].sum())
    return lambda x: lax.scan(lambda total, _: (total + pick(x), None), 0.0, length=1)[0]


def indexed_in_a_rule(index):
    pick = jax.custom_vjp(lambda y: y[0])
    pick.defvjp(lambda y: (pick(y), None), lambda _, dy: (dy * np.eye(2)[int(index[0])],))
    return pick


@pytest.mark.parametrize("build", [indexed, indexed_in_a_loop, indexed_in_a_rule])
def test_changing_the_array_of_one_function_leaves_another_alone(build):
    index = np.array([0])
    assert trace(build(index), X)(X) == 0.5
    assert structure(build(index)) == structure(build(index.copy()))
    index[0] = 1
    assert gradient(build(np.array([0]))) == [1, 0]
    assert gradient(build(index)) == [0, 1]


@pytest.mark.parametrize("refuses", [True, False])
def test_rules_that_differ_only_for_some_tangents_are_told_apart(refuses):
    def build(slope):
        def rule(primals, tangents):
            if isinstance(tangents[1], SymbolicZero):
                return f(*primals), slope * tangents[0]
            if refuses:
                raise NotImplementedError
            return f(*primals), tangents[1]

        f = jax.custom_jvp(lambda y, k: y * k)
        f.defjvp(rule, symbolic_zeros=True)
        return lambda x: f(x[0], 3.0)

    assert [gradient(build(slope)) for slope in (2.0, 3.0)] == [[2, 0], [3, 0]]


def test_a_rule_that_calls_a_twin_of_its_function_is_not_taken_for_recursion():
    def build(curvature):
        outer, twin = (jax.custom_jvp(lambda y: jnp.exp(y)) for _ in range(2))
        outer.defjvp(lambda ys, dys: (outer(*ys), twin(*ys) * dys[0]))
        twin.defjvp(lambda ys, dys: (twin(*ys), curvature * dys[0]))
        return lambda x: outer(x[0])

    assert structure(build(1.0)) == structure(build(1.0)) != structure(build(2.0))


def test_parameters_that_are_equal_but_not_the_same_are_told_apart():
    def filled(x, value):
        return x.at[np.array([5])].get(mode="fill", fill_value=value)

    signs = [trace(lambda x, zero=zero: 1 / filled(x, zero), X)(X)[0] for zero in (0.0, -0.0)]
    assert signs == [np.inf, -np.inf]


def test_callbacks_are_compared_as_objects():
    class Scale:
        def __init__(self, factor):
            self.factor = factor

        def __call__(self, x):
            return self.factor * np.asarray(x)

        def __eq__(self, other):
            return isinstance(other, Scale)

        def __hash__(self):
            return 0

    def build(callback):
        return lambda x: jax.pure_callback(callback, jax.ShapeDtypeStruct((2,), float), x)

    double = Scale(2)
    assert structure(build(double)) == structure(build(double)) != structure(build(Scale(3)))


def test_indices_are_checked_in_the_calling_thread_alone():
    def is_checked():
        return jax.config.values["jax_check_static_indices"]

    seen = []
    with checked_indices():
        thread = threading.Thread(target=lambda: seen.append(is_checked()))
        thread.start()
        thread.join()
        seen.append(is_checked())
    assert [*seen, is_checked()] == [False, True, False]
