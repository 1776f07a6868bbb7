"""The derivative of a critical point, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pbnf_jax.compilation.stage import Stage
from pbnf_jax.equilibrium.newton import CriticalPoint, equilibrate, iterate
from pbnf_jax.jet.derivatives import derivatives
from pbnf_jax.recording.program import Program

Solver = Callable[..., CriticalPoint]
UNSEEDED = np.float64(0)


def implicit(solver: Solver) -> Solver:
    """Differentiate a solver's result by dz = -H⁻¹ d(∇h), and not through its iterations."""
    solve = jax.custom_jvp(solver)

    @solve.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[CriticalPoint, CriticalPoint]:
        program, change, point = primals[0], tangents[0], solve(*primals)
        _, linear = jax.linearize(derivatives, program, point.z)
        scale, force = equilibrate(point.hessian), linear(change, jnp.zeros_like(point.z)).gradient
        motion = -scale * jnp.linalg.solve(
            scale[:, None] * point.hessian * scale[None], scale * force
        )
        energy, _, hessian, _ = linear(change, motion)
        fixed: Any = np.zeros((), jax.dtypes.float0)
        return point, CriticalPoint(motion, energy, hessian, jnp.zeros_like(point.z), fixed, fixed)

    return solve


@Stage
@implicit
def _newton(program: Program, guess: Any, seed: Any) -> CriticalPoint:
    return iterate(program, guess, seed=seed)


def newton(program: Program, guess: Any, seed: Any = UNSEEDED) -> CriticalPoint:
    """The critical point near the guess, as `iterate` finds it."""
    return _newton(program, guess, seed)
