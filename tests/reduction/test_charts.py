import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pbnf_jax as pb
from pbnf_jax.reduction.compiled import evaluate
from tests.reduction.cases import lambert_chart, se3, su3

CASES = {
    "Deprit": (pb.SO3(), 2, [[0, 0, 2], [2, 0, 0], [0, -2, 0], [1, 1, 1]]),
    "cylinder": (pb.SE2(), 2, [[1, 2, -3]]),
    "product": (pb.Product(pb.SE2(), pb.SO2(), pb.SO3()), 4, [[1, 2, 3, 4, 1, -2, 3]]),
    "se3": (se3(), 4, [[1, -2, 3, 2, 1, 1], [0, 0, 3, 0, 0, 2]]),
    "su3": (su3(), 6, [[0.3, -1, 0.2, 0.5, 0.8, -0.4, 2, 1]]),
    "su3 projective plane": (su3(), 4, [[0, 0, 0, 0, 0, 0, 0, 2]]),
}


@pytest.mark.parametrize(("group", "size", "momenta"), CASES.values(), ids=CASES)
def test_chart_is_centred_and_obeys_the_bracket(group, size, momenta):
    def at(w, mu):
        jacobian, eta = evaluate(jax.jacfwd(lambda *a: (group.chart(*a),) * 2, has_aux=True), w, mu)
        return np.asarray(eta), *np.split(np.asarray(jacobian), 2, axis=1)

    random = np.random.default_rng(0)
    for mu in np.array(momenta, float):
        assert_allclose(at(np.zeros(size), mu)[0], mu, atol=1e-15)
        for w in random.uniform(-0.15, 0.15, (3, size)):
            eta, by_u, by_v = at(w, mu)
            expected = -group.structure_constants @ eta
            assert_allclose(by_u @ by_v.T - by_v @ by_u.T, expected, atol=1e-13, equal_nan=False)


def test_deprit_chart_is_the_papers():
    u, v, r = 0.4, -1.1, 3.0
    s = np.sqrt(r * r - v * v)
    assert_allclose(pb.SO3().chart([u, v], r), [v, s * np.sin(u), s * np.cos(u)], rtol=1e-15)


def test_a_chart_is_nan_where_it_does_not_apply():
    automatic = pb.LieGroup(pb.SO3().generators)
    assert np.isnan(pb.SO3().chart([0, 3], 3)).all()
    assert np.isnan(pb.SO3().chart([0, 0], 0)).all()
    assert np.isnan(pb.SO3().chart([], 1)).all()
    assert np.isnan(pb.SE2().chart([0, 0], [1, 0, 0])).all()
    assert np.isnan(automatic.chart([0, 0], [0, 0, 0])).all()
    # The whole sphere has area 4π, so no canonical chart reaches this far.
    assert np.isnan(automatic.chart([0, 2.1], [0, 0, 1])).all()


def test_the_automatic_chart_of_so3_is_equal_area():
    eta = pb.LieGroup(pb.SO3().generators).chart([0.3, 0.4], [0, 0, 1])
    assert_allclose(eta[2], 1 - 0.5**2 / 2, rtol=1e-15)


def test_a_users_chart_is_used():
    group = pb.SO3().with_chart(lambert_chart, [0, 0], 2.0)
    assert_allclose(group.chart([1, 0], 3.0), [0, np.sqrt(2.75), 2.5])


@pytest.mark.parametrize(
    ("chart", "message"),
    [
        (lambda w, r: lambert_chart(w[::-1], r), "not canonical"),
        # Canonical at the origin only, then at this momentum only.
        (
            lambda w, r: [w[1], w[0] * r, jnp.sqrt(r**2 - w[1] ** 2 - (w[0] * r) ** 2)],
            "not canonical",
        ),
        (lambda w, r: r * lambert_chart(w, 1.0), "not canonical"),
        (lambda w, r: lambert_chart(w, 2 * r), "wrong orbit"),
        (lambda w, r: w, "3 generators"),
    ],
)
def test_a_wrong_chart_is_refused(chart, message):
    with pytest.raises(pb.PbnfError, match=message):
        pb.SO3().with_chart(chart, [0, 0], 1.0)
