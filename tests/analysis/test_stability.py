import math

import jax.numpy as jnp
import numpy as np
import pytest

import pbnf_jax as pb
from tests.hamiltonians import henon_heiles, plant, planted, restricted
from tests.references import REFERENCES


def l4(mu, order, **options):
    height = np.sqrt(3) / 2
    z = [0.5 - mu, height, -height, 0.5 - mu]
    return pb.stability(pb.normal_form(restricted, z, order, (mu,), **options))


@pytest.mark.parametrize(
    ("mu", "order", "verdict", "theorem"),
    [
        (REFERENCES["l4_1_2"]["mu"], 4, "unstable", "Markeev 1:2"),
        (REFERENCES["l4_1_3"]["mu"], 4, "unstable", "Markeev 1:3"),
        (REFERENCES["l4_degenerate"]["mu"], 6, "stable", "Arnold"),
        (REFERENCES["l4_degenerate"]["mu"], 4, "undecided", None),
        (0.03, 4, "stable", "Arnold"),
        (0.1, 4, "unstable", "linear instability"),
    ],
)
def test_l4(mu, order, verdict, theorem):
    report = l4(mu, order)
    assert (report.verdict, report.theorem) == (verdict, theorem)
    assert str(report).startswith(verdict)


def test_arnold_determinant_is_deprits():
    mu = 0.005
    g = 27 / 4 * mu * (1 - mu)  # (ω₁ ω₂)²
    expected = (36 - 541 * g + 644 * g**2) / (16 * (1 - 4 * g) * (4 - 25 * g))
    found = l4(mu, 4).quantities["Arnold determinant at order 4"]
    assert found == pytest.approx(expected, rel=1e-9)


def test_undecided_form_says_which_order_to_try():
    assert "order 6" in l4(REFERENCES["l4_degenerate"]["mu"], 4).reason


def test_kept_near_resonance_is_not_mistaken_for_an_exact_one():
    assert l4(0.024, 4, resonances=[(2, 1)]).verdict == "undecided"


@pytest.mark.parametrize(("twist", "verdict"), [(0.1, "unstable"), (1.0, "stable")])
def test_markeev_threshold_at_1_3(twist, verdict):
    # At I = (3, 1) the twist is 9·twist, and the resonant term is 3^(3/2) ≈ 5.2.
    def h(z):
        x, y, px, py = z
        first, second = (x**2 + px**2) / 2, (y**2 + py**2) / 2
        wave = (x**3 - 3 * x * px**2) * y - (3 * x**2 * px - px**3) * py
        return first - 3 * second + twist * first**2 + wave / 4

    report = pb.stability(pb.normal_form(h, np.zeros(4), 4))
    assert (report.verdict, report.theorem) == (verdict, "Markeev 1:3")
    assert report.quantities["resonant term"] == pytest.approx(3**1.5)


def test_definite_energy_holds_at_a_resonance():
    report = pb.stability(pb.normal_form(henon_heiles, np.zeros(4), 4))
    assert (report.verdict, report.theorem) == ("stable", "definite energy")


def test_three_degrees_of_freedom_get_the_kam_determinants():
    rates = (1.0, -math.sqrt(2), math.e)
    args, _ = plant("ccc", rates, 6)
    report = pb.stability(pb.normal_form(planted, np.zeros(6), 6, args))
    units = np.eye(3, dtype=int)
    twist = np.array([[args[1][tuple(a + b)] for a in units] for b in units]) * (1 + units)
    assert (report.verdict, report.theorem) == ("undecided", "KAM")
    kolmogorov = np.linalg.det(twist)
    expected = [kolmogorov, -kolmogorov * (rates @ np.linalg.solve(twist, rates))]
    assert list(report.quantities.values()) == pytest.approx(expected, rel=1e-10)


def even(z, shift, first, second):
    """Even about its equilibrium, and so without cubic terms."""
    x, y = 1 + jnp.cos(z[:2] - shift)
    return first * (z[2] ** 2 / 2 + x) - second * (z[3] ** 2 / 2 + y) + x * y


@pytest.mark.parametrize("shift", [0.0, 1 / 7, 1e3 + 1 / 3])
def test_no_theorem_is_applied_to_a_resonant_term_that_is_rounding(shift):
    z, args = [np.pi + shift, np.pi + shift, 0, 0], (shift, 1.0, 2.0)
    forms = [pb.normal_form(even, z, order, args) for order in (3, 4)]
    assert [form.resonant_terms() for form in forms] == [[], []]
    assert [pb.stability(form).verdict for form in forms] == ["undecided", "stable"]


def test_no_theorem_is_applied_to_a_twist_that_is_lost():
    with pytest.warns(pb.AccuracyWarning):
        report = l4(1e-9, 6)
    assert (report.verdict, report.theorem) == ("undecided", None)
    assert "lost in rounding" in report.reason


def test_verdict_does_not_depend_on_the_order_of_modes():
    def h(z, rate):
        return (z[0] ** 2 + z[2] ** 2 - rate * (z[1] ** 2 + z[3] ** 2)) / 2 + z[0] * z[1] ** 2

    crossed = pb.sweep(h, np.zeros(4), [2.5, 0.5], 3)[1]
    assert crossed.resonant_terms()[0].vector == (1, 2)
    report = pb.stability(crossed)
    assert (report.verdict, report.theorem) == ("unstable", "Markeev 1:2")
