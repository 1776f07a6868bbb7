from unittest import mock

import jax
import numpy as np
import pytest
from scipy.linalg import expm

from pbnf_jax.checks.status import Status
from pbnf_jax.equilibrium.diagonalize import diagonalize
from pbnf_jax.equilibrium.eigen import eig, eig_by_qr
from pbnf_jax.equilibrium.modes import CENTER, FOCUS, FOCUS_PARTNER, SADDLE, actions, complexifier

S, F, P, C = SADDLE, FOCUS, FOCUS_PARTNER, CENTER
J = np.kron([[0, 1], [-1, 0]], np.eye(4))
CASES = [
    ([C, C, C, C], [0.3, -0.7, 1.1, 2.0]),
    ([S, S, C, C], [0.5, 3.0, -1.0, 2.0]),
    ([S, F, P, C], [2.0, 0.5, 1.5, 0.1]),
    ([F, P, F, P], [0.5, 1.5, 0.5, 1.5]),
    ([F, P, F, P], [0.5, 1.5, 0.7, 0.1]),
    ([S, S, S, C], [1.0, 1.0, 1.0, 1.0]),
    ([C, C, C, C], [1.0, 1.0, 1.0, 2.0]),
    ([C, C, C, C], [1.0, -1.0, 2.0, -2.0]),
]


@jax.jit
def planted(kinds, rates):
    return jax.hessian(lambda w: rates @ actions(kinds, w))(np.zeros(8))


@pytest.fixture(scope="module", params=[eig, eig_by_qr], ids=["cpu", "accelerator"])
def solve(request):
    @jax.jit
    def solve(hessian):
        with mock.patch("pbnf_jax.equilibrium.diagonalize.eig", request.param):
            spectrum = diagonalize(hessian)
        return spectrum, spectrum.basis @ complexifier(spectrum.kinds)

    return solve


def symmetric(rng):
    matrix = rng.normal(size=(8, 8))
    return (matrix + matrix.T) / 2


@pytest.mark.parametrize(("kinds", "rates"), CASES)
def test_planted_modes_in_random_bases_and_units(solve, kinds, rates):
    rng = np.random.default_rng(0)
    for _ in range(50):
        units = 10 ** rng.uniform(-20, 20, 4)
        change = expm(0.4 * J @ symmetric(rng)) * np.concatenate([units, 1 / units])
        hessian = change.T @ np.array(planted(np.int32(kinds), np.array(rates))) @ change
        spectrum, matrix = jax.device_get(solve(hessian))
        assert spectrum.status == Status.OK
        assert spectrum.kinds.tolist() == kinds
        np.testing.assert_allclose(np.sort(spectrum.frequencies), np.sort(rates), rtol=1e-12)
        np.testing.assert_allclose(np.abs(spectrum.frequencies), np.abs(rates), rtol=1e-12)
        np.testing.assert_allclose((change @ matrix).imag, 0, atol=1e-11)
        np.testing.assert_allclose(matrix.T @ J @ matrix, J, atol=1e-11)
        expected = planted(spectrum.kinds, spectrum.frequencies)
        np.testing.assert_allclose(matrix.T @ hessian @ matrix, expected, atol=1e-11)


@pytest.mark.parametrize(("kinds", "rates"), CASES)
def test_axes_that_already_diagonalise_are_kept(solve, kinds, rates):
    _, matrix = solve(planted(np.int32(kinds), np.array(rates)))
    np.testing.assert_allclose(matrix, np.eye(8), atol=1e-14)


def test_rotation_is_a_pair_of_opposite_centres(solve):
    hessian = planted(np.int32([F, P, C, C]), np.array([0.0, 1, 2, 3]))
    np.testing.assert_allclose(np.sort(solve(hessian)[0].frequencies), [-1, 1, 2, 3])


@pytest.mark.parametrize(
    ("rotation", "status"), [(1.0, Status.JORDAN_BLOCK), (0.0, Status.ZERO_EIGENVALUE)]
)
def test_defective_matrices_are_refused(solve, rotation, status):
    rng = np.random.default_rng(1)
    hessian = planted(np.int32([F, P, C, C]), np.array([0, rotation, 2, 3]))
    hessian = np.array(hessian) + np.diag([1.0, 1, 0, 0, 0, 0, 0, 0])
    for size in np.linspace(0, 0.4, 30):
        change = expm(size * J @ symmetric(rng))
        assert solve(change.T @ hessian @ change)[0].status == status


@pytest.mark.parametrize("solve", [eig], indirect=True)
def test_derivative_matches_finite_differences(solve):
    rng = np.random.default_rng(2)
    change, direction = expm(0.3 * J @ symmetric(rng)), symmetric(rng)
    hessian = change.T @ np.array(planted(np.int32(CASES[2][0]), np.array(CASES[2][1]))) @ change

    def flat(t):
        spectrum, matrix = solve(hessian + t * direction)
        return jax.numpy.concatenate([spectrum.frequencies, matrix.real.ravel()])

    expected = (flat(1e-6) - flat(-1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.jacfwd(flat))(0.0), expected, atol=1e-7)
