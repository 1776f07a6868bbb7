import jax
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import pbnf_jax as pb
from tests.hamiltonians import henon_heiles, restricted, symplectic_form
from tests.references import REFERENCES

L1 = REFERENCES["earth_moon_l1"]
energies = jax.jit(jax.vmap(lambda z: restricted(z, L1["mu"])))
field = jax.jit(jax.vmap(lambda z: symplectic_form(3) @ jax.grad(restricted)(z, L1["mu"])))


@pytest.fixture(scope="module")
def state():
    form = pb.normal_form(restricted, L1["z"], 10, (L1["mu"],))
    return pb.transition_state(form, form.energy + 2e-4)


def orbits(points, times):
    """The true orbits, with axes (time, orbit, component)."""
    solution = solve_ivp(
        lambda t, y: field(y.reshape(-1, 6)).ravel(),
        *((0, times[-1]), np.ravel(points), "DOP853", times),
        rtol=1e-12,
        atol=1e-14,
    )
    return solution.y.T.reshape(len(times), -1, 6)


def test_samples_have_the_energy(state):
    for points in (
        state.invariant_manifold(20),
        state.stable_manifold(20, 0.01),
        state.unstable_manifold(20, -0.01),
        state.dividing_surface(20, forward=False),
    ):
        np.testing.assert_allclose(energies(points), state.energy, rtol=0, atol=1e-11)


@pytest.mark.parametrize(("forward", "sign"), [(True, 1), (False, -1)])
def test_true_orbits_cross_the_dividing_surface_once(state, forward, sign):
    points = state.dividing_surface(20, forward)
    for direction in (1, -1):
        path = orbits(points, direction * np.linspace(0.01, 0.6, 20))
        w = np.asarray(state.form.to_normal(path))
        assert (sign * direction * (w[..., 0] - w[..., 3]) > 0).all()
    assert (sign * (orbits(points, [1.5])[0, :, 0] - L1["z"][0]) > 0).all()


def test_stable_manifold_falls_in_and_the_unstable_one_came_from_it(state):
    for points, time in (
        (state.stable_manifold(20, 0.01), 1),
        (state.unstable_manifold(20, 0.01), -1),
    ):
        w = np.asarray(state.form.to_normal(orbits(points, [time])))[0]
        np.testing.assert_allclose(np.hypot(w[:, 0], w[:, 3]), 0.01 * np.exp(-2.93), rtol=0.01)


def test_flux_is_the_area_in_the_actions(state):
    polynomial = state.form.polynomial
    powers, values = polynomial.exponents, np.asarray(polynomial.coefficients)
    table = np.zeros((6, 6))
    table[tuple(powers[powers[:, 0] == 0, 1:].T)] = values[powers[:, 0] == 0]
    table[0, 0] -= state.energy

    def root(coefficients):
        return min(np.polynomial.polynomial.polyroots(coefficients), key=abs).real

    area, _ = quad(lambda a: root(a ** np.arange(6) @ table), 0, root(table[:, 0]), epsabs=1e-20)
    assert state.flux == pytest.approx(4 * np.pi**2 * area, rel=1e-9)


def test_flux_averages_over_a_resonant_angle():
    # In the centres, the volume below E of |w|²/2 + ε x² y² is 2π²E²(1 - εE/3 + O(ε²)).
    def h(z, coupling):
        return z[0] * z[3] + (z[1:3] @ z[1:3] + z[4:] @ z[4:]) / 2 + coupling * (z[1] * z[2]) ** 2

    form = pb.normal_form(h, np.zeros(6), 4, (1e-4,))
    assert form.resonant_terms()
    loss = 1 - pb.transition_state(form, 1.0).flux / (2 * np.pi**2)
    assert loss == pytest.approx(1e-4 / 3, rel=1e-3)


def test_impossible_requests_are_refused(state):
    with pytest.raises(pb.PbnfError, match="not above"):
        pb.transition_state(state.form, state.form.energy - 1)
    with pytest.raises(pb.PbnfError, match="beyond the form's range"):
        pb.transition_state(state.form, state.form.energy + 5).dividing_surface(50)
    with pytest.raises(pb.PbnfError, match="one saddle"):
        pb.transition_state(pb.normal_form(henon_heiles, np.zeros(4), 4), 1.0)
