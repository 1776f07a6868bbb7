import jax
import numpy as np
import pytest

from pbnf_jax.checks.status import PbnfError
from pbnf_jax.polynomial.forms import Forms, SweptForms, bracket, forms
from pbnf_jax.polynomial.grid import grid
from pbnf_jax.polynomial.monomials import count, exponents, exponents_up_to, rank
from pbnf_jax.polynomial.polynomial import Polynomial


def monomials(points, powers):
    return np.prod(points[..., None, :] ** powers, axis=-1)


@pytest.mark.parametrize(("n", "order"), [(1, 5), (2, 0), (3, 4), (7, 3)])
def test_rank_inverts_the_listing(n, order):
    listing = exponents_up_to(n, order)
    np.testing.assert_array_equal(rank(listing), np.arange(len(listing)))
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
    planted = np.random.default_rng(0).normal(size=(len(powers), 2))
    table = monomials(grid(n, order, real).points, powers)
    values = np.array([table * (powers.sum(axis=1) == k) @ planted for k in range(order + 1)])
    found = jax.jit(grid(n, order, real).polynomial)(values)
    np.testing.assert_allclose(found.coefficients, planted, atol=2e-12)


@pytest.mark.parametrize(("n", "order", "degree"), [(2, 8, 7), (4, 8, 5)])
@pytest.mark.parametrize("kind", [Forms, SweptForms])
def test_forms_differentiate_and_round_trip(kind, n, order, degree):
    space, powers = kind(n, order), exponents(n, degree)
    planted = np.random.default_rng(1).normal(size=(len(powers), 2)) @ [1, 1j]
    padded = np.pad(planted, (0, count(n, order) - len(planted)))
    values = monomials(space.points, powers) @ planted
    gradient = [
        monomials(space.points, np.maximum(powers - step, 0)) @ (planted * (powers @ step))
        for step in np.eye(n, dtype=int)
    ]
    found = jax.jit(
        lambda: (
            space.to_monomials(space.from_values(values, degree)),
            space.gradient(space.from_monomials(padded[None])[0], degree),
        )
    )()
    for result, expected in zip(found, (padded, gradient), strict=True):
        np.testing.assert_allclose(result, expected, atol=1e-12)


def test_bracket_obeys_the_jacobi_identity():
    space, rng = forms(4, 5), np.random.default_rng(2)
    structure = np.array([1j, 0.5])
    f, g, h = (monomials(space.points, exponents(4, 3)) @ rng.normal(size=(20, 3))).T
    gradient = jax.jit(lambda values, k: space.gradient(space.from_values(values, k), k))

    def poisson(a, degree, b):
        return bracket(gradient(a, degree), gradient(b, 3), structure)

    terms = [poisson(poisson(a, 3, b), 4, c) for a, b, c in [(f, g, h), (g, h, f), (h, f, g)]]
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
