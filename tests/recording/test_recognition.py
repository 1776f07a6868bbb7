"""Calls and primitives are taken for what they compute, whatever their names."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pbnf_jax.checks.status import PbnfError
from pbnf_jax.jet.derivatives import derivatives
from pbnf_jax.jet.series import start
from pbnf_jax.recording.graph import Type, from_function
from pbnf_jax.recording.program import trace
from tests.jet.harness import expand, interpolated

RNG = np.random.default_rng(2)
A, B = RNG.normal(size=(2, 2, 2, 2))
X, DIRECTION = np.zeros(1), np.ones(1)


def test_smooth_forms_follow_the_axes_of_vmap_and_leave_derivatives_alone():
    @jax.jit
    def hypot(a, b):
        return a - b

    def f(x):
        # JAX's own forms have a kink or a jump at the first four.
        zero, moved = x[0] * A, B + x[0] * A
        parts = [
            jax.vmap(jax.vmap(jnp.sinc, 1), 2, 1)(zero),
            jax.vmap(jax.vmap(jnp.hypot, (None, 1)), (1, 2))(B[0] + zero[0], B),
            jax.vmap(jnp.hypot)(zero[0], B[0, 0]),
            jax.vmap(jnp.copysign, (0, 1))(moved[0], moved[1]),
            jax.vmap(jnp.linalg.det, 2)(moved),
            jax.grad(jnp.linalg.det)(moved[0]),
            jax.grad(jnp.hypot, 1)(*moved[0, 0]),
            jax.jvp(jnp.sinc, (moved[0] + 3,), (moved[1],))[1],
            jax.custom_batching.sequential_vmap(jnp.sin)(moved[0]),
            hypot(*moved),
        ]
        return jnp.concatenate([part.ravel() for part in parts])

    expected = interpolated(f, X, DIRECTION, 3, radius=0.03)
    np.testing.assert_allclose(expand(f, X, [DIRECTION], 3)[:, 0], expected, rtol=1e-7, atol=1e-7)


def test_newton_sees_a_smooth_form_inside_a_loop():
    def h(x):
        return lax.fori_loop(0, 1, lambda _, y: jnp.sinc(y), x[0])

    hessian = jax.jit(lambda x: derivatives(trace(h, x), x).hessian)(np.array([1e-9]))
    np.testing.assert_allclose(hessian, [[-(np.pi**2) / 3]], rtol=1e-14)


def test_a_scatter_that_applies_a_function_is_refused():
    with pytest.raises(PbnfError, match=r"x\.at\[i\]\.set"):
        trace(lambda x: lax.fori_loop(0, 2, lambda i, y: y.at[i].apply(jnp.sin), x), np.ones(2))


@pytest.mark.parametrize("f", [jnp.exp, jnp.cumsum, jnp.sum, jnp.sort, lambda x: x > 0])
def test_an_unknown_parameter_is_refused(f):
    step = from_function(lambda x: [f(x)], [Type((2,), np.float64)]).steps[-1]
    step = dataclasses.replace(step, params=step.params | {"novel": None})

    def run(x):
        jet, line = start(x, np.ones((2, 1, 1)), 2, 0.0)
        return jet.apply(step, [line] * len(step.inputs))

    with pytest.raises(PbnfError, match="`novel`"):
        jax.eval_shape(run, np.ones(2))
