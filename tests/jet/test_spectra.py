"""An isolated eigenvalue or singular value, beside others that tie."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pbnf_jax.checks.status import PbnfError
from pbnf_jax.jet.derivatives import derivatives, series
from pbnf_jax.jet.taylor import taylor
from pbnf_jax.recording.program import trace
from tests.jet.harness import expand, interpolated

RNG = np.random.default_rng(1)
TURN = np.linalg.qr(RNG.normal(size=(4, 4)))[0]
CHANGE = RNG.normal(size=(4, 4)) / 4
SPLITS = [1e-3, 1e-9, 0.0]


def matrix(x, split):
    """Its levels at x = 0 are 0, 1, 1 + split and 4."""
    levels = jnp.array([0, 1, 1 + split, 4])
    return (TURN * levels[None]) @ TURN.T + jnp.sin(x[0]) * (CHANGE + CHANGE.T)


def by_powers(h):
    """The top eigenvalue and the projector on its vector, from a high power of the matrix."""
    projector = h
    for _ in range(6):
        projector = projector @ projector / jnp.trace(projector @ projector)
    return jnp.trace(projector @ h), projector


def top_pairs(x, split):
    real = matrix(x, split)
    hermitian = real + 1j * x[0] * (CHANGE - CHANGE.T)
    wide = (TURN.T @ real)[1:] + x[0] * CHANGE[1:]
    values, vectors = jnp.linalg.eigh(hermitian)
    u, s, vh = jnp.linalg.svd(wide)
    found = [
        jnp.linalg.eigvalsh(jnp.triu(real), UPLO="U", symmetrize_input=False)[-1],
        values[-1],
        jnp.outer(vectors[:, -1], vectors[:, -1].conj()),
        s[0] * jnp.outer(u[:, 0], vh[0]),
    ]
    expected = [by_powers(real)[0], *by_powers(hermitian), by_powers(wide @ wide.T)[1] @ wide]
    flat = (jnp.concatenate([y.ravel() for y in each]) for each in (found, expected))
    return jnp.stack([y.real + y.imag for y in flat])


def test_an_isolated_pair_is_right_whatever_the_others_do():
    for split in SPLITS:
        found = expand(top_pairs, [0], [[0.6 + 0.8j]], 6, args=(split,))
        np.testing.assert_allclose(
            found[:, 0, 0], found[:, 0, 1], rtol=0, atol=1e-13, equal_nan=False
        )


def test_the_hessian_for_newton_and_derivatives_of_the_series_are_right_too():
    @jax.jit
    def higher(x, split):
        program = trace(lambda x: jnp.linalg.eigvalsh(matrix(x, split))[-1], x)
        second = derivatives(program, x).hessian
        third = jax.grad(lambda x: series(program, x, np.ones((1, 1)), 2)[2, 0])(x)
        return second[0, 0] / 2, third[0] / 3

    x = np.zeros(1)
    expected = interpolated(lambda x: by_powers(matrix(x, 0.0))[0], x, np.ones(1), 3)
    np.testing.assert_allclose(higher(x, 0.0), expected[2:, 0], rtol=1e-8)


def test_only_the_tied_values_and_a_singular_value_of_zero_have_no_series():
    def f(x):
        a = matrix(x, 0.0)
        return jnp.stack([jnp.linalg.eigvalsh(a), jnp.linalg.svd(a, compute_uv=False)[::-1]])

    smooth = np.isfinite(expand(f, [0], [[1]], 1)).all(axis=(0, 1))
    assert smooth.tolist() == [[True, False, False, True], [False, False, False, True]]


def test_a_sum_over_levels_that_nearly_tie_is_right_or_refused():
    def squares(x, split):
        return (jnp.linalg.eigvalsh(matrix(x, split)) ** 2).sum()

    x = np.zeros(1)
    expected = interpolated(lambda x: (matrix(x, 0.5) ** 2).sum(), x, np.ones(1), 4, 0.5)[:, 0]
    np.testing.assert_allclose(taylor(squares, x, 4, (0.5,)).coefficients, expected, rtol=1e-10)
    for split in (1e-4, 1e-8, 1e-12):
        with pytest.raises(PbnfError, match="nearly tie"):
            taylor(squares, x, 4, (split,))


def test_nested_jacfwd_is_refused_where_a_near_tie_spoils_it():
    def level(x, split):
        return jnp.linalg.eigvalsh(matrix(x, split))[-1]

    x = np.zeros(1)
    expected = interpolated(lambda x: level(x, 1.0), x, np.ones(1), 4)[:, 0]
    np.testing.assert_allclose(taylor(level, x, 4, (1.0,), "jacfwd").coefficients, expected, 1e-6)
    with pytest.raises(PbnfError, match='method="jet"'):
        taylor(level, x, 4, (1e-10,), "jacfwd")
