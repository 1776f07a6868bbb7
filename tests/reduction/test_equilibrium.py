import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pbnf_jax as pb
from tests.reduction.cases import kepler, lambert_chart
from tests.references import REFERENCES, assert_coefficients, table


def test_the_normal_form_does_not_depend_on_the_gauge():
    """The paper's triangle with its sides as the shape, a twisting frame and Lambert's chart."""

    def section(sides):
        r12, r13, r23 = sides
        x = (r12**2 + r13**2 - r23**2) / (2 * r12)
        y = jnp.sqrt(r13**2 - x**2)
        corners = jnp.array([[0, 0, 0], [r12, 0, 0], [x, y, 0]])
        cos, sin = jnp.cos(r23 / 30), jnp.sin(r23 / 30)
        tilt = jnp.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])
        return (corners - corners.mean(axis=0, keepdims=True)) @ tilt

    group = pb.SO3().with_chart(lambert_chart, [-1, 0], 20)
    system = pb.MechanicalSystem(section, pb.systems.morse(), group, 1)
    momentum = REFERENCES["three_body"]["momentum"]
    eq = pb.relative_equilibrium(system, momentum, [6.45, 6.5, 6.5])
    assert eq.chart == "user"
    assert_coefficients(
        pb.normal_form(system.hamiltonian, eq.z, 4, (momentum,)), table("three_body")
    )


def test_the_automatic_chart_agrees_with_deprits():
    moments, momentum = np.array([1.0, 2.0, 3.5]), np.array([0.3, -0.2, 2.0])
    forms = []
    for group in pb.LieGroup(pb.SO3().generators), pb.SO3():
        system = pb.ReducedSystem(lambda q, p, eta: eta**2 @ (0.5 / moments), group)
        eq = pb.relative_equilibrium(system, momentum)
        forms.append(pb.normal_form(system.hamiltonian, eq.z, 6, (momentum,)))
    for power in range(4):
        assert_allclose(*(form.coefficient((power,)) for form in forms), rtol=1e-10)


def test_a_magnetic_term_shifts_the_equilibrium():
    def lagrangian(q, qdot, xi):
        # The last term is a gauge term, which moves p and nothing else.
        return (qdot[0] ** 2 + (q[0] * xi[0]) ** 2) / 2 + q[0] ** 2 * xi[0] + 3 * q[0] * qdot[0]

    eq = pb.relative_equilibrium(pb.LagrangianSystem(lagrangian, pb.SO2()), 4, [1.5])
    assert_allclose(eq.z, [2, 6], rtol=1e-14)


def test_traced_members_fail_alone_and_have_gradients():
    def radius(mass, guess):
        eq = pb.relative_equilibrium(kepler(mass), 2.0, guess)
        return eq.z[0], eq.status

    batch = jax.jit(jax.vmap(jax.value_and_grad(radius, has_aux=True)))
    (radii, status), slopes = batch(np.array([2.0, -1.0, 2.0]), np.array([[1.7], [1.7], [0.0]]))
    assert status.tolist() == [pb.Status.OK, pb.Status.NON_POSITIVE_MASS, pb.Status.ISOTROPY]
    assert_allclose(radii, [2, np.nan, np.nan], rtol=1e-14)
    assert_allclose(slopes[0], -1, rtol=1e-13)


def test_a_nearly_singular_shape_gives_a_warning():
    with pytest.warns(RuntimeWarning, match="lose six digits"):
        pb.relative_equilibrium(pb.systems.spherical_pendulum(), 1e-8, [1.1e-4])


def turning(q):
    return [[q[0] * jnp.cos(q[1]), q[0] * jnp.sin(q[1]), 1]]


@pytest.mark.parametrize(
    ("system", "momentum", "guess", "message"),
    [
        (pb.MechanicalSystem(turning, jnp.sum, pb.SO2(), 1), 1, [1, 2], "not transverse"),
        (kepler(lambda q: 1 - q[0]), 1, [2], "mass is not positive"),
        (pb.systems.spherical_pendulum(), 0, [np.pi], "on the axis"),
        (pb.systems.spherical_pendulum(), 0, [0.3], "heads for a shape .* on the axis"),
        (pb.systems.double_spherical_pendulum(), 1, [0.4, 0.5], "shape of length 3"),
        (kepler(), 1, [[1, 0]], "locate="),
        (kepler(), np.nan, [1], "momentum must be finite"),
        (kepler().hamiltonian, 1, [1], "system must be"),
    ],
)
def test_bad_requests_are_refused(system, momentum, guess, message):
    with pytest.raises(pb.PbnfError, match=message):
        pb.relative_equilibrium(system, momentum, guess)
