"""Derivatives, and what is and is not compiled again."""

import jax
import jax.numpy as jnp
import numpy as np

import pbnf_jax as pb
from tests.hamiltonians import kepler, restricted
from tests.references import REFERENCES


def test_gradient_through_everything_matches_finite_differences():
    case = REFERENCES["earth_moon_l1"]
    z, w = np.array(case["z"])[[0, 1, 3, 4]], np.array([0.01, -0.02, 0.015, 0.01])

    def outputs(mu):
        form = pb.normal_form(lambda z: restricted(z, mu), z, 5)
        parts = form.polynomial.coefficients, form.from_normal(w), form.hamiltonian(w)[None]
        return jnp.concatenate(parts)

    expected = (outputs(case["mu"] + 1e-7) - outputs(case["mu"] - 1e-7)) / 2e-7
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(case["mu"]), expected, rtol=1e-6)


def test_derivatives_follow_the_equilibrium_and_skip_failed_members():
    def total(momentum):
        def member(strength):
            return pb.normal_form(kepler, [4, 0], 4, (1.0, momentum, strength))

        forms = jax.vmap(member)(jnp.array([1.0, -1.0]))
        return jnp.where(forms.ok, forms.frequencies[:, 0] + forms.coefficient((2,)), 0).sum()

    def exact(momentum):
        return momentum**-3 - 1.5 * momentum**-4

    def both(f):
        return jax.jit(lambda x: jax.jvp(jax.grad(f), (x,), (1.0,)))(2.0)

    np.testing.assert_allclose(both(total), both(exact), atol=1e-14)


def test_own_jit_of_vmap_equals_plain_calls():
    def solve(momentum):
        args = (1.0, momentum, 1.0)
        return pb.normal_form(kepler, pb.find_equilibrium(kepler, [1, 0], args).z, 4, args)

    momenta = np.array([0.5, 1.1, 3.0])
    forms = jax.jit(jax.vmap(solve))(momenta)
    for form, single in zip(forms, map(solve, momenta), strict=True):
        np.testing.assert_allclose(form.matrix, single.matrix, atol=1e-14)
        np.testing.assert_allclose(form.coefficient([2]), single.coefficient([2]), rtol=1e-13)


def test_new_numbers_are_used_without_compiling_again(compilations):
    def solve(stiffness, center):
        def h(z):
            return z[1] ** 2 / 2 + stiffness * (1 - jnp.cos(z[0] - center))

        return pb.normal_form(h, pb.find_equilibrium(h, [center + 0.1, 0]).z, 4)

    solve(4.0, 0.5)
    compilations.clear()
    form = solve(9.0, 0.25)
    assert compilations == []
    np.testing.assert_allclose([form.z[0], form.frequencies[0]], [0.25, 3], rtol=1e-14)


def test_jitted_path_lowers_for_cuda_and_stays_on_the_device():
    case = REFERENCES["l4_1_3"]

    @jax.jit
    def job(mu):
        z = pb.find_equilibrium(restricted, case["z"], (mu,)).z
        form = pb.normal_form(restricted, z, 4, (mu,))
        return form.polynomial.coefficients, form.to_normal(z)

    exported = jax.export.export(job, platforms=["cuda"])(case["mu"])
    assert "cusolver" in exported.mlir_module()
    assert "callback" not in exported.mlir_module()
