"""Where a function is not smooth, its series is right or NaN, and the error says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from pbnf_jax.checks.status import Status
from pbnf_jax.jet.explain import diagnose, explain
from pbnf_jax.recording.program import trace
from tests.jet.harness import expand

DIRECTIONS = [[1, 0.5], [-0.3, 1]]

# Functions with a kink or a jump at the origin.
ROUGH = {
    "abs": lambda x: jnp.abs(x[0]),
    "norm squared": lambda x: jnp.linalg.norm(x) ** 2,
    "root of a high power": lambda x: jnp.sqrt(x[0] ** 6),
    "fractional power": lambda x: (x @ x) ** 1.5,
    "maximum": lambda x: jnp.maximum(x[0], x[1]),
    "maximum with a kink": lambda x: jnp.maximum(0, jnp.abs(x[0])),
    "min": jnp.min,
    "argmax": lambda x: jnp.array([1.0, 2.0])[jnp.argmax(x)],
    "sort": lambda x: jnp.sort(x)[0],
    "relu": lambda x: jax.nn.relu(x[0]),
    "where": lambda x: jnp.where(x[0] > 0, x[0] ** 2, 0),
    "where on a high power": lambda x: jnp.where(x[0] ** 6 > 0, 1.0, 0),
    "removable singularity": lambda x: jnp.where(x[0] == 0, 1, jnp.expm1(x[0]) / x[0]),
    "mask": lambda x: (x[0] >= 0) * x[1],
    "sign": lambda x: jnp.sign(x[0]),
    "comparison of a jump": lambda x: jnp.where(jnp.sign(x[0]) > 0.5, x[1], 0),
    "floor": lambda x: jnp.floor(x[0]),
    "round": lambda x: jnp.round(x[0] + 0.5),
    "cast": lambda x: (x[0] + 1).astype(int) * 1.0,
    "remainder": lambda x: x[0] % 1,
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x[1], lambda: -x[1]),
    "while": lambda x: lax.while_loop(lambda y: y < 1, lambda y: y + 1, x[0]),
    "scan": lambda x: lax.scan(lambda y, item: (y + jnp.abs(item), None), 0.0, x)[0],
    "cut of arctan2": lambda x: jnp.arctan2(x[0], x[1] - 1),
    "cut of sqrt": lambda x: jnp.sqrt(1j * x[0] - 1).imag,
    "double eigenvalue": lambda x: jnp.linalg.eigvalsh(jnp.diag(1 + x))[0],
    "scaled Bessel function": lambda x: special.i1e(x[0]),
}

# Functions that equal x₀x₁ near the origin, although they contain a kink.
HARMLESS = {
    "constant entry": lambda x: jnp.abs(jnp.append(1 + x[0] * x[1], 0)).sum() - 1,
    "zero distance": lambda x: x[0] * x[1] + jnp.linalg.norm(x - x),
    "guarded zero": lambda x: jnp.where(jnp.sin(x) - jnp.sin(x) > 0, 1, x[0] * x[1])[0],
    "unselected NaN": lambda x: jnp.where(x[0] < 1, x[0] * x[1], jnp.sqrt(x[0] - 1)),
    "unselected kink": lambda x: jnp.where(x[0] < 1, x[0] * x[1], jnp.sign(x[0])),
    "kink in a condition": lambda x: jnp.where(jnp.linalg.norm(x) < 1, x[0] * x[1], 0),
    "settled condition": lambda x: jnp.where((x[0] > 0) & (x[1] > 1), 0, x[0] * x[1]),
    "equal branches": lambda x: jnp.where(x[0] > 0, x[0] * x[1], x[1] * x[0]),
    "tie below the maximum": lambda x: jnp.max(jnp.append(x - 1, x[0] * x[1])),
    "tie without derivative": lambda x: x[0] * x[1] + lax.stop_gradient(jnp.max(x)),
}


def together(functions):
    return lambda x: jnp.stack([f(x) for f in functions.values()])


def test_kinks_give_nan_at_the_point_and_within_the_margin_only():
    def spoiled(x, margin):
        found = expand(together(ROUGH), x, DIRECTIONS, 3, margin)
        return {name for k, name in enumerate(ROUGH) if np.isnan(found[1:, :, k]).any()}

    assert spoiled([0, 0], 0.0) == set(ROUGH)
    assert spoiled([1e-13, 3e-13], 1e-11) == set(ROUGH)
    assert spoiled([1e-3, 3e-3], 1e-11) == set()


def test_kinks_that_do_not_reach_the_result_do_no_harm():
    found = expand(together(HARMLESS), [0, 0], DIRECTIONS, 3)
    for k, name in enumerate(HARMLESS):
        np.testing.assert_array_equal(found[..., k], [[0, 0], [0, 0], [0.5, -0.3], [0, 0]], name)


@pytest.mark.parametrize(
    ("f", "status", "words"),
    [
        (ROUGH["norm squared"], Status.NOT_SMOOTH, "p @ p"),
        (ROUGH["where"], Status.NOT_SMOOTH, "`where`"),
        (ROUGH["scan"], Status.NOT_SMOOTH, "`abs` of zero inside `scan`"),
        (ROUGH["relu"], Status.NOT_SMOOTH, "`max`"),
        (lambda x: jnp.where(x[0] > 1, jnp.log(x[0]), abs(x[1])), Status.NOT_SMOOTH, "`abs`"),
        (lambda x: x[1] + jnp.log(x[0] - 1), Status.NOT_FINITE, "`log`"),
    ],
)
def test_the_explanation_names_the_operation(f, status, words):
    x = np.zeros(2)
    found, message = diagnose(trace(f, x), x, 2)
    assert found == status
    assert words in message
    assert "test_kinks.py" in message


def test_a_smooth_function_needs_no_explanation():
    x = np.zeros(2)
    assert explain(trace(HARMLESS["unselected NaN"], x), x, 2) is None
