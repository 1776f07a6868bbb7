import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import pbnf_jax as pb
from tests.quantum.cases import (
    ONE,
    TWO,
    cubic,
    cubic_eigenvalues,
    eckart,
    eckart_form,
    eckart_transmission,
    quartic,
)


def test_eckarts_transmission():
    energies = np.linspace(1, 6, 21)
    found, errors = eckart_form(0.5, 10, 0.5).reaction_probability(energies, return_error=True)
    exact = eckart_transmission(energies, 0.5, 10, 0.5)
    assert exact[0] < 1e-9 and exact[-1] > 0.999999
    assert (np.abs(found - exact) <= 2 * errors + 1e-13 * exact).all()
    assert_allclose(found[4:], exact[4:], rtol=1e-5)


def test_its_boltzmann_average():
    form, temperatures = eckart_form(0.0, 10, 0.5), [0.1, 0.3, 1.0]

    def average(t):
        def f(e):
            return eckart_transmission(e, 0.0, 10, 0.5) * np.exp(-(e - 2.5) / t) / t

        return quad(f, 0, 45, points=[0.5, 1, 2, 3, 5], epsabs=0, epsrel=1e-11, limit=200)[0]

    found = form.thermal_probability(temperatures)
    assert_allclose(found, list(map(average, temperatures)), rtol=1e-8)


def test_deep_tunnelling_says_so():
    form = eckart_form(0.5, 10, 0.5)
    with pytest.warns(pb.AccuracyWarning, match="no sensible root at 1 of 2 energies"):
        assert np.isnan(form.reaction_probability([0.1, 2.0])).tolist() == [True, False]
    parabolic = pb.quantum_normal_form(lambda z: (z[1] ** 2 - z[0] ** 2) / 2, [0, 0], ONE)
    assert_allclose(parabolic.thermal_probability(0.25), 2 / np.sin(2), rtol=1e-12)
    with pytest.warns(pb.AccuracyWarning, match="temperatures"):
        assert np.isnan(parabolic.thermal_probability(0.15))  # Below ħλ/2π it diverges.


def with_morse(z, depth):
    return eckart(z[::2], 0.0, 10) + z[3] ** 2 / 2 + depth * (1 - jnp.exp(-z[1])) ** 2


def test_staircase_over_a_morse_bath_and_its_end():
    form = pb.quantum_normal_form(with_morse, np.zeros(4), TWO, (18.0,), hbar=0.25)
    actions = 0.25 * (np.arange(24) + 0.5)
    energies = np.linspace(2.6, 12, 30)
    left = np.maximum(energies[:, None] - (6 * actions - actions**2 / 2), 1e-9)
    exact = eckart_transmission(left, 0.0, 10, 0.25).sum(axis=1)
    found, errors = form.reaction_probability(energies, return_error=True)
    assert (np.abs(found - exact) <= 2 * errors + 1e-13 * exact).all()
    assert (errors < 1e-4 * exact).all()
    slope = jax.grad(form.reaction_probability)(3.2)
    above, below = form.reaction_probability([3.2 + 1e-5, 3.2 - 1e-5])
    assert_allclose(slope, (above - below) / 2e-5, rtol=1e-7)
    with pytest.warns(pb.AccuracyWarning, match="turned over"):
        assert np.isnan(form.reaction_probability(22.0))


def test_channels_that_a_resonance_mixes():
    args, hbar = (2, 0.5, 0.2), 0.002

    def h(z):
        return 0.3 * (z[3] ** 2 - z[0] ** 2) / 2 + cubic(z[np.array([1, 2, 4, 5])], *args)

    form = pb.quantum_normal_form(h, np.zeros(6), 6, hbar=hbar)
    energies, channels = hbar * np.linspace(1, 6, 21), cubic_eigenvalues(*args, hbar)[:60]
    exact = (1 + np.tanh(np.pi * (energies[:, None] - channels) / (0.3 * hbar))).sum(axis=1) / 2
    found, errors = form.reaction_probability(energies, return_error=True)
    assert (np.abs(found - exact) < errors).all() and errors.max() < 0.01
    assert_allclose(form.levels(6).energies, channels[:6] - 0.15j * hbar, rtol=1e-6)
    average = np.exp(-channels / (hbar / 2)).sum() * 0.3 / np.sin(0.3)
    assert_allclose(form.thermal_probability(hbar / 2), average, rtol=1e-6)


def test_only_a_transition_state_has_a_probability():
    with pytest.raises(pb.PbnfError, match="one saddle"):
        pb.quantum_normal_form(quartic, [0, 0], ONE, (1.0,)).reaction_probability(1)
    with pytest.raises(pb.PbnfError, match="positive"):
        eckart_form(0.5, 10).thermal_probability(0)
    with pytest.raises(pb.PbnfError, match="known values"):
        jax.jit(eckart_form(0.5, 10).reaction_probability)(1.0)
