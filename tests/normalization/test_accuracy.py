"""Error estimates, the warning, and printing no more than is right."""

import re
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pbnf_jax as pb
from pbnf_jax.checks.digits import number_text
from tests.hamiltonians import kepler, morse, pendulum, restricted
from tests.references import REFERENCES, assert_errors, table

POLAR = pb.systems.polar_restricted_three_body
EARTH = 5.97e24, 2.66e40, 7.92e44


def polar_form(number, mu):
    return pb.normal_form(POLAR, pb.systems.lagrange_point(number, mu, True, polar=True), 6, (mu,))


@pytest.fixture(scope="module", params=["sun_earth_l3", "sun_earth_l4"])
def cartesian(request):
    case = REFERENCES[request.param]
    with pytest.warns(pb.AccuracyWarning, match="degree 2 .* polar_restricted_three_body"):
        return pb.normal_form(restricted, case["z"], 6, (case["mu"],)), table(request.param)


def test_lost_digits_are_estimated(cartesian):
    assert_errors(*cartesian)


def test_every_printed_digit_is_right(cartesian):
    form, expected = cartesian
    terms = re.findall(r"(?:=|([+-])) ([-\d.e]+)(.*)", str(form))
    assert len(terms) >= 5
    for sign, number, product in terms:
        powers = dict(re.findall(r"I(\d)\^?(\d*)", product))
        true = expected[tuple(int(powers.get(k, 0) or k in powers) for k in "12")]
        unit = 10.0 ** Decimal(number).as_tuple().exponent
        assert abs(float(sign + number) - true) <= unit
    assert "Degree 3 in the actions is lost" in str(form)
    assert "is lost in rounding" in pb.to_latex(form)


def test_errors_are_saved_and_tabulated(cartesian, tmp_path):
    form, expected = cartesian
    form.save(tmp_path / "form.npz")
    errors = [form.error(powers) for powers in expected]
    assert [pb.load(tmp_path / "form.npz").error(powers) for powers in expected] == errors
    assert pb.to_table(form)["error"].tolist() == errors


@pytest.mark.parametrize("number", [3, 4])
def test_polar_coordinates_keep_the_slow_mode(number):
    expected = table(f"sun_earth_l{number}")
    form = polar_form(number, REFERENCES[f"sun_earth_l{number}"]["mu"])
    for k in range(4):
        assert form.coefficient((k, 0)) == pytest.approx(expected[k, 0], rel=1e-11, abs=0)
    assert_errors(form, expected)


@pytest.mark.parametrize("mu", [1e-9, 3e-8, 1e-6, 1e-4])
@pytest.mark.parametrize("number", [3, 4, 5])
def test_small_mass_ratios_are_solved_and_their_errors_known(number, mu):
    exact = polar_form(number, mu).polynomial
    with pytest.warns(pb.AccuracyWarning):
        form = pb.normal_form(restricted, pb.systems.lagrange_point(number, mu, True), 6, (mu,))
    assert_errors(
        form, dict(zip(map(tuple, exact.exponents), exact.coefficients.tolist(), strict=True))
    )
    assert form.frequencies[0] == pytest.approx(float(exact.coefficients[1]), rel=1e-15 / mu)


def test_members_of_a_batch_are_measured_as_they_need():
    cases = [REFERENCES[name] for name in ("sun_earth_l4", "l4_1_3")]
    solve = jax.jit(jax.vmap(lambda z, mu: pb.normal_form(restricted, z, 4, (mu,))))
    forms = solve(*(np.array([case[key] for case in cases]) for key in ("z", "mu")))
    for form, name in zip(forms, ("sun_earth_l4", "l4_1_3"), strict=True):
        assert_errors(form, {k: value for k, value in table(name).items() if sum(k) < 3})
    assert forms.error((2, 0))[0] > 1e4 * forms.error((2, 0))[1]


def test_cancellation_inside_the_function_is_seen():
    def trap(z, sag):
        radius = jnp.sqrt(z[0] ** 2 + 2 * z[1] ** 2)
        return z[2:] @ z[2:] / 2 - jnp.exp(-(radius**2) / 2) + sag * z[1]

    with pytest.warns(pb.AccuracyWarning):
        form = pb.normal_form(trap, [0, -5e-7, 0, 0], 4, (1e-6,))
    assert abs(form.coefficient((2, 0)) + 3 / 16) < 10 * form.error((2, 0))


def test_terms_that_vanish_are_neither_printed_nor_warned_of():
    text = str(pb.normal_form(morse, [1, 0], 12, (1.0, 2.0, 0.5, 1.0)))
    assert text.splitlines()[1:] == ["K = 0", "  + 1 I1", "  - 0.125 I1^2"]


def test_an_equilibrium_has_no_remnants():
    found = pb.find_equilibrium(pendulum, [0.7, 0.3])
    assert found.z.tolist() == [0, 0]
    assert repr(found) == "Equilibrium(z=[0, 0], energy=0, status=0)"


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(1.23456, 1e-3, "1.23"), (-37.4, 0.3, "-37"), (374.0, 20, "4e+02"), (1e-49, 1e-48, "0")],
)
def test_numbers_stop_at_their_error(value, error, text):
    assert number_text(value, error) == text


@pytest.mark.parametrize("order", [16, 22])
def test_si_units_at_high_order(order):
    mass, momentum, strength = EARTH
    z = [momentum**2 / (mass * strength), 0]
    if order == 16:
        form = pb.normal_form(kepler, z, order, EARTH)
        energy = -mass * strength**2 / (2 * (1.02 * momentum) ** 2)
        assert form.polynomial([0.02 * momentum]) == pytest.approx(energy, rel=1e-12)
    else:
        with pytest.warns(pb.AccuracyWarning, match="range of float64"):
            form = pb.normal_form(kepler, z, order, EARTH)
    rate = mass * strength**2 / (1.02 * momentum) ** 3
    np.testing.assert_allclose(form.frequency_map([0.02 * momentum]), rate, rtol=1e-11)


@pytest.mark.filterwarnings("ignore::pbnf_jax.AccuracyWarning")
def test_terms_that_overflow_at_first_leave_the_lower_ones_to_choose_scales():
    def bond(z):
        return z[1] ** 2 / 2e-26 + 1e-19 * (1 - jnp.exp(-z[0] / 1e-10)) ** 2

    assert pb.normal_form(bond, [0, 0], 22).coefficient((2,)) == pytest.approx(-5e45, rel=1e-13)


def test_overflow_is_never_silent():
    form = pb.normal_form(pendulum, [np.pi, 0], 12)
    for evaluate, point in ((form.from_normal, [1e99, 1]), (form.frequency_map, [1e99])):
        with pytest.warns(pb.AccuracyWarning, match="overflows"):
            evaluate(point)
    with pytest.raises(pb.PbnfError, match="not finite at t = 1000"):
        form.flow([3.1, 0], [1, 2000, 1000])
