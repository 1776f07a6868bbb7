"""The two examples of "Cotangent bundle reduction and Poincaré-Birkhoff normal forms", and HCN."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pbnf_jax as pb
from tests.references import REFERENCES, assert_coefficients, assert_errors, table

# As printed, to ten decimals and truncated. A key holds the powers of the actions.
PRINTED = {
    "three_body": {
        "0000": 2.1181531267, "1000": 0.2362174000, "0100": 0.4693542718, "0010": 1.1749259437,
        "0001": 1.1984363284, "2000": -1.4978871558, "1001": -7.7221894156, "0002": -0.9580186364,
        "1010": 6.4183166825, "0011": -8.1361397396, "0020": -0.8641444715, "1100": -0.2175152611,
        "0101": -0.2069751620, "0110": -0.1815241432, "0200": 0.0089977794,
    },
    "double_pendulum": {
        "000": -2.2056999577, "100": 1.2572610531, "010": 1.4864684140, "001": 2.6603546311,
        "200": 0.0467015469, "101": -5.8213832524, "002": 0.0875786340, "110": 0.1772800788,
        "011": -0.0932948515, "020": -0.0419637147,
    },
}  # fmt: skip
TRIANGLE = pb.systems.three_body([1, 1, 1], pb.systems.morse(d0=6.0))
MOMENTUM = REFERENCES["three_body"]["momentum"]


def solve(system, name, guess):
    case = REFERENCES[name]
    eq = pb.relative_equilibrium(system, case["momentum"], guess)
    assert_allclose(eq.z, case["z"], atol=1e-13, rtol=0)
    form = pb.normal_form(system.hamiltonian, eq.z, case["order"], args=(case["momentum"],))
    assert_coefficients(form, table(name))
    assert_errors(form, table(name))
    for powers, printed in PRINTED.get(name, {}).items():
        assert_allclose(form.coefficient(tuple(map(int, powers))), printed, rtol=0, atol=1e-10)
    return form


def test_triangle():
    (term,) = solve(TRIANGLE, "three_body", [4.6, 4.6, 1.6]).resonant_terms()
    assert tuple(term.vector) == (1, 2, -1, 0)
    assert_allclose(term.amplitude, 0.3753721705513205, rtol=1e-11)


def test_double_pendulum():
    solve(pb.systems.double_spherical_pendulum(), "double_pendulum", [0.44, 0.57, 0])


def test_hcn_saddle():
    solve(pb.systems.hcn(), "hcn_saddle", [2.2, 2.3, 1.2])


def test_the_triangle_in_si_units():
    mass, length, energy = 1.7e-27, 1e-10, 1.6e-19
    potential = pb.systems.morse(6 * length, energy, length)
    system = pb.systems.three_body([mass] * 3, potential)
    action, weighted = length * np.sqrt(mass * energy), length * np.sqrt(mass)
    eq = pb.relative_equilibrium(system, MOMENTUM * action, [4.6 * weighted, 4.6 * weighted, 1.6])
    form = pb.normal_form(system.hamiltonian, eq.z, 4, args=(MOMENTUM * action,))
    for powers, value in table("three_body").items():
        assert_allclose(
            form.coefficient(powers) * action ** sum(powers) / energy, value, atol=1e-10
        )


def test_derivative_in_a_mass_at_the_symmetric_triangle():
    def frequencies(mass):
        system = pb.systems.three_body([mass, 1, 1], pb.systems.morse())
        z = REFERENCES["three_body"]["z"]
        return pb.normal_form(system.hamiltonian, z, 2, args=(MOMENTUM,)).frequencies

    both = jax.jit(lambda mass: jax.jvp(frequencies, (mass,), (1.0,)))
    assert_allclose(both(1.0)[1], (both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6, rtol=1e-6)


def test_cartesian_positions_serve_as_the_guess():
    positions = [[1, 2, 3], [7.5, 2, 3], [4.2, 6, 7]]
    eq = pb.relative_equilibrium(TRIANGLE, MOMENTUM, positions)
    assert_allclose(eq.z, REFERENCES["three_body"]["z"], atol=1e-13)


@pytest.mark.parametrize(
    "guess", [[4.6, 4.6, 0], [4.6, 4.6, np.pi], [[0, 0, 0], [1, 2, 3], [2, 4, 6]]]
)
def test_a_collinear_shape_is_refused(guess):
    with pytest.raises(pb.PbnfError, match="collinear bodies"):
        pb.relative_equilibrium(TRIANGLE, MOMENTUM, guess)


def test_a_collinear_point_has_no_normal_form():
    with pytest.raises(pb.PbnfError, match="not finite"):
        pb.normal_form(TRIANGLE.hamiltonian, [4.3, 7.4, np.pi, 0, 0, 0, 14, 0], 4, args=(MOMENTUM,))
