"""Levels beside the eigenvalues of matrices that are built here."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pbnf_jax as pb
from tests.hamiltonians import morse
from tests.quantum.cases import ONE, TWO, cubic, cubic_eigenvalues, eckart_form


def assert_falls(misses, estimates, power):
    """Halving ħ cuts the misses by about 2^power, and the estimates cover them."""
    assert abs(np.log2(misses[0].max() / misses[1].max()) - power) < 0.4
    assert (np.array(misses) < estimates).all() and np.max(estimates) < 300 * np.max(misses)


def test_asymmetric_rotor():
    moments, misses, estimates = np.array([1, 2, 3]), [], []
    for j in (40, 80):
        hbar, m = 1 / (j + 0.5), np.arange(-j, j + 1)
        up = np.diag(np.sqrt(j * (j + 1) - m[:-1] * m[1:]), -1)
        components = (up + up.T) / 2, (up - up.T) / 2j, np.diag(m)
        matrix = sum(x @ x / (2 * moment) for x, moment in zip(components, moments, strict=True))
        rotor = pb.systems.rigid_body(moments)
        levels = pb.quantum_normal_form(rotor, [0, 0], ONE, (1,), hbar=hbar).levels(4)
        misses.append(np.abs(levels.energies - hbar**2 * np.linalg.eigvalsh(matrix)[:8:2])[1:])
        estimates.append(levels.errors[1:])
    assert_falls(misses, estimates, ONE / 2 + 1)


def test_spherical_pendulum_at_fixed_m():
    system, misses, estimates = pb.systems.spherical_pendulum(), [], []
    z = pb.relative_equilibrium(system, 1.0, [1.0]).z
    for m in (20, 40):
        degree = np.arange(m, m + 120)
        cosine = np.sqrt((degree[1:] ** 2 - m**2) / (4 * degree[1:] ** 2 - 1))
        matrix = np.diag(degree * (degree + 1) / (2 * m**2)) - np.diag(cosine, -1)
        levels = pb.quantum_normal_form(system, z, 6, (1.0,), hbar=1 / m).levels(3)
        misses.append(np.abs(levels.energies - np.linalg.eigvalsh(matrix)[:3]))
        estimates.append(levels.errors)
    assert_falls(misses, estimates, 4)


@pytest.mark.parametrize(
    ("args", "resonances"),
    [((1, 1, -1 / 3), ()), ((2, 0.5, 0.2), ()), ((2.02, 0.5, 0.2), [(2, -1)])],
)
def test_resonant_pairs(args, resonances):
    misses, estimates = [], []
    for hbar in (0.004, 0.002):
        form = pb.quantum_normal_form(cubic, np.zeros(4), TWO, args, resonances, hbar=hbar)
        levels = form.levels(10)
        misses.append(np.abs(levels.energies - cubic_eigenvalues(*args, hbar)[:10]))
        estimates.append(levels.errors)
    # The Fermi pair's first missing term has the odd degree 9, but that of degree 10 is larger.
    assert_falls(misses, estimates, 5 if args[0] == 1 else 4.65)
    assert len({tuple(state) for state in levels.states.tolist()}) == 10


def test_a_mixed_state_has_no_level_of_its_own():
    form = pb.quantum_normal_form(cubic, np.zeros(4), TWO, (2.02, 0.5, 0.2), [(2, -1)], hbar=0.002)
    levels = form.levels(4)
    assert levels.states.tolist() == [[0, 0], [1, 0], [2, 0], [0, 1]]
    # To first order, the pair has the gap 0.02 ħ and the coupling ħ^(3/2) / 4.
    share = (1 + 0.02 / np.hypot(0.02, np.sqrt(0.002) / 2)) / 2
    assert_allclose(levels.weights, [1, 1, share, share], rtol=0.01)
    assert_allclose(form.level((1, 0), return_error=True), (levels[1], levels.errors[1]), 1e-13)
    assert form.levels([(0, 1)])[0] == levels[3]
    assert str(levels).splitlines()[3].startswith("(2, 0)")
    with pytest.raises(pb.PbnfError, match=r"mixes the state \(0, 1\).*levels"):
        form.level((0, 1))
    traced = jax.jit(lambda form: (form.level((1, 0)), form.level((0, 1))))(form)
    assert_allclose(traced, [levels[1], np.nan], 1e-13)


def test_gradient_of_a_mixed_level():
    def level(coupling):
        args = 2.02, coupling, 0.2
        return pb.quantum_normal_form(cubic, np.zeros(4), 4, args, [(2, -1)], hbar=0.002).levels(3)[
            2
        ]

    assert_allclose(jax.grad(level)(0.5), (level(0.50001) - level(0.49999)) / 2e-5, rtol=1e-6)


def test_resonances_of_eckarts_barrier_are_the_poles_of_its_transmission():
    form, n = eckart_form(0.5, 200), np.arange(3)
    s = np.sqrt(400 - 0.25) - 1j * (n + 0.5)
    poles = s**2 / 8 + 0.25 + 0.125 / s**2
    assert_allclose([form.level((k,)) for k in n], poles, rtol=1e-10)
    assert_allclose(form.levels(3).widths, -2 * poles.imag, rtol=1e-9)
    traced = jax.jit(lambda form: (form.gamow_siegert((1,)), form.level((1,))))(form)
    assert_allclose(traced[0], poles[1], rtol=1e-10)
    assert np.isnan(traced[1])


def test_si_units_with_the_default_hbar_are_not_silent():
    units = 1.63e-27, 7.4e-19, 1.87e10, 1.27e-10
    form = pb.quantum_normal_form(morse, [units[-1], 0], ONE, units)
    with pytest.warns(pb.AccuracyWarning, match="hbar is in your units"):
        form.level((0,))


def test_levels_say_where_the_series_ends():
    form = pb.quantum_normal_form(morse, [0, 0], ONE, (1, 8, 1, 0))
    assert len(form.levels(4)) == 4
    with pytest.raises(pb.PbnfError, match="turns over"):
        form.levels(6)
    with pytest.warns(pb.AccuracyWarning, match="turns over"):
        form.level((6,))
    with pytest.raises(pb.PbnfError, match="whole numbers"):
        form.level((-1,))

    indefinite = pb.quantum_normal_form(cubic, np.zeros(4), TWO, (-2, 0.5, 0.2), hbar=0.002)
    with pytest.raises(pb.PbnfError, match="negative frequency"):
        indefinite.levels(3)
    with pytest.raises(pb.PbnfError, match="infinitely many"):
        indefinite.levels([(0, 0)])
