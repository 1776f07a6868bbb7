import numpy as np
import pytest

import pbnf_jax as pb
from pbnf_jax.normalization.resonance import chosen_resonances
from pbnf_jax.normalization.terms import terms
from tests.hamiltonians import henon_heiles, restricted
from tests.references import REFERENCES

ORIGIN = np.zeros(4)


def test_listed_terms_add_up_to_the_hamiltonian():
    case = REFERENCES["l4_1_2"]
    form = pb.normal_form(restricted, case["z"], 6, (case["mu"],))
    actions, angles = np.random.default_rng(0).uniform(0, 1, (2, 10, 2)) * [[[0.01]], [[7]]]
    w = np.hstack([np.cos(angles), -np.sin(angles)]) * np.tile(np.sqrt(2 * actions), 2)
    total = np.array(form.polynomial(actions))
    for vector, powers, amplitude, phase in form.resonant_terms():
        sizes = np.prod(np.sqrt(actions) ** powers, axis=1)
        total += amplitude * sizes * np.cos(angles @ vector + phase)
    assert {term.vector for term in form.resonant_terms()} == {(2, 1), (4, 2)}
    np.testing.assert_allclose(total, form.hamiltonian(w), atol=1e-14)


def test_small_divisor_warns_and_is_reported():
    with pytest.warns(pb.SmallDivisorWarning, match=r"resonances=\[\(2, -1\)\]"):
        form = pb.normal_form(henon_heiles, ORIGIN, 4, (1.0, 2.0001))
    assert form.small_divisors(2)[0] == ((2, -1), pytest.approx(1e-4), 3)
    assert form.resonant_terms() == []


def test_chosen_resonance_is_continuous_with_the_exact_one():
    exact = pb.normal_form(henon_heiles, ORIGIN, 6, (1.0, 2.0))
    near = pb.normal_form(henon_heiles, ORIGIN, 6, (1.0, 2.000001), resonances=[(-2, 1)])
    assert len(exact.resonant_terms()) == 4
    for found, expected in zip(near.resonant_terms(), exact.resonant_terms(), strict=True):
        assert found[:3] == (*expected[:2], pytest.approx(expected.amplitude, rel=1e-4))
    assert near.small_divisors(1)[0].value > 0.9


def test_lattice_is_the_integer_span():
    found = chosen_resonances([(2, -2, 0), (3, 0, -3), (5, -2, -3)], terms(3, 8)).lattice
    spanned = {(2 * a + 3 * b, -2 * a, -3 * b) for a in range(-4, 5) for b in range(-4, 5)}
    assert set(map(tuple, found.tolist())) == {m for m in spanned if np.abs(m).sum() <= 8}


@pytest.mark.parametrize("resonances", [(1, -1), [(1, -1, 0)], [(0.5, 1)], "ab", [(1,), (1, 2)]])
def test_malformed_resonances_are_refused(resonances):
    with pytest.raises(pb.PbnfError, match="list of integer vectors"):
        pb.normal_form(henon_heiles, ORIGIN, 4, resonances=resonances)


def test_printed_form_shows_the_resonant_term():
    text = str(pb.normal_form(henon_heiles, ORIGIN, 3, (1.0, 2.0)))
    assert "+ 0.707106781187 I1 I2^(1/2) cos(2 theta1 - theta2 + 0)" in text
    assert "Resonances: (2, -1)" in text
