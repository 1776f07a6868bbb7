"""Sweeps and continuation on families whose branches are known in closed form."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import pbnf_jax as pb
from tests.hamiltonians import kepler


class Shape(NamedTuple):
    """A bifurcation of u at the parameter `critical`, in drifting, turned and shifted axes."""

    origin: float = 0.0
    unit: float = 1.0
    critical: float = 0.0
    drift: float = 0.0
    angle: float = 0.0
    cubic: float = 0.0  # 1 for a transcritical bifurcation, and 0 for a pitchfork
    imperfection: float = 0.0

    def axes(self, z, t, xp):
        x = (z[..., 0] - self.origin) / self.unit - self.drift * xp.sin(t)
        y = (z[..., 1] - self.origin) / self.unit - self.drift * t**2
        cos, sin = xp.cos(self.angle), xp.sin(self.angle)
        return cos * x + sin * y, cos * y - sin * x

    def root(self, t):
        """The u of the branch that is stable at t < 0."""
        if not self.imperfection:
            return 0.0
        roots = np.roots([1 - self.cubic, self.cubic, -t, -self.imperfection])
        return roots[roots.imag == 0].real.max()

    def point(self, t, u):
        q = self.drift * np.array([np.sin(t), t**2])
        q += u * np.array([np.cos(self.angle), np.sin(self.angle)])
        return [*(self.origin + self.unit * q), 0, 0]


def bifurcating(z, parameter, shape):
    t = parameter - shape.critical
    u, v = shape.axes(z, t, jnp)
    well = (1 - shape.cubic) * u**4 / 4 + shape.cubic * u**3 / 3 - t * u**2 / 2
    return shape.unit**2 * (z[2:] @ z[2:]) / 2 + well - shape.imperfection * u + 4.5 * v**2


def random_shape(seed):
    choose = np.random.default_rng(seed).choice
    unit = choose([1, 1e-10, 1e7])
    return Shape(
        origin=unit * choose([0, np.pi, 1000]),
        unit=unit,
        critical=choose([0.0, 1, 50]),
        drift=choose([0, 0.01, 1]),
        angle=choose([0, 0.6]),
        cubic=choose([0.0, 1]),
        imperfection=choose([1e-3, 1e-6, 1e-9]) * (seed % 2),
    )


@pytest.mark.parametrize("seed", range(24))
def test_sweep_keeps_to_the_branch(seed):
    shape = random_shape(seed)
    t = [np.linspace(-1, 1, 21), np.array([1.0, -1]), np.array([-1, 0, 1e-3, 0.5])][seed % 3]
    guess = shape.point(t[0], shape.root(t[0]))
    forms = pb.sweep(bifurcating, guess, t + shape.critical, 2, (shape,))
    assert pb.Status.OFF_BRANCH not in forms.status.tolist()
    away = t != 0
    u = np.array([shape.root(value) for value in t[away]])
    np.testing.assert_allclose(shape.axes(np.asarray(forms.z), t, np)[0][away], u, atol=1e-8)
    curvature = 3 * (1 - shape.cubic) * u**2 + 2 * shape.cubic * u - t[away]
    slow = np.abs(forms.frequencies[away]).min(axis=1)
    np.testing.assert_allclose(slow, np.sqrt(np.abs(curvature)), rtol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_continuation_keeps_to_the_branch(seed):
    shape = random_shape(seed)
    ends = np.array([(-1, 1), (1, -1), (-1e-4, 0.7)][seed % 3])
    guess = shape.point(ends[0], shape.root(ends[0]))
    branch = pb.continuation(
        bifurcating, guess, *ends + shape.critical, (shape,), resonance_order=0
    )
    assert branch.parameters[-1] == ends[1] + shape.critical
    t = branch.parameters - shape.critical
    u = [shape.root(value) for value in t]
    np.testing.assert_allclose(shape.axes(branch.z, t, np)[0], u, atol=1e-7)
    crossing = [("zero-eigenvalue", pytest.approx(shape.critical, abs=1e-9))]
    found = [(event.kind, event.parameter) for event in branch.events]
    assert found == ([] if shape.imperfection else crossing)


@pytest.mark.parametrize("shape", [Shape(critical=1.0), Shape(np.pi, drift=1.0, angle=0.6)])
def test_the_bifurcation_itself_as_an_end(shape):
    t = np.array([0, 0.5, -0.5, 0])
    forms = pb.sweep(bifurcating, shape.point(0, 0), t + shape.critical, 2, (shape,))
    assert [pb.Status(code).name for code in forms.status] == [
        "ZERO_EIGENVALUE",
        "OK",
        "OK",
        "ZERO_EIGENVALUE",
    ]
    np.testing.assert_allclose(
        forms.z[1:3], [shape.point(0.5, 0), shape.point(-0.5, 0)], atol=1e-13
    )
    ends = shape.critical - 1, shape.critical
    branch = pb.continuation(bifurcating, shape.point(-1, 0), *ends, (shape,), resonance_order=0)
    assert (branch.reason, branch.parameters[-1]) == ("left-interval", shape.critical)


def test_the_detached_branch_of_an_imperfect_pitchfork_ends_at_its_fold():
    shape, t = Shape(imperfection=1e-9), np.array([1, 1e-3, 2e-6, 1e-6, -1e-3, -1.8])
    fold = 3 * (shape.imperfection / 2) ** (2 / 3)
    forms = pb.sweep(bifurcating, [-1, 0, 0, 0], t, 2, (shape,))
    np.testing.assert_array_equal(forms.status, np.where(t > fold, 0, pb.Status.OFF_BRANCH))
    branch = pb.continuation(bifurcating, [-1, 0, 0, 0], 1, -1, (shape,), resonance_order=0)
    (event,) = branch.events
    assert (event.kind, event.parameter) == ("fold", pytest.approx(fold, abs=event.error))
    assert event.error < 1e-9
    assert branch.z[-1, 0] == pytest.approx(-1e-9, rel=1e-9)


def test_both_arms_of_a_pitchfork_beside_its_tip():
    branch = pb.continuation(bifurcating, [1, 0, 0, 0], 1, -1, (Shape(),), resonance_order=0)
    np.testing.assert_allclose(branch.at(1e-8)[:, 0], [1e-4, -1e-4], rtol=1e-9)


@pytest.mark.parametrize("factor", [1e10, 1e-10])
def test_ten_decades_in_si_units(factor):
    def orbit(z, momentum):
        return kepler(z, 5.97e24, momentum, 7.92e44)

    ends = 2.66e40 * np.array([1, factor])
    branch = pb.continuation(orbit, [1.5e11, 0], *ends)
    assert (branch.parameters[-1], branch.events) == (ends[1], ())
    for result in (branch, pb.sweep(orbit, [1.5e11, 0], ends, 2)):
        radius = result.parameters**2 / 5.97e24 / 7.92e44
        np.testing.assert_allclose(result.z[:, 0], radius, rtol=1e-13)


@pytest.mark.filterwarnings("ignore::pbnf_jax.AccuracyWarning")  # of the slow mode's rate
@pytest.mark.parametrize(
    ("number", "start", "stop"),
    [(1, 1e-9, 0.5), (1, 0.5, 1 - 1e-9), (2, 0.5, 1e-9), (3, 0.5, 1e-9), (4, 0.5, 1e-9)],
)
def test_lagrange_points_over_nine_decades(number, start, stop):
    def exact(mu):
        """Hill's series, or the first order in μ, about the lighter primary."""
        light = min(mu, 1 - mu)
        hill = np.cbrt(light / 3)
        inner = (
            0.0 if mu == 0.5 else np.sign(0.5 - mu) * (1 - light - hill + hill**2 / 3 + hill**3 / 9)
        )
        outer = 1 - mu + hill + hill**2 / 3 - hill**3 / 9
        return [inner, outer, -1 - 5 * mu / 12, 0.5 - mu][number - 1]

    h, z = pb.systems.restricted_three_body, pb.systems.lagrange_point(number, start, planar=True)
    branch = pb.continuation(h, z, start, stop, resonance_order=0)
    assert branch.parameters[-1] == stop
    assert [event.kind for event in branch.events] == ["hamiltonian-hopf"] * (number == 4)
    # Along the orbit, L4 is held by a curvature of order μ, which magnifies rounding as much.
    tolerance = 1e-15 / stop if number == 4 else 1e-12
    for result in (branch, pb.sweep(h, z, [start, stop], 2)):
        assert result.z[-1, 0] == pytest.approx(exact(stop), abs=tolerance)


def test_a_sweep_names_the_members_that_lose_their_digits():
    z = pb.systems.lagrange_point(3, 1e-2, planar=True)
    with pytest.warns(pb.AccuracyWarning, match="In 1 of 2 members, from index 1"):
        pb.sweep(pb.systems.restricted_three_body, z, [1e-2, 1e-11], 2)
