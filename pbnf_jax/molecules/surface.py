"""A potential of Cartesian positions: its checks, and the search for its stationary geometry."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import require_function
from pbnf_jax.checks.status import (
    PbnfError,
    Status,
    array_module,
    is_concrete,
    known,
    without_derivative,
)
from pbnf_jax.compilation.stage import Stage
from pbnf_jax.equilibrium.implicit import newton
from pbnf_jax.jet.derivatives import derivatives
from pbnf_jax.jet.explain import explain
from pbnf_jax.molecules.units import ANGSTROM
from pbnf_jax.recording.program import Program, trace
from pbnf_jax.reduction.system import as_scalar

SHORTEST_BOND = 1.3  # bohr. That of H₂ is 1.40.
_FARTHEST = 0.5  # of the shortest distance: a saddle further than this from the guess was not meant
_derivatives = Stage(derivatives)


def shortest_distance(geometry: np.ndarray) -> float:
    first, second = np.triu_indices(len(geometry), 1)
    return float(np.linalg.norm(geometry[first] - geometry[second], axis=1).min())


class Surface:
    """The potential, plus a spring against rigid motions away from an anchor.

    An invariant potential has no force along those motions. So at a stationary point the spring is
    slack, and it only takes away the zero curvatures.
    """

    def __init__(self, potential: Callable[[Array], Any], count: int) -> None:
        require_function(potential, 1, "potential(positions)")

        def anchored(x: Array, spring: Array) -> Array:
            positions, anchor = x.reshape(count, 3), spring[1:].reshape(count, 3)
            arms, shift = anchor - anchor.mean(axis=0, keepdims=True), positions - anchor
            turn = jnp.cross(arms, shift).sum(axis=0)
            strain = (shift.sum(axis=0) ** 2).sum() / count + turn @ turn / (arms**2).sum()
            return as_scalar(potential(positions), "potential") + spring[0] * strain

        self._program = trace(anchored, np.zeros(3 * count), (np.ones(3 * count + 1),))

    def stationary(self, guess: Any) -> tuple[Any, Any]:
        """The minimum or saddle near the guess, and its Hessian. Under jit, a failure gives NaN."""
        program, start = without_derivative((self._program, guess))
        stiffness = 0.1
        if is_concrete(program, start):
            start, stiffness = _Search(program, np.asarray(start)).run()
        point = newton(_with(self._program, stiffness, start), start.ravel())
        _, gradient, hessian, _ = _derivatives(_with(self._program, 0.0, start), point.z, None)
        if is_concrete(point):
            return np.reshape(point.z, guess.shape), np.asarray(hessian)
        slack = jnp.abs(gradient).max() <= 1e-8 * jnp.abs(hessian).max() * jnp.ptp(point.z)
        blank = jnp.where(slack & (point.status == Status.OK), 1, np.nan)
        return point.z.reshape(guess.shape) * blank, hessian * blank


def _with(program: Program, stiffness: float, anchor: Any) -> Program:
    spring = array_module(anchor).append(stiffness, anchor)
    return dataclasses.replace(program, arrays=(spring, *program.arrays[1:]))


class _Search:
    """The part of the search that needs known values."""

    def __init__(self, program: Program, guess: np.ndarray) -> None:
        self._program, self._guess = program, guess - guess.mean(axis=0)
        self._given, self._size = guess, shortest_distance(guess)

    def run(self) -> tuple[np.ndarray, float]:
        """A stationary geometry of index zero or one, and a stiffness that suits the spring."""
        self._check()
        stiffness = float(np.abs(self._at(self._guess)[2]).max()) or 1.0
        geometry, index = self._polish(self._guess, stiffness)
        far = np.abs(geometry - self._guess).max() > _FARTHEST * self._size
        if index > 1 or (index and far):
            geometry, index = self._polish(self._descend(stiffness), stiffness)
        if index > 1:
            raise PbnfError(
                "The search found no minimum or saddle with every frequency above zero. Give a "
                "closer geometry, in bohr, and check that the potential binds all the atoms.",
                Status.NOT_CONVERGED,
            )
        if shortest_distance(geometry) < SHORTEST_BOND:
            warnings.warn(
                f"The shortest bond is {shortest_distance(geometry):.3g}, which looks like "
                "ångströms. Constants and levels are right only if the potential takes bohr and "
                "gives hartree.",
                RuntimeWarning,
                stacklevel=5,
            )
        return geometry, float(np.abs(self._at(geometry)[2]).max())

    def _at(self, x: Any, stiffness: float = 0.0) -> Any:
        program = _with(self._program, stiffness, self._guess)
        return known(_derivatives(program, x.ravel(), None))

    def _check(self) -> None:
        # A point with no symmetry, away from the origin.
        moved = self._given + self._size * (
            0.2 + 0.03 * np.sin(np.arange(self._given.size) ** 2).reshape(-1, 3)
        )
        energy, gradient, hessian, _ = self._at(moved)
        if not np.isfinite(energy + hessian.sum()):
            cause = explain(_with(self._program, 0.0, moved), moved.ravel(), 2)
            raise PbnfError(cause or Status.NOT_FINITE.message, Status.NOT_FINITE)
        forces, arms = gradient.reshape(-1, 3), moved - moved.mean(axis=0)
        size = np.abs(forces).sum() + 1e-6 * np.abs(hessian).sum() * np.abs(moved).max()
        net = forces.sum(axis=0), np.cross(arms, forces).sum(axis=0) / np.abs(arms).max()
        for name, motion, vector in zip(("force", "torque"), ("move", "turn"), net, strict=True):
            if np.abs(vector).max() > 1e-8 * size:
                raise PbnfError(
                    f"The potential is not invariant: it exerts a net {name}, so it changes when "
                    f"all atoms {motion} together. Write it in distances and angles, and check "
                    "that it takes positions with axes (atom, xyz)."
                )
        given, between, scaled, far = (self._at(k * self._guess)[0] for k in (1, 1.5, ANGSTROM, 4))
        if scaled < between < given and not far < scaled:
            raise PbnfError(
                f"The geometry looks like ångströms: the potential is far lower at {ANGSTROM:.3g} "
                f"times its size. Give it in bohr, by multiplying it by {ANGSTROM:.10g}."
            )

    def _polish(self, start: np.ndarray, stiffness: float) -> tuple[np.ndarray, float]:
        """Where Newton's method ends, and the index there, which is infinite after a failure."""
        point = known(newton(_with(self._program, stiffness, start), start.ravel()))
        if point.status != Status.OK or point.degenerate:
            return start, np.inf
        return point.z.reshape(-1, 3), (np.linalg.eigvalsh(point.hessian) < 0).sum()

    def _descend(self, stiffness: float) -> np.ndarray:
        from scipy.optimize import minimize

        def energy(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, _, _ = self._at(x, stiffness)
            return (value if np.isfinite(value) else np.inf), np.nan_to_num(gradient)

        # A nudge breaks any symmetry, which would hold the descent on a ridge.
        start = self._guess.ravel() + 0.01 * self._size * np.sin(np.arange(self._guess.size) ** 2)
        radii = {"initial_trust_radius": 0.1 * self._size, "max_trust_radius": 0.3 * self._size}
        found = minimize(
            energy,
            start,
            method="trust-exact",
            jac=True,
            hess=lambda x: np.nan_to_num(self._at(x, stiffness)[2]),
            options=radii | {"gtol": 1e-8 * stiffness * self._size, "maxiter": 500},
        )
        return found.x.reshape(-1, 3)
