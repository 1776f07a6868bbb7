import jax.numpy as jnp
import numpy as np
import pytest

import pbnf_jax as pb
from tests.hamiltonians import pendulum, restricted
from tests.references import REFERENCES


def oscillator(extra):
    return lambda z: z @ z / 2 + extra(z)


@pytest.mark.parametrize(
    ("h", "z", "message"),
    [
        (pendulum, [1, 0], "not near an equilibrium"),
        (pendulum, [0, 0.2], "not near an equilibrium"),
        (pendulum, [np.pi / 2, 0], "not near an equilibrium"),
        (pendulum, [np.nan, 0], "finite"),
        (pendulum, [0, 0, 0], "even length"),
        (pendulum, [[0, 0]], "flat"),
        (lambda z: z**2, [0, 0], "scalar"),
        (lambda q, p: q * p, [0, 0], r"one flat array, but its parameters are \(q, p\)"),
        (pb.systems.rigid_body([1, 2, 3]), [0, 0], "Pass its hamiltonian"),
        (pendulum, pb.Equilibrium(np.zeros(2), 0.0, 0), "Pass its z"),
        (lambda z: z[0] ** 2 + z[2] ** 2, [0, 0], "past the end"),
        (lambda z: z[1] ** 2 + z[0] ** 4, [0, 0], "zero frequency"),
        (lambda z: z[1] ** 2 + z[0] ** 4, [1e-9, 0], "zero frequency"),
        (oscillator(lambda z: jnp.log(z[0] - 1)), [0, 0], "finite"),
        (oscillator(lambda z: jnp.abs(z[0]) ** 3), [0, 0], "abs"),
        (oscillator(lambda z: jnp.abs(z[0]) ** 3), [1e-7, 0], "abs"),
        (oscillator(lambda z: jnp.linalg.norm(z[1:]) ** 2), [0, 0], "norm"),
    ],
)
def test_errors_name_the_cause(h, z, message):
    with pytest.raises(ValueError, match=message):
        pb.normal_form(h, z, 4)


def test_collision_of_frequencies_is_refused():
    mu, height = (1 - np.sqrt(23 / 27)) / 2, np.sqrt(3) / 2
    with pytest.raises(ValueError, match="Jordan block"):
        pb.normal_form(restricted, [0.5 - mu, height, -height, 0.5 - mu], 4, (mu,))


def test_unreduced_symmetry_is_refused():
    def ring(z):
        return z[2:] @ z[2:] / 2 + (z[:2] @ z[:2] - 0.3) ** 2

    for angle in (0, 0.4):
        with pytest.raises(ValueError, match="zero eigenvalue"):
            pb.normal_form(ring, np.sqrt(0.3) * np.array([np.cos(angle), np.sin(angle), 0, 0]), 4)


@pytest.mark.parametrize("order", [1, 2.5, "4"])
def test_bad_order_is_refused(order):
    with pytest.raises(ValueError, match="order must be"):
        pb.normal_form(pendulum, [0, 0], order)


def test_oversized_request_is_refused_with_its_estimate(monkeypatch):
    with pytest.raises(ValueError, match=r"30 degrees of freedom needs about .* GB"):
        pb.normal_form(lambda z: z @ z, np.zeros(60), 12)
    case = REFERENCES["l4_1_3"]
    monkeypatch.setenv("PBNF_MEMORY_LIMIT_GB", "1e-6")
    with pytest.raises(ValueError, match="PBNF_MEMORY_LIMIT_GB"):
        pb.normal_form(restricted, case["z"], 4, (case["mu"],))
