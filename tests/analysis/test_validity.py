import numpy as np
import pytest

import pbnf_jax as pb
from tests.hamiltonians import morse, pendulum, restricted
from tests.references import REFERENCES


def measured(form, mu, radius):
    directions = np.random.default_rng(1).normal(size=(500, 4))
    w = radius * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    x, y, px, py = np.asarray(form.from_normal(w)).T
    true = (px**2 + py**2) / 2 + y * px - x * py
    true -= (1 - mu) / np.hypot(x + mu, y) + mu / np.hypot(x - 1 + mu, y)
    return np.max(
        np.abs(true - form.hamiltonian(w)) / (w**2 @ np.tile(abs(form.frequencies), 2) / 2)
    )


def test_radius_and_best_order_agree_with_separate_forms():
    case = REFERENCES["l4_degenerate"]
    forms = {k: pb.normal_form(restricted, case["z"], k, (case["mu"],)) for k in (4, 6)}
    check = pb.validity(forms[6], restricted, (case["mu"],))
    for order, form in forms.items():
        assert 0.7e-5 < measured(form, case["mu"], check.radius(1e-5, order)) < 1.4e-5
    assert check.best_order(0.01) == 6
    assert check.best_order(0.5) < 6
    assert measured(forms[4], case["mu"], 0.5) < measured(forms[6], case["mu"], 0.5)
    with pytest.raises(pb.PbnfError, match="rounding"):
        check.radius(1e-17)
    with pytest.raises(pb.PbnfError, match="differs from the form"):
        pb.validity(forms[6], restricted, (0.3,))


def test_radius_does_not_depend_on_units():
    radii = []
    for units in [(1.0, 2.0, 0.7, 1.0), (1.63e-27, 7.4e-19, 1.87e10, 1.27e-10)]:
        mass, depth, steepness, length = units
        check = pb.validity(pb.normal_form(morse, [length, 0], 12, units), morse, units)
        radii.append(check.radius(1e-8) ** 2 * steepness / np.sqrt(mass * depth))
    assert radii[0] == pytest.approx(radii[1], rel=1e-4)


def test_radius_holds_for_the_slow_mode_of_a_stiff_system():
    def h(z, rate):
        return pendulum(z[::2]) + rate * (z[1] ** 2 + z[3] ** 2) / 2

    alone = pb.validity(pb.normal_form(pendulum, [0, 0], 6), pendulum).radius(1e-6)
    for rate in (np.sqrt(2), 1e3 * np.pi, 1e6):
        check = pb.validity(pb.normal_form(h, np.zeros(4), 6, (rate,)), h, (rate,))
        assert check.radius(1e-6) == pytest.approx(alone, rel=0.02)
