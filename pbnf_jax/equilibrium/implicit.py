"""The derivative of a critical point, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pbnf_jax.checks.staging import Stage
from pbnf_jax.equilibrium.newton import CriticalPoint, derivatives, equilibrate, iterate
from pbnf_jax.jet.program import Program

Solver = Callable[..., CriticalPoint]


def implicit(solver: Solver) -> Stage[..., CriticalPoint]:
    """Compile a solver, and differentiate its result by dz = -H⁻¹ d(∇h), not its iterations."""
    solve = jax.custom_jvp(solver)

    @solve.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[CriticalPoint, CriticalPoint]:
        program, change = primals[0], tangents[0]
        point = solve(*primals)
        _, force = jax.jvp(
            lambda program: program.value_and_grad(point.z)[1], (program,), (change,)
        )
        scale = equilibrate(point.hessian)
        motion = -scale * jnp.linalg.solve(
            scale[:, None] * point.hessian * scale[None], scale * force
        )
        _, (energy, _, hessian) = jax.jvp(derivatives, (program, point.z), (change, motion))
        fixed: Any = np.zeros((), jax.dtypes.float0)
        return point, CriticalPoint(motion, energy, hessian, jnp.zeros_like(point.z), fixed, fixed)

    return Stage(solve)


seeded_newton = implicit(lambda program, guess, seed: iterate(program, guess, seed=seed))
UNSEEDED = np.float64(0)


def newton(program: Program, guess: Any) -> CriticalPoint:
    """The critical point near the guess."""
    return seeded_newton(program, guess, UNSEEDED)
