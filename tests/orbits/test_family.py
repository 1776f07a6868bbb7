import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import ellipk

import pbnf_jax as pb
from tests.hamiltonians import kepler, pendulum
from tests.orbits.checks import MU, assert_closes, flow, restricted


@pytest.fixture(scope="module")
def planar(l1):
    _, orbit = pb.periodic_orbits(l1, restricted, l1.energy + 0.004, (MU,))
    return orbit.continuation(l1.energy + 0.01, progress=False)


def test_planar_orbits_find_the_halo_bifurcation_and_its_two_families(l1, planar):
    (event,) = planar.events
    assert event.kind == "branch-point" and abs(-2 * event.parameter - 3.17435) < 5e-6
    north, south = (family[-1] for family in planar.switch(event))
    direct = pb.periodic_orbits(l1, restricted, l1.energy + 0.01, (MU,))[-1]
    assert_allclose([north.period, south.period], direct.period, rtol=1e-11)
    heights = [orbit(np.linspace(0, orbit.period, 64))[:, 2].mean() for orbit in (north, south)]
    assert_allclose(heights[0], -heights[1], rtol=0.05)
    assert_closes(north, restricted, MU)


def test_it_saves_and_plots(planar, tmp_path):
    planar.save(tmp_path / "family.npz")
    loaded = pb.load(tmp_path / "family.npz")
    assert str(loaded) == str(planar)
    assert_allclose(loaded.paths[5], planar[5](np.arange(128) * planar.period[5] / 128), atol=1e-11)
    assert pb.plot.family(loaded).name == "3d"
    assert pb.plot.branch(loaded).get_ylabel() == "period"
    plt.close("all")
    with pytest.raises(pb.PbnfError, match="needs the Hamiltonian"):
        loaded.at(planar.parameters[3])


def test_a_family_goes_far_beyond_the_form_and_in_an_argument():
    (orbit,) = pb.periodic_orbits(pb.normal_form(pendulum, [0, 0], 6), pendulum, 0.1, (1.0, 1.0))
    family = orbit.continuation(1.98, progress=False)
    assert_allclose(family.period, 4 * ellipk(family.energy / 2), rtol=1e-11)
    assert_allclose(family.at(1.5)[0].period, 4 * ellipk(0.75), rtol=1e-11)
    lighter = orbit.continuation(0.06, argument=1, progress=False)
    weights = lighter.parameters
    assert_allclose(lighter.period, 4 * ellipk(0.05 / weights) / np.sqrt(weights), rtol=1e-11)
    assert lighter[-1].continuation(0.05, progress=False).period[0] == lighter.period[-1]
    assert orbit.continuation(-1, progress=False).reason == "equilibrium"
    with pytest.raises(pb.PbnfError, match="index of one number"):
        orbit.continuation(1, argument=2)


def test_the_halo_family_turns_at_a_fold(l1):
    halo = pb.periodic_orbits(l1, restricted, l1.energy + 0.03, (MU,))[-1]
    rising = halo.continuation(-1.5, progress=False)
    # The two lie closer together than one step.
    assert [event.kind for event in rising.events] == ["period-doubling"] * 2
    family = rising[-1].continuation(-1.49, bounds=(-1.5, -1.49), progress=False)
    fold = next(event for event in family.events if event.kind == "fold")
    # The family comes back to the energy at which it started.
    assert family.energy.max() <= fold.parameter < family.energy.max() + 1e-5
    first, second = family.at(fold.parameter - 1e-7)
    assert 0 < abs(first.period - second.period) < 0.02 and family.parameters[-1] == -1.5
    assert_closes(second, restricted, MU)


def test_period_doubling_is_where_mathieus_equation_has_it():
    def h(z):
        x, y, px, py = z
        return (px**2 + x**2 + py**2 + 0.2 * y**2) / 2 + x * y**2 / 2 + y**4

    orbit = pb.periodic_orbits(pb.normal_form(h, np.zeros(4), 4), h, 0.001)[1]
    family = orbit.continuation(0.01, progress=False)

    def trace(energy):
        starts = [[np.sqrt(2 * energy), 1e-9 * a, 0, 1e-9 * (1 - a)] for a in (1, 0)]
        first, second = (flow(h, np.array(z), [2 * np.pi])[0] for z in starts)
        return (first[1] + second[3]) / 1e-9 + 2

    (event,) = family.events
    assert event.kind == "period-doubling"
    assert_allclose(event.parameter, brentq(trace, 0.001, 0.01, xtol=1e-12), rtol=1e-6)
    assert family.stability[[0, -1]].tolist() == ["stable", "unstable"]
    (doubled,) = family.switch(event)
    assert_allclose(doubled.period[0], 4 * np.pi, rtol=1e-5)
    assert_closes(doubled[-1], h)


def test_a_collision_ends_a_family_with_a_message():
    def h(z, momentum):
        return kepler(z, 1, momentum, 1)

    (orbit,) = pb.periodic_orbits(pb.normal_form(h, [1, 0], 6, (1.0,)), h, -0.48, (1.0,))
    with pytest.warns(RuntimeWarning, match="collision"):
        family = orbit.continuation(0, argument=0, progress=False)
    assert family.parameters[-1] < 0.1
    assert_allclose(family.period[family.parameters > 0.2], 2 * np.pi / 0.96**1.5, rtol=1e-11)


def test_so_does_a_separatrix():
    (orbit,) = pb.periodic_orbits(pb.normal_form(pendulum, [0, 0], 6), pendulum, 1.0)
    with pytest.warns(RuntimeWarning, match="separatrix"):
        assert 2 - orbit.continuation(10, progress=False).energy[-1] < 1e-3
