import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy

import pbnf_jax as pb
from tests.references import table

DATA = Path(__file__).parent / "data"
ACTIONS, ANGLES = np.array([0.02, 0.03]), np.array([0.4, 2.2])
W = np.concatenate([np.cos(ANGLES), -np.sin(ANGLES)]) * np.tile(np.sqrt(2 * ACTIONS), 2)


@pytest.fixture(scope="module")
def form():
    return pb.load(DATA / "format-1-normal-form.npz")


def test_sympy_expression_is_the_hamiltonian(form):
    function = sympy.lambdify(sympy.symbols("I1 I2 theta1 theta2"), pb.to_sympy(form))
    np.testing.assert_allclose(function(*ACTIONS, *ANGLES), form.hamiltonian(W), rtol=1e-15)


def test_sympy_expression_with_a_resonance_of_saddles():
    def h(z):
        return z[0] * z[2] + 2 * z[1] * z[3] - 0.7 * z[0] ** 2 * z[3] + z[1] ** 3

    form = pb.normal_form(h, np.zeros(4), 3)
    values = dict(zip(sympy.symbols("x1 x2 y1 y2"), W, strict=True))
    values |= dict(zip(sympy.symbols("I1 I2"), W[:2] * W[2:], strict=True))
    assert float(pb.to_sympy(form).subs(values)) == pytest.approx(h(W) - W[1] ** 3, rel=1e-13)


def test_csv_reads_back_exactly_and_sums_to_the_hamiltonian(form, tmp_path):
    pb.to_csv(form, tmp_path / "form.csv")
    rows = pd.read_csv(
        tmp_path / "form.csv", converters={"coefficient": float, "phase": float, "error": float}
    )
    pd.testing.assert_frame_equal(rows, pd.DataFrame(pb.to_table(form)), check_exact=True)
    sizes = rows.coefficient * (ACTIONS ** rows[["I1", "I2"]]).prod(axis=1)
    total = sizes @ np.cos(rows[["m1", "m2"]] @ ANGLES + rows.phase)
    np.testing.assert_allclose(total, form.hamiltonian(W), rtol=1e-15)


def test_table_of_a_sweep_has_a_row_for_each_member():
    forms = pb.load(DATA / "format-1-sweep.npz")
    rows = pd.DataFrame(pb.to_table(forms))
    np.testing.assert_array_equal(rows.parameter, forms.parameters)
    np.testing.assert_array_equal(rows["I1 I2"], forms.coefficient((1, 1)))
    amplitudes = rows["I1^(3/2) I2^(1/2) (3, 1) amplitude"]
    np.testing.assert_allclose(amplitudes, [4.480740033744426, 0, np.nan], rtol=1e-10)


def test_latex_holds_the_right_digits(form):
    text = pb.to_latex(form)
    numbers = np.array(re.findall(r"\d+\.\d+", text), float)
    for value in table("l4_1_3").values():
        assert np.abs(numbers - abs(value)).min() < 1e-8
    assert not re.search(r"\d{16}", text)
    assert r"I_{1}^{3/2} I_{2}^{1/2} \cos(3 \theta_{1} + \theta_{2}" in text
    assert form._repr_latex_().startswith(r"$$\begin{aligned}")


def test_hamiltonian_from_sympy_keeps_its_digits():
    q, p, depth = sympy.symbols("q p D")
    expression = p**2 / 2 + depth * (1 - sympy.exp(-sympy.Float(1 / 3) * q)) ** 2
    form = pb.normal_form(pb.from_sympy(expression, [q, p], [depth]), [0, 0], 4, (2,))
    np.testing.assert_allclose(form.frequencies, [2 / 3], rtol=4e-16)
    np.testing.assert_allclose(form.coefficient((2,)), -1 / 18, rtol=1e-13)
    assert pb.from_sympy(10**30 * sympy.erf(q) + p, [q, p])([9, 0]) == 1e30
    with pytest.raises(pb.PbnfError, match="also depends on D"):
        pb.from_sympy(expression, [q, p])
