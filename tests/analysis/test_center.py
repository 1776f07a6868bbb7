import jax
import numpy as np
import pytest

import pbnf_jax as pb
from tests.hamiltonians import restricted, symplectic_form
from tests.references import REFERENCES, assert_coefficients, table

L1 = REFERENCES["earth_moon_l1"]


@pytest.fixture(scope="module")
def manifold():
    return pb.center_manifold(restricted, L1["z"], 10, (L1["mu"],))


def test_its_normal_form_is_the_full_one_at_zero_saddle_action(manifold):
    expected = {a[1:]: value for a, value in table("earth_moon_l1").items() if a[0] == 0}
    assert_coefficients(pb.normal_form(manifold.hamiltonian, np.zeros(4), 10), expected)


def test_embedding_carries_the_reduced_flow_to_the_true_one(manifold):
    w = np.array([0.004, -0.003, 0.002, 0.005])

    @jax.jit
    def fields(w):
        velocity = symplectic_form(2) @ jax.grad(manifold.hamiltonian)(w)
        z, carried = jax.jvp(manifold.embed, (w,), (velocity,))
        return carried, symplectic_form(3) @ jax.grad(restricted)(z, L1["mu"])

    np.testing.assert_allclose(*fields(w), atol=1e-14)


def test_full_coordinates_are_refused(manifold):
    with pytest.raises(pb.PbnfError, match="number of centres is 2"):
        manifold.embed(np.zeros(6))
