"""A point within rounding of a singularity is on it, and a small number is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special

from pbnf_jax.checks.status import PbnfError
from pbnf_jax.jet.taylor import taylor
from tests.jet.harness import expand, interpolated

EPS = np.finfo(float).eps
RIGHT = np.array([1.0, 2.0])


def rank_one(u):
    return jnp.array([[0.1 + u, 0.3], [0.3, 0.9]])


def large_rank_one(u):
    return linalg.block_diag(rank_one(u), jnp.eye(4))


# Functions that are singular where u = 0, and smooth for small positive u.
SINGULAR = {
    "sqrt": jnp.sqrt,
    "cbrt": jnp.cbrt,
    "real power": lambda u: u**1.5,
    "negative power": lambda u: u**-2,
    "variable power": lambda u: u ** (1.5 + u),
    "division": lambda u: (RIGHT / u)[0],
    "log": jnp.log,
    "log1p": lambda u: jnp.log1p(u - 1),
    "log2": jnp.log2,
    "arcsin": lambda u: jnp.arcsin(1 - u),
    "arccos": lambda u: jnp.arccos(u - 1),
    "arctanh": lambda u: jnp.arctanh(1 - u),
    "arccosh": lambda u: jnp.arccosh(1 + u),
    "tan": lambda u: jnp.tan(np.pi / 2 + u),
    "secant": lambda u: 1 / jnp.cos(np.pi / 2 + u),
    "complex tanh": lambda u: jnp.tanh(0.5j * np.pi + u).real,
    "origin of arctan2": lambda u: jnp.arctan2(u, 2 * u),
    "cut of arctan2": lambda u: jnp.arctan2(jnp.sin(np.pi + u), -1.0),
    "cut of log": lambda u: jnp.log(1j * u - 1).imag,
    "cut of arctan": lambda u: jnp.arctan(2j + u).real,
    "hypot": lambda u: jnp.hypot(u, 2 * u),
    "abs": jnp.abs,
    "maximum": lambda u: jnp.maximum(u, 0),
    "where": lambda u: jnp.where(u > 0, u, 0),
    "floor": lambda u: jnp.floor(3 + u),
    "gammaln": lambda u: special.gammaln(u - 2),
    "digamma": special.digamma,
    "erfinv": lambda u: special.erfinv(1 - u),
    "solve": lambda u: jnp.linalg.solve(rank_one(u), RIGHT)[0],
    "solve under vmap": lambda u: jax.vmap(jnp.linalg.inv, 2)(rank_one(u)[..., None])[0, 0, 0],
    "large inverse": lambda u: jnp.linalg.inv(large_rank_one(u))[0, 0],
    "triangular solve": lambda u: linalg.solve_triangular(jnp.array([[u, 1], [0, 1]]), RIGHT)[0],
    "slogdet": lambda u: jnp.linalg.slogdet(rank_one(u))[1],
    "cholesky": lambda u: jnp.linalg.cholesky(rank_one(u))[1, 1],
    "singular lu": lambda u: linalg.lu(rank_one(u))[2][1, 1],
    "pivots of lu": lambda u: linalg.lu(jnp.array([[1 + u, 2], [1, 5]]))[2][0, 1],
    "singular qr": lambda u: jnp.linalg.qr(jnp.array([[1, 3 + u], [2, 6], [3, 9]]))[0][0, 1],
    "triangular qr": lambda u: jnp.linalg.qr(jnp.array([[1, 0], [u, 1]]))[1][0, 0],
    "zero corner of qr": lambda u: jnp.linalg.qr(jnp.array([[u, 1], [1, 1]]))[1][0, 0],
    "eigh": lambda u: jnp.linalg.eigvalsh(jnp.array([[1, u], [u, 1]]))[0],
    "svd": lambda u: jnp.linalg.svd(rank_one(u), compute_uv=False)[1],
}


def test_rounding_in_the_point_or_in_the_function_does_not_hide_a_singularity():
    def f(x, shift):
        return jnp.stack([g(x[0] + shift[0] - shift[1]) for g in SINGULAR.values()])

    def smooth(x, shift):
        found = expand(f, [x], [[1]], 2, args=(np.array(shift),))
        return {name for k, name in enumerate(SINGULAR) if np.isfinite(found[..., k]).all()}

    assert smooth(1 + 2 * EPS, [0.0, 1.0]) == set()
    assert smooth(0.0, [0.1 + 0.2, 0.3]) == set()
    assert smooth(1 + 1e-9, [0.0, 1.0]) == set(SINGULAR)


def test_small_numbers_in_small_units_are_not_zeros():
    def f(x):
        matrix = jnp.array([[x[0] ** 2, x[0] / 2], [x[0] / 2, x[1]]])
        softened = jnp.sqrt((x[:, None] - x[None]) ** 2 + 1e-80)[1, 1]
        return jnp.stack(
            [
                jnp.sqrt(x[0]),
                jnp.log(x[0] - 1e-30),
                jnp.abs(x[0]) * x[1],
                jnp.linalg.inv(matrix)[0, 0],
                jnp.linalg.cholesky(matrix)[0, 0] + softened,
            ]
        )

    found = jax.jit(lambda x: taylor(f, x, 1).tensor(1))(np.array([4e-30, 1.0]))
    expected = [0.25e15, 1 / 3e-30, 1, -8 / 3 / 4e-30**3, 1]
    np.testing.assert_allclose(found[:, 0], expected, rtol=1e-14)


def test_a_plain_call_names_the_function_and_its_line():
    with pytest.raises(PbnfError, match=r"`sqrt`.*test_singularities\.py"):
        taylor(lambda x: jnp.sqrt((x[0] - 0.3) ** 2) ** 2, [0.1 + 0.2], 2)


def test_factorisations_hold_where_their_choices_are_fixed_or_do_not_matter():
    def f(x):
        tied = jnp.array([[1 + x[0], 1], [1, x[0] - 1]])
        parts = [
            linalg.lu_solve(linalg.lu_factor(tied), RIGHT),
            jnp.linalg.qr(jnp.triu(tied))[1],
            lax.linalg.qr(tied * RIGHT[None], pivoting=True)[1],
            jnp.linalg.qr(tied + 1j * np.array([[1, 2], [3, 5]]))[1].real,
        ]
        return jnp.concatenate([part.ravel() for part in parts])

    x, direction = np.zeros(1), np.ones(1)
    found = expand(f, x, [direction], 2)[:, 0]
    expected = interpolated(f, x, direction, 2, radius=0.05)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)
