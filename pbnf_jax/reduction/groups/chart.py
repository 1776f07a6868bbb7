"""Canonical charts on coadjoint orbits, and the test that a chart is one."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import PbnfError
from pbnf_jax.recording.program import trace


@dataclasses.dataclass(frozen=True, eq=False)
class Chart:
    """Canonical coordinates ``w = (u, v)`` on the orbits of one dimension.

    Attributes:
        name: what a result tells the user.
        function: ``(w, μ) -> η`` on the orbit through μ.
        start: the w from which to search for an equilibrium.
        centred: whether ``function(0, μ)`` is μ.
    """

    name: str
    function: Callable[[Array, Array], Array]
    start: np.ndarray
    centred: bool = True


def require_canonical(chart: Chart, gamma: np.ndarray, mu: np.ndarray) -> None:
    """Refuse a chart unless ``{η_a, η_b} = −γ_ab^c η_c`` at and around its start and μ.

    One point would not do: a normal form uses the chart's higher derivatives too.
    """
    half = chart.start.size // 2

    def with_jacobian(w: Array, mu: Array) -> Array:
        return jnp.column_stack([chart.function(w, mu), jax.jacfwd(chart.function)(w, mu)])

    def check(w: np.ndarray, mu: np.ndarray) -> np.ndarray:
        table = np.asarray(trace(with_jacobian, w, (mu,))(w))
        if not np.isfinite(table).all():
            raise PbnfError(
                f"The chart is not finite at (u, v) = {w} with momentum {mu}. Give a point well "
                "inside the chart."
            )
        eta, by_u, by_v = table[:, 0], table[:, 1 : 1 + half], table[:, 1 + half :]
        error = by_u @ by_v.T - by_v @ by_u.T + gamma @ eta
        size = np.abs(by_u) @ np.abs(by_v).T + np.abs(gamma) @ np.abs(eta)
        for a, b in np.argwhere(np.abs(error) > 1e-10 * (size + size.T) + 1e-14 * size.max()):
            expected = -gamma[a, b] @ eta
            raise PbnfError(
                f"The chart is not canonical: at (u, v) = {w} with momentum {mu}, the bracket "
                f"{{η[{a}], η[{b}]}} is {expected + error[a, b]:.12g}, but the Lie-Poisson bracket "
                f"is {expected:.12g}. If only the sign is wrong, swap u and v."
            )
        return table

    table = check(chart.start, mu)
    slopes = np.linalg.norm(table[:, 1:], axis=0)
    if not slopes.all():
        raise PbnfError("The chart is not canonical: η does not depend on all of (u, v).")
    # Steps that move η by a few per cent, in whatever units u and v have.
    steps = 0.05 * np.linalg.norm(table[:, 0]) / slopes
    random = np.random.default_rng(0)
    for _ in range(4):
        check(chart.start + steps * random.uniform(-1, 1, 2 * half), mu * random.uniform(1, 1.05))
