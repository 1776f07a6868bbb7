import jax
import numpy as np

import pbnf_jax as pb
from pbnf_jax.compilation import steps
from pbnf_jax.equilibrium.modes import CENTER, SADDLE
from pbnf_jax.normalization import homological
from pbnf_jax.normalization.lie import Algebra, Choice, lie_series
from pbnf_jax.normalization.terms import terms
from pbnf_jax.polynomial.monomials import count
from tests.quantum.cases import cubic


def test_derivative_rule_matches_finite_differences_twice_over():
    n, order, rng = 4, 6, np.random.default_rng(0)
    used = np.arange(count(n, order)) < np.array([[count(n, k)] for k in range(3, order + 1)])
    start, direction = rng.normal(size=(2, 4, *used.shape, 2)) @ [0.1, 0.1j] * used
    weights = rng.normal(size=(2, *used.shape))
    table = terms(2, order)
    algebra = Algebra(np.array([1, 2j]), table.to_rows(table.to_mirror(np.array([SADDLE, CENTER]))))

    def total(t):
        source, *choice = start + t * direction
        generator, result = lie_series(source, 2, algebra, Choice(*choice))
        return (weights[0] * generator + weights[1] * result).sum().real

    both = jax.jit(lambda t: jax.jvp(jax.value_and_grad(total), (t,), (1.0,)))
    above, below = (np.array(both(t)[0]) for t in (1e-6, -1e-6))
    (_, slope), (_, curvature) = both(0.0)
    np.testing.assert_allclose([slope, curvature], (above - below) / 2e-6, rtol=1e-7)


def test_a_series_that_is_shared_between_cores_is_the_same(monkeypatch):
    whole = pb.quantum_normal_form(cubic, np.zeros(4), 8, (1.3, 1, 0.2))._transform
    monkeypatch.setattr(steps, "cores", lambda: 3)
    monkeypatch.setattr(homological, "_LONG", 0)
    shared = pb.quantum_normal_form(cubic, np.zeros(4), 8, (1.3, 1, 0.2))._transform
    for a, b in zip(whole.parts, shared.parts, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-13 * np.abs(a).max())
