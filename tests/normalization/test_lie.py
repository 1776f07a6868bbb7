import jax
import numpy as np

from pbnf_jax.equilibrium.modes import CENTER, SADDLE
from pbnf_jax.normalization.lie import Algebra, Choice, lie_series
from pbnf_jax.normalization.terms import terms
from pbnf_jax.polynomial.monomials import count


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
