import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ellipe, ellipk

import pbnf_jax as pb
from tests.hamiltonians import henon_heiles, kepler, pendulum
from tests.orbits.checks import MU, assert_closes, flow, restricted
from tests.references import REFERENCES


@pytest.mark.parametrize(("excess", "count"), [(0.004, 2), (0.012, 4)])
def test_l1_on_either_side_of_the_halo_bifurcation(l1, excess, count):
    orbits = pb.periodic_orbits(l1, restricted, l1.energy + excess, (MU,))
    assert [orbit.modes for orbit in orbits] == [(1,), (2,), (1, 2), (1, 2)][:count]
    for orbit in orbits:
        assert_closes(orbit, restricted, MU)
        assert orbit.stability == "unstable" and orbit.residual < 1e-12
        assert_allclose(restricted(orbit.z, MU), l1.energy + excess, rtol=1e-14)


def test_multipliers_and_manifolds_follow_scipys_flow(l1):
    halo = pb.periodic_orbits(l1, restricted, l1.energy + 0.012, (MU,))[-1]
    period, steps = [float(halo.period)], 1e-9 * np.eye(6)
    ends = [[flow(restricted, halo.z + s * step, period, MU)[0] for step in steps] for s in (1, -1)]
    largest = np.abs(np.linalg.eigvals(np.subtract(*ends).T / 2e-9)).max()
    assert_allclose(halo.multipliers[0], largest, rtol=1e-5)
    assert_allclose(np.abs(halo.multipliers), [largest, 1, 1, 1, 1, 1 / largest], rtol=1e-5)
    base = halo(np.arange(3) * halo.period / 3)
    for points, sign in (halo.unstable_manifold(3, 1e-9), 1), (halo.stable_manifold(3, -1e-9), -1):
        assert_allclose(np.linalg.norm((points - base)[:, :3], axis=1), 1e-9, rtol=1e-5)
        end = flow(restricted, points[2], sign * np.array(period), MU)[0]
        assert_allclose(end - base[2], largest * (points - base)[2], atol=2e-3 * largest * 1e-9)


@pytest.mark.parametrize("order", [4, 6])
def test_henon_heiles_has_eight(order):
    """At order 4 the form cannot tell the six flat orbits from the rest of their circle."""
    orbits = pb.periodic_orbits(
        pb.normal_form(henon_heiles, np.zeros(4), order), henon_heiles, 0.02
    )
    kinds = []
    for orbit in orbits:
        assert_closes(orbit, henon_heiles)
        x, y, px, py = orbit(np.linspace(0, orbit.period, 50)).T
        spin = np.abs(x * py - y * px)
        shape = "straight" if spin.max() < 1e-9 else "loop" if spin.min() > 0.01 else "bent"
        kinds.append((shape, orbit.stability))
    expected = [("bent", "unstable")] * 3 + [("loop", "stable")] * 2 + [("straight", "stable")] * 3
    assert sorted(kinds) == expected


@pytest.mark.parametrize(("mass", "weight"), [(1.0, 1.0), (2e-47, 3e-21)])
@pytest.mark.parametrize("share", [1e-6, 0.1, 0.7])
def test_pendulum_in_any_units(mass, weight, share):
    def h(z, mass, weight):
        return z[1] ** 2 / (2 * mass) + 2 * weight * jnp.sin(z[0] / 2) ** 2

    form = pb.normal_form(h, [0, 0], 6, (mass, weight))
    (orbit,) = pb.periodic_orbits(form, h, 2 * weight * share, (mass, weight))
    assert_allclose(orbit.period, 4 * ellipk(share) * np.sqrt(mass / weight), rtol=1e-11)
    action = 8 / np.pi * (ellipe(share) - (1 - share) * ellipk(share)) * np.sqrt(mass * weight)
    assert_allclose(orbit.action, action, rtol=1e-9)


def test_a_fermi_pair_has_a_pure_mode_and_two_mixed_ones():
    def h(z):
        x, y, px, py = z
        return (px**2 + x**2) / 2 + py**2 + y**2 + x**2 * y

    orbits = pb.periodic_orbits(pb.normal_form(h, np.zeros(4), 4), h, 0.002)
    assert [(o.modes, o.stability) for o in orbits] == [((1,), "unstable")] + [
        ((0, 1), "stable")
    ] * 2
    assert_allclose([orbit.period for orbit in orbits], np.pi * np.array([1, 2, 2]), rtol=0.05)
    assert_closes(orbits[1], h)


