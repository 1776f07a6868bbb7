import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import pbnf_jax as pb
from tests.reduction.cases import se3, su3

GROUPS = {
    "SO3": pb.SO3(),
    "SE2": pb.SE2(),
    "torus": pb.Torus(3),
    "product": pb.Product(pb.Translations(2), pb.SO3(), pb.SE2()),
    "se3": se3(),
    "su3": su3(),
}


def exponential(group, xi):
    return scipy.linalg.expm(np.tensordot(xi, group.generators, 1))


@pytest.mark.parametrize("group", GROUPS.values(), ids=GROUPS)
def test_structure_constants_give_commutators_and_obey_jacobi(group):
    gamma, e = group.structure_constants, group.generators
    commutators = e[:, None] @ e[None] - e[None] @ e[:, None]
    assert_allclose(np.tensordot(gamma, e, 1), commutators, atol=1e-14)
    nested = np.einsum("abd,dce->abce", gamma, gamma)
    cyclic = nested + nested.transpose(1, 2, 0, 3) + nested.transpose(2, 0, 1, 3)
    assert_allclose(cyclic, 0, atol=1e-14)


@pytest.mark.parametrize("name", ["product", "su3"])
@pytest.mark.parametrize("size", [1e-9, 1.0])
def test_actions_are_consistent(name, size):
    group, random = GROUPS[name], np.random.default_rng(1)
    a, b, xi, mu = random.normal(size=(4, group.dimension))
    x, p = random.normal(size=(2, 4, group.generators.shape[1] + 1))
    g, k = np.asarray(group.exp(size * a)), exponential(group, b)
    assert_allclose(g, exponential(group, size * a), atol=1e-14)
    assert_allclose(group.act(g, group.act(k, x)), group.act(g @ k, x), atol=1e-13)

    moved = np.asarray(group.adjoint(g, xi))
    assert_allclose(
        exponential(group, moved), g @ exponential(group, xi) @ np.linalg.inv(g), atol=1e-12
    )
    assert_allclose(moved @ np.asarray(group.coadjoint(g, mu)), xi @ mu, atol=1e-13)

    ahead, behind = (np.asarray(group.act(exponential(group, t * xi), x)) for t in (1e-6, -1e-6))
    velocity = (ahead - behind) / 2e-6
    assert_allclose(xi @ np.asarray(group.momentum_map(x, p)), np.sum(p * velocity), atol=1e-8)

    # These groups are rigid, so momenta turn as differences of points do.
    turned = np.asarray(group.act(g, p)) - np.asarray(group.act(g, 0 * p))
    expected = group.coadjoint(g, group.momentum_map(x, p))
    assert_allclose(group.momentum_map(group.act(g, x), turned), expected, atol=1e-12)


def test_so3_is_the_cross_product():
    group, (a, b, mu) = GROUPS["SO3"], np.random.default_rng(2).normal(size=(3, 3))
    assert_allclose(group.bracket(a, b), np.cross(a, b), atol=1e-15)
    assert_allclose(group.momentum_map(a, b), np.cross(a, b), atol=1e-15)
    # Euler's equation: the rate of a·J under h = b·J is a·(J × b).
    rate = group.lie_poisson_bracket(lambda j: a @ j, lambda j: b @ j, mu)
    assert_allclose(rate, a @ np.cross(mu, b), atol=1e-15)


def test_exp_keeps_its_digits_for_translations_in_any_unit():
    angle, shift = 0.7, 1.5e11
    g = np.asarray(GROUPS["SE2"].exp([angle, shift, 0]))
    assert_allclose(g[:2, 0], [np.cos(angle), np.sin(angle)], rtol=1e-15)
    assert_allclose(
        g[:2, 2], shift / angle * np.array([np.sin(angle), 1 - np.cos(angle)]), rtol=1e-15
    )


def test_anholonomic_bracket_is_the_canonical_one():
    def frame(s):
        return jnp.eye(3) + 0.3 * jnp.sin(jnp.outer(s, s[::-1]) + s[None])

    def f(z):
        return jnp.sin(z[0] * z[4]) + z[3] * z[5] * z[1]

    def k(z):
        return jnp.exp(z[2] * z[3]) + z[4] ** 2 * z[5]

    def quasi(z):
        return jnp.concatenate([z[:3], frame(z[:3]) @ z[3:]])

    @jax.jit
    def canonical(z):
        df, dk = (jax.grad(lambda z, g=g: g(quasi(z)))(z) for g in (f, k))
        return df[:3] @ dk[3:] - df[3:] @ dk[:3], quasi(z)

    for z in np.random.default_rng(3).normal(size=(3, 6)):
        expected, point = canonical(z)
        assert_allclose(pb.anholonomic_bracket(f, k, frame, point), expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pb.LieGroup(pb.SO3().generators[:2]), "do not close into a Lie algebra"),
        (lambda: pb.LieGroup(1e-20 * pb.SO3().generators[:2]), "do not close into a Lie algebra"),
        (lambda: pb.LieGroup([np.eye(2), 2 * np.eye(2)]), "linearly dependent"),
        (lambda: pb.LieGroup(np.eye(2)), "list of square matrices"),
        (lambda: pb.LieGroup([np.eye(2)], affine=True), "last row of zeros"),
        (lambda: pb.Torus(0), "positive integer"),
        (lambda: pb.Product(pb.SO2, pb.SO2), "takes groups"),
        (lambda: pb.SO3().act(np.eye(3), [1, 2]), "acts on 3 components"),
        (lambda: pb.SO3().exp([1, 2]), "3 generators"),
    ],
)
def test_bad_groups_are_refused(build, message):
    with pytest.raises(pb.PbnfError, match=message):
        build()
