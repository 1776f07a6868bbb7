import jax
import numpy as np
import pytest

from pbnf_jax.checks.status import PbnfError
from pbnf_jax.polynomial.brackets import Bracket, Brackets, derivatives
from pbnf_jax.polynomial.grid import grid
from pbnf_jax.polynomial.monomials import (
    count,
    exponents,
    exponents_up_to,
    factors_up_to,
    rank,
    rank_of_factors,
)
from pbnf_jax.polynomial.polynomial import Polynomial


def monomials(points, powers):
    return np.prod(points[..., None, :] ** powers, axis=-1)


@pytest.mark.parametrize(("n", "order"), [(1, 5), (2, 0), (3, 4), (7, 3)])
def test_rank_inverts_the_listing(n, order):
    listing = exponents_up_to(n, order)
    np.testing.assert_array_equal(rank(listing), np.arange(len(listing)))
    np.testing.assert_array_equal(
        rank_of_factors(factors_up_to(n, order)[:, ::-1], n), rank(listing)
    )
    assert len({tuple(row) for row in listing}) == len(listing)


@pytest.mark.parametrize(
    ("n", "order", "real"),
    [
        (1, 4, True),
        (2, 0, True),
        (2, 20, False),
        (4, 12, False),
        (8, 4, True),
        (7, 6, True),
        (5, 9, False),
    ],
)
def test_grid_recovers_planted_coefficients(n, order, real):
    powers = exponents_up_to(n, order)
    planted, directions = np.random.default_rng(0).normal(size=len(powers)), grid(n, order, real)
    table = monomials(np.asarray(jax.jit(directions.points)(directions.labels)), powers)
    values = np.array([table * (powers.sum(axis=1) == k) @ planted for k in range(order + 1)])
    np.testing.assert_allclose(jax.jit(directions.coefficients)(values), planted, atol=2e-12)


def gradient_at(x, powers, coefficients):
    steps = np.eye(len(x), dtype=int)
    return np.array(
        [monomials(x, np.maximum(powers - e, 0)) @ (coefficients * (powers @ e)) for e in steps]
    )


@pytest.mark.parametrize(("n", "order", "degree"), [(2, 8, 7), (4, 8, 5)])
def test_derivatives_of_a_padded_form(n, order, degree):
    rng = np.random.default_rng(1)
    planted, x = rng.normal(size=count(n, degree)), rng.normal(size=n)
    padded = np.pad(planted, (0, count(n, order) - len(planted)))
    found = np.asarray(jax.jit(derivatives, static_argnums=(2, 3))(padded, degree, n, order))
    values = found[:, : count(n, degree - 1)] @ monomials(x, exponents(n, degree - 1))
    np.testing.assert_allclose(values, gradient_at(x, exponents(n, degree), planted), rtol=1e-12)


def poisson(structure, f, low, g, high, r=1):
    n = 2 * len(structure)
    table, steps = np.concatenate([f, g]), ((Bracket(0, low, len(f), high, 0),),)
    plan = Brackets(n, steps, table.size, count(n, low + high - 2 * r), r)
    planes = np.stack([table.real, table.imag])
    total, difference = (np.asarray(plan(planes, planes, s * structure, 0)) for s in (1, 1j**r))
    return (total + difference) / 2 + 0.5j * (total - difference)


@pytest.mark.parametrize(("n", "low", "high"), [(2, 3, 9), (6, 7, 8), (16, 3, 3)])
def test_bracket_has_the_value_of_its_gradients(n, low, high):
    rng = np.random.default_rng(2)
    f, g, structure, x = (
        rng.normal(size=(k, 2)) @ [1, 1j] for k in (count(n, low), count(n, high), n // 2, n)
    )
    a, b = (gradient_at(x, exponents(n, k), c).reshape(2, -1) for k, c in ((low, f), (high, g)))
    found = monomials(x, exponents(n, low + high - 2)) @ poisson(structure, f, low, g, high)
    np.testing.assert_allclose(found, structure @ (a[0] * b[1] - a[1] * b[0]), rtol=1e-12)


def test_bracket_obeys_the_jacobi_identity():
    structure, (f, g, h) = np.array([1j, 0.5]), np.random.default_rng(2).normal(size=(3, 20))
    terms = [
        poisson(structure, a, 3, poisson(structure, b, 3, c, 3), 4)
        for a, b, c in [(f, g, h), (g, h, f), (h, f, g)]
    ]
    assert np.abs(sum(terms)).max() < 1e-13 * np.abs(terms[0]).max()


@pytest.mark.parametrize(("n", "order"), [(1, 6), (3, 2), (5, 8), (10, 4)])
def test_value_is_the_sum_of_terms(n, order):
    rng, powers = np.random.default_rng(3), exponents_up_to(n, order)
    poly = Polynomial(rng.normal(size=(len(powers), 2)), n, order, (2,))
    x = rng.uniform(-1, 1, size=(3, 100, n))
    np.testing.assert_allclose(poly(x), monomials(x, powers) @ poly.coefficients, atol=1e-13)


def test_batch_of_polynomials_pairs_members_with_points():
    poly = Polynomial(np.array([[1.0, 2, 3], [0, 0, 1]]), 1, 2)
    np.testing.assert_allclose(poly([2]), [17, 4])
    np.testing.assert_allclose(poly([[1], [3]]), [6, 9])
    np.testing.assert_allclose(poly.coefficient([2]), [3, 1])
    with pytest.raises(PbnfError, match="batch of shape"):
        poly(np.ones((3, 1)))


def test_tensor_holds_the_derivatives():
    poly = Polynomial(np.random.default_rng(4).normal(size=20), 3, 3)
    expected = jax.jit(jax.jacfwd(jax.hessian(poly)))(np.zeros(3))
    np.testing.assert_allclose(poly.tensor(3), expected, atol=1e-14)


@pytest.mark.parametrize("powers", [(1,), (1, -1), (0.5, 1), (2, 1)])
def test_coefficient_outside_the_polynomial_is_refused(powers):
    with pytest.raises(PbnfError, match="powers"):
        Polynomial(np.ones(6), 2, 2).coefficient(powers)
