import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pbnf_jax as pb
from tests.hamiltonians import henon_heiles, pendulum
from tests.orbits.checks import MU, flow, restricted


def test_an_amplitude_gives_the_pendulums_energy():
    form = pb.normal_form(pendulum, [0, 0], 12)
    actions = form.actions_for({0: 0.4})
    assert_allclose(form.polynomial(actions), 1 - np.cos(0.4), rtol=1e-9)
    assert_allclose(jax.jit(form.from_actions)(actions, jnp.array([np.pi])), [-0.4, 0], atol=1e-12)


def test_a_lissajous_orbit_of_a_chosen_size():
    form = pb.normal_form(restricted, pb.systems.lagrange_point(1, MU), 6, (MU,))
    actions = form.actions_for({1: 0.003, 2: 0.002})
    points = form.torus(actions, 200)
    assert points.shape == (200, 200, 6)
    assert_allclose(np.ptp(points, axis=(0, 1))[1:3] / 2, [0.003, 0.002], rtol=2e-4)
    assert_allclose(form.actions(points[3, 7]), actions, atol=1e-12)
    predicted = form.from_actions(actions, form.frequency_map(actions))
    assert_allclose(
        flow(restricted, form.from_actions(actions), [1.0], MU)[0], predicted, atol=1e-8
    )
    for call, message in [
        (lambda: form.actions_for({0: 0.001, 1: 0.001}), "independently"),
        (lambda: form.actions_for({2: 30.0}), "within the form's range"),
        (lambda: form.actions_for([0.1]), "must map"),
        (lambda: form.from_actions([1e-4, 0, 0]), "for a centre"),
    ]:
        with pytest.raises(pb.PbnfError, match=message):
            call()


def test_a_resonance_breaks_the_torus():
    with pytest.warns(RuntimeWarning, match="exchanges these actions"):
        pb.normal_form(henon_heiles, np.zeros(4), 4).torus([1e-3, 1e-3])


def spherical_pendulum(z, gravity):
    q, p = jnp.split(z, 2)
    return (p @ p - (q @ p) ** 2) / 2 - gravity * jnp.sqrt(1 - q @ q)


def spin(z):
    return z[0] * z[3] - z[1] * z[2]


def test_a_conserved_quantity_chooses_tied_modes():
    form = pb.normal_form(spherical_pendulum, np.zeros(4), 6, (1.0,), conserved=spin)
    assert not form.resonant_terms() and "cos" not in str(form)
    # With N = I₁ + I₂ and L = I₂ − I₁, it is N − N²/16 + 3L²/16 to this degree.
    found = [form.coefficient(powers) for powers in [(1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]]
    assert_allclose(found, [1, 1, 1 / 8, -1 / 2, 1 / 8], rtol=1e-12)
    z = form.from_actions([1e-6, 3e-6], [0.3, 1])
    assert_allclose(spin(z), 2e-6, rtol=1e-9)
    assert pb.normal_form(spherical_pendulum, np.zeros(4), 6, (1.0,)).resonant_terms()

    upright = pb.normal_form(spherical_pendulum, np.zeros(4), 6, (-1.0,), conserved=spin)
    found = [upright.coefficient(powers) for powers in [(1, 0), (0, 1), (2, 0), (0, 2), (1, 2)]]
    assert_allclose(found, [1, 0, 1 / 16, 3 / 16, -9 / 256], atol=1e-12)
    with pytest.raises(pb.PbnfError, match="conserved"):
        pb.normal_form(spherical_pendulum, np.zeros(4), 6, (1.0,), conserved=lambda z: z[0] * z[3])


def test_orbits_that_a_symmetry_joins_are_listed_once():
    form = pb.normal_form(spherical_pendulum, np.zeros(4), 6, (1.0,), conserved=spin)
    orbits = pb.periodic_orbits(form, spherical_pendulum, -0.98, (1.0,))
    assert sorted(np.sign(np.round([spin(orbit.z) for orbit in orbits], 9))) == [-1, 0, 1]