def test_at_l4s_one_to_two_resonance_only_the_short_orbits_are_left():
    mu = 0.5 - np.sqrt(1833) / 90
    form = pb.normal_form(restricted, pb.systems.lagrange_point(4, mu), 6, (mu,))
    short, vertical = pb.periodic_orbits(form, restricted, form.energy + 1e-5, (mu,))
    assert (short.stability, vertical.stability) == ("unstable", "stable")
    with pytest.raises(pb.PbnfError, match="no periodic orbit"):
        pb.periodic_orbits(form, restricted, form.energy - 1e-6, (mu,))


def test_gradients_in_args_and_energy():
    form = pb.normal_form(henon_heiles, np.zeros(4), 4, (1.0, 1.3))

    def observed(inputs, form=None):
        args = 1.0, inputs[0]
        form = form or pb.normal_form(henon_heiles, np.zeros(4), 4, args)
        orbit = pb.periodic_orbits(form, henon_heiles, inputs[1], args)[0]
        height = orbit(jnp.linspace(0, orbit.period, 32, endpoint=False))[:, 1].mean()
        return orbit.period + orbit.action + orbit.multipliers[0].real + height

    start = np.array([1.3, 0.02])
    differences = [(observed(start + s) - observed(start - s)) / 2e-6 for s in 1e-6 * np.eye(2)]
    assert_allclose(jax.grad(observed)(start, form), differences, rtol=1e-6)


def test_the_triangles_modes_reconstruct_with_constant_momentum():
    system, case = pb.systems.three_body([1, 1, 1], pb.systems.morse()), REFERENCES["three_body"]
    momentum = 19.83021798546974
    form = pb.normal_form(system.hamiltonian, case["z"], 4, (momentum,))
    orbits = pb.periodic_orbits(form, system.hamiltonian, form.energy + 1e-4, (momentum,))
    assert len(orbits) == (form.frequencies > 0).sum()
    orbit = orbits[-1]
    times = np.linspace(0, orbit.period, 9)
    motion = pb.reconstruct(system, orbit, momentum, times)
    spin = np.cross(motion.positions, motion.momenta).sum(axis=1)
    assert_allclose(spin, np.broadcast_to(spin[0], spin.shape), atol=1e-9)
    turned = (np.trace(motion.frames[-1]) - 1) / 2
    assert_allclose(
        np.cos(sum(pb.phases(system, orbit, momentum, orbit.period))), turned, atol=1e-9
    )


def test_what_has_no_orbit_says_why(l1):
    swing = pb.normal_form(pendulum, [0, 0], 6)
    for form, h, energy, args, message in [
        (l1, restricted, l1.energy - 0.01, (MU,), "no periodic orbit.*total energy"),
        (swing, pendulum, 50, (), "beyond the form's range"),
        (swing, pendulum, 0, (), "differ from the equilibrium's"),
        (l1, restricted, l1.energy + 0.01, (MU * 1.0001,), "does not belong"),
        (swing, pendulum, 0.1, (1.01, 1.0), "does not belong"),
        (swing, lambda z: pendulum(z) + 0.01 * z[0] ** 4, 0.1, (), "does not belong"),
        (swing, lambda z: pendulum(z) + 0 * jnp.log(0.5 - z[0]), 0.3, (), "collision"),
        (pb.normal_form(pendulum, [np.pi, 0], 6), pendulum, 2.1, (), "no centre"),
    ]:
        with pytest.raises(pb.PbnfError, match=message):
            pb.periodic_orbits(form, h, energy, args)


def test_an_orbit_that_cannot_be_corrected_is_reported():
    def h(z):
        return kepler(z[::2], 1, 1, 1) + 0.37 * (z[1] ** 2 + z[3] ** 2)

    with pytest.warns(RuntimeWarning, match="1 of 2 orbits"):
        kept, lost = pb.periodic_orbits(pb.normal_form(h, [1, 0, 0, 0], 4), h, 0.5)
    assert kept.ok and lost.status == pb.Status.NOT_CONVERGED and np.isnan(lost.period)
    assert "not corrected" in str(lost)
    with pytest.raises(pb.PbnfError, match="not corrected"):
        lost(0.0)
