import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import pbnf_jax as pb
from tests.hamiltonians import kepler, restricted
from tests.references import REFERENCES

TRIANGLE = pb.systems.three_body((1, 1, 1), pb.systems.morse())
PENDULUM = pb.systems.double_spherical_pendulum()


def named(branch, kind):
    return [event for event in branch.events if event.kind == kind]


def sides(z):
    base, height, angle = z[..., 0] * np.sqrt(2), z[..., 1] * np.sqrt(1.5), z[..., 2]
    legs = [
        np.hypot(height * np.cos(angle) + s * base / 2, height * np.sin(angle)) for s in (1, -1)
    ]
    return np.sort([base, *legs], axis=0).T


@pytest.fixture(scope="module")
def morse_branch():
    case = REFERENCES["three_body"]
    return pb.continuation(TRIANGLE.hamiltonian, case["z"], case["momentum"], 23)


def test_morse_events(morse_branch):
    found = [event for event in morse_branch.events if event.kind != "resonance"][:3]
    assert [event.kind for event in found] == ["zero-eigenvalue", "hamiltonian-hopf", "fold"]
    errors = [
        e.parameter - p
        for e, p in zip(found, (20.8345805351, 21.534716, 21.8770014628), strict=True)
    ]
    assert (np.abs(errors) < [1e-9, 1e-6, 1e-10]).all()
    assert all(event.error < 1e-8 for event in found)
    np.testing.assert_allclose(sides(found[2].z), REFERENCES["three_body_fold"]["side"], atol=1e-9)


def test_morse_branch_is_the_closed_form_and_its_resonance_is_no_event(morse_branch):
    side = sides(morse_branch.z)
    e = np.exp(6 - side)
    np.testing.assert_allclose(
        np.sqrt(6 * side**3 * (e - e**2)).T, [morse_branch.parameters] * 3, rtol=1e-9
    )
    assert morse_branch.reason == "left-interval"
    assert (1, 2, -1, 0) not in [event.vector for event in morse_branch.events]
    # The modes keep their labels, and so the resonance, although ω₂ falls through ω₁ and zero.
    elliptic = morse_branch.stability != "unstable"
    np.testing.assert_allclose(morse_branch.frequencies[elliptic] @ [1, 2, -1, 0], 0, atol=1e-9)
    runs = [name for name, _ in itertools.groupby(morse_branch.stability)]
    assert runs == ["definite", "elliptic", "unstable"]


def test_both_triangles_at_one_momentum(morse_branch):
    for momentum in (20.0, 21.877):
        small, large = side = sides(morse_branch.at(momentum))[:, 0]
        e = np.exp(6 - side)
        assert small < REFERENCES["three_body_fold"]["side"] < large
        np.testing.assert_allclose(6 * side**3 * (e - e**2), momentum**2, rtol=1e-13)


def test_isosceles_branches_leave_the_triangle(morse_branch):
    z = morse_branch.at(20.6)[0]
    short = pb.continuation(TRIANGLE.hamiltonian, z, 20.6, 20.9, resonance_order=0)
    branches = short.switch(short.events[0])
    assert len(branches) == 6
    for branch in branches:
        assert branch.reason == "left-interval"
        gaps = np.sort(np.diff(sides(branch.z)), axis=1)
        np.testing.assert_allclose(gaps[:, 0], 0, atol=1e-8)
        assert gaps[-1, 1] > 0.02


def test_pendulum_branches():
    case = REFERENCES["double_pendulum"]
    stretched = pb.continuation(PENDULUM.hamiltonian, case["z"], 1, 2)
    assert set(stretched.stability) == {"definite"}
    assert stretched.parameters[-1] == 2
    np.testing.assert_allclose(stretched.z[0], case["z"], atol=1e-14)

    start = pb.relative_equilibrium(PENDULUM, 0.5, [0.3, 0.5, np.pi])
    cowboy = pb.continuation(PENDULUM.hamiltonian, start.z, 0.5, 1.5)
    assert np.sign(cowboy.frequencies[0]).tolist() == [-1, 1, 1]
    (hopf,) = named(cowboy, "hamiltonian-hopf")
    assert hopf.parameter == pytest.approx(1.248860, abs=1e-6)


def test_resonant_mass_ratios_at_l4():
    height = np.sqrt(3) / 2
    branch = pb.continuation(restricted, [0.499, height, -height, 0.499], 0.001, 0.05)
    assert [event.vector for event in branch.events] == [(3, 1), (2, 1), None]
    ratios = np.array([3, 2, 1])
    expected = (1 - np.sqrt(1 - 16 / 27 * (ratios / (1 + ratios**2)) ** 2)) / 2
    np.testing.assert_allclose([event.parameter for event in branch.events], expected, atol=1e-12)


def test_pitchfork_from_both_sides():
    def hoop(z, spin):
        return z[1] ** 2 / 2 - jnp.cos(z[0]) - spin * jnp.sin(z[0]) ** 2 / 2

    trivial = pb.continuation(hoop, [0, 0], 0, 2)
    ends = [branch.z[-1, 0] for branch in trivial.switch(trivial.events[0])]
    np.testing.assert_allclose(sorted(ends), [-np.pi / 3, np.pi / 3], rtol=1e-13)
    bent = pb.continuation(hoop, [np.pi / 3, 0], 2, 0)
    for branch in (trivial, bent):
        (event,) = branch.events
        assert (event.kind, event.parameter) == ("zero-eigenvalue", pytest.approx(1, abs=1e-10))


def test_reasons_for_stopping():
    def loop(z, p, edge):
        return z[1] ** 2 / 2 + z[0] ** 3 / 3 + (p**2 - 1) * z[0] + 0 * jnp.sqrt(z[0] + edge)

    closed = pb.continuation(loop, [1, 0], 0, 2, (5.0,), bounds=(-2, 2))
    assert closed.reason == "closed"
    np.testing.assert_allclose([event.parameter for event in closed.events], [1, -1], atol=1e-12)
    cut = pb.continuation(loop, [1, 0], 0, 2, (0.5,))
    assert (cut.reason, cut.z[-1, 0]) == ("chart-ended", pytest.approx(-0.5, abs=1e-6))
    assert pb.continuation(loop, [1, 0], 0, 2, (5.0,), max_steps=3).reason == "max-steps"


def test_units_do_not_matter():
    def orbit(z, momentum):
        return kepler(z, 5.97e24, momentum, 7.92e44)

    branch = pb.continuation(orbit, [1.5e11, 0], 2.66e40, 2e41)
    assert (branch.reason, branch.events) == ("left-interval", ())
    np.testing.assert_allclose(branch.z[:, 0], branch.parameters**2 / 5.97e24 / 7.92e44, rtol=1e-13)
    twist = branch.normal_forms(4).coefficient((2,))
    np.testing.assert_allclose(twist, 3 * branch.energy / branch.parameters**2, rtol=1e-12)


def test_narrow_window_of_instability_is_not_stepped_over():
    def h(z, p):
        x, y, px, py = z
        return p * (x**2 + px**2) / 2 - (y**2 + py**2) / 2 + 1e-4 * (x * y - px * py)

    found = named(pb.continuation(h, np.zeros(4), 0.8, 1.3), "hamiltonian-hopf")
    np.testing.assert_allclose([e.parameter for e in found], [0.9998, 1.0002], atol=1e-9)


def test_bad_intervals_are_refused():
    with pytest.raises(pb.PbnfError, match="two different numbers"):
        pb.continuation(restricted, [0.5, 0.87, -0.87, 0.5], 0.01, 0.01)
