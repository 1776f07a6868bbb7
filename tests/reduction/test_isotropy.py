"""Collinear shapes, against the equations of the bodies in space."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import pbnf_jax as pb
from tests.references import QUANTUM, assert_coefficients, table

MASSES = np.array([1.0, 2.0, 1.5])
GRAVITY = pb.systems.newtonian(MASSES)
LINE = np.outer([0, 1, 2.1], [1, 2, 2]) / 3


@pytest.fixture(scope="module")
def euler():
    system = pb.systems.linear_n_body(MASSES, GRAVITY)
    return system, pb.relative_equilibrium(system, 4.0, LINE + 0.01 * np.eye(3))


def in_space(x):
    return GRAVITY(jnp.linalg.norm(x[np.array([0, 0, 1])] - x[np.array([1, 2, 2])], axis=1))


def test_hcn_turning_end_over_end():
    system, case = pb.systems.hcn(linear=True), QUANTUM["hcn_linear"]
    eq = pb.relative_equilibrium(system, 20, [2.2, 0.05, 0.05, 3.2])
    assert_allclose(eq.z[:4], [case["bond_CN"], 0, 0, case["hydrogen_from_CN_centre"]], atol=1e-12)
    form = pb.normal_form(system.hamiltonian, eq.z, 4, (20,))
    assert_coefficients(form, table("hcn_linear", QUANTUM), 1e-9)


def test_eulers_solution_has_the_modes_of_the_unreduced_problem(euler):
    system, eq = euler
    x = np.asarray(system.section(eq.z[:4]))
    spin = np.asarray(system.body_velocity(eq.z, 4.0))

    def rotating(z):
        x, p = z.reshape(2, 3, 3)
        return (p**2 / MASSES[:, None]).sum() / 2 + in_space(x) - spin @ jnp.cross(x, p).sum(0)

    z = np.concatenate([x, MASSES[:, None] * np.cross(spin, x)]).ravel()
    gradient, hessian = jax.jit(lambda z: (jax.grad(rotating)(z), jax.hessian(rotating)(z)))(z)
    assert_allclose(gradient, 0, atol=1e-12)
    exact = np.linalg.eigvals(np.kron([[0, 1], [-1, 0]], np.eye(9)) @ hessian)
    form = pb.normal_form(system.hamiltonian, eq.z, 4, (4.0,))
    assert form.kinds == ("saddle", "center", "center", "center")
    found = np.asarray(form.frequencies) * [1, 1j, 1j, 1j]
    # One mode has the rate of the rotation, which the unreduced problem has many times over.
    own = np.abs(found - 1j * spin[0]) > 1e-12
    assert own.sum() == 3 and np.abs(found[own, None] - exact).min(axis=1).max() < 1e-11


def test_a_motion_through_the_line_follows_newton(euler):
    system, eq = euler
    rng, x = np.random.default_rng(0), np.asarray(system.section(eq.z[:4]))
    v = np.cross(np.asarray(system.body_velocity(eq.z, 4.0)), x)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    x, v = ((each + 0.05 * rng.normal(size=(3, 3))) @ turn for each in (x, v))
    x, v = (each - MASSES @ each / MASSES.sum() for each in (x, v))
    force, times = jax.jit(jax.grad(in_space)), np.linspace(0, 1.5, 4)

    def newton(_, y):
        return np.append(y[9:], -force(y[:9].reshape(3, 3)) / MASSES[:, None])

    exact = solve_ivp(
        newton, (0, 1.5), np.append(x, v), "DOP853", times, rtol=1e-13, atol=1e-13
    ).y.T
    point = system.project(x + 5, v - 1)
    motion = pb.reconstruct(system, point.z, point.momentum, times, point.frame)
    assert_allclose(motion.positions.reshape(4, 9), exact[:, :9], atol=1e-9)
    assert_allclose(motion.velocities.reshape(4, 9), exact[:, 9:], atol=1e-9)


def test_a_diatomic_is_keplers_problem_in_sweeps_and_continuation():
    pair = pb.systems.linear_n_body([2, 2], pb.systems.newtonian([2, 2]))
    momenta = np.array([2, 2.5, 3])
    forms = pb.sweep(pair.hamiltonian, [1, 0], momenta, 4)
    assert_allclose(forms.coefficient((2,)), -24 / momenta**4, rtol=1e-12)
    branch = pb.continuation(pair.hamiltonian, [1, 0], 2, 3)
    assert_allclose(branch.z[:, 0], branch.parameters**2 / 4, rtol=1e-11)
    assert_allclose(pair.effective_potential([1], 2), -2, rtol=1e-14)


def test_at_rest_the_bends_are_tied():
    system = pb.systems.hcn(linear=True)
    z = pb.relative_equilibrium(system, 0, [2.2, 0, 0, 3.2]).z
    rates = pb.normal_form(system.hamiltonian, z, 4, (0,)).frequencies * 219474.6313632
    assert_allclose(rates, [731.694165, 731.694165, 2127.426903, 3450.834151], rtol=1e-8)
    with pytest.raises(pb.PbnfError, match=r"pb\.Molecule"):
        pb.quantum_normal_form(system, z, 4, (0,))


def test_other_systems_point_here():
    with pytest.raises(pb.PbnfError, match="linear_n_body"):
        pb.relative_equilibrium(pb.systems.three_body(MASSES, GRAVITY), 4.0, LINE)
