"""The equations of a periodic orbit, by multiple shooting.

The unknowns y are the points z₁, ..., z_m at equal times, the period T, a slack ε, and last the
family's parameter, which is the energy or one of the Hamiltonian's arguments. The equations are

    φ(z_i, T/m) − z_(i+1) = 0,    with ε ∇h added to the last,
    h(z₁) = energy,               and one that fixes the phase.

Energy is conserved, so ε comes out as zero, and only makes the system square.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from pbnf_jax.checks.status import array_module, known
from pbnf_jax.families.curve import Curve, Point, tangent_of
from pbnf_jax.orbits.integrate import Arcs, integrate
from pbnf_jax.recording.program import Program

STABLE = 1e-8  # how far a stability index may be from [−1, 1] and count as on it
_SHARP = 3.0  # times the usual speed in phase space


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A Hamiltonian of x = (z, argument).

    Attributes:
        shape: the relative sizes of the components of z, which take out their units.
        energy: the fixed energy if the argument is the parameter, and otherwise None.
    """

    program: Program
    shape: np.ndarray
    energy: float | None = None

    def split(self, y: Any) -> tuple[Any, Any, Any]:
        """The points x with axes (point, component), the period and the energy."""
        points, xp = y[:-3].reshape(-1, len(self.shape)), array_module(y)
        argument, energy = (0.0, y[-1]) if self.energy is None else (y[-1], self.energy)
        return xp.concatenate([points, argument + 0 * points[:, :1]], axis=1), y[-3], energy

    def sizes(self, y: np.ndarray) -> np.ndarray:
        """Those of the components of z, on the scale of the orbit."""
        points = self.split(y)[0][:, :-1]
        return self.shape * (np.ptp(points, axis=0) / self.shape).max()

    def arcs(self, y: np.ndarray) -> Arcs:
        return _arcs(self, y.tobytes())


@functools.lru_cache(maxsize=8)
def _arcs(problem: Problem, packed: bytes) -> Arcs:
    y = np.frombuffer(packed)
    starts, period, _ = problem.split(y)
    return integrate(problem.program, starts, period / len(starts), problem.sizes(y))


def velocities(arcs: Arcs) -> Any:
    """ż at each point."""
    xp = array_module(arcs)
    by_q, by_p = xp.split(arcs.gradients[:, :-1], 2, axis=1)
    return xp.concatenate([by_p, -by_q], axis=1)


def monodromy(arcs: Arcs, sizes: np.ndarray) -> Any:
    """The derivative of the flow over one period, in z / sizes."""
    scaled = arcs.variations[..., :-1] * (sizes[None] / sizes[:, None])[None]
    return functools.reduce(lambda total, each: each @ total, scaled)


def multipliers(arcs: Arcs, sizes: np.ndarray) -> Any:
    """Floquet's, by falling size. The two that belong to time and energy are left out."""
    xp = array_module(arcs)
    trivial = xp.stack([arcs.gradients[0, :-1] * sizes, velocities(arcs)[0] / sizes])
    trivial = trivial / xp.linalg.norm(trivial, axis=1, keepdims=True)
    basis = np.linalg.svd(known(trivial))[2][2:].T
    if not basis.size:
        return np.zeros(0, complex)
    basis = basis - trivial.T @ (trivial @ basis)
    section = xp.linalg.solve(basis.T @ basis, basis.T @ monodromy(arcs, sizes) @ basis)
    values = xp.linalg.eigvals(section).astype(complex)
    plain = known(values)
    values = values[np.lexsort((-plain.imag, -np.log(np.abs(plain) + 1e-300).round(7)))]
    # A small one has the absolute error of the largest, so it is taken from its partner.
    partners = values[::-1]
    return xp.where(abs(partners) > 2, 1 / xp.where(abs(partners) > 2, partners, 1), values)


def indices(values: np.ndarray) -> np.ndarray:
    """(λ + 1/λ)/2 for each multiplier. Each value occurs twice."""
    return (values + 1 / values) / 2


def is_stable(values: np.ndarray) -> Any:
    found = indices(values)
    return ((np.abs(found.imag) <= STABLE) & (np.abs(found.real) <= 1 + STABLE)).all(axis=-1)


@dataclasses.dataclass(frozen=True, eq=False)
class OrbitPoint(Point):
    """A point of a family, with its `multipliers`."""

    multipliers: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Shooting(Curve):
    """The equations near one orbit, in x = y / sizes.

    Attributes:
        anchor: that orbit's x.
        phase: the direction in x in which it moves in time. Others keep normal to it.
        rise: the direction in which its energy rises at the first point.
        energy_size: of that rise.
    """

    problem: Problem
    anchor: np.ndarray
    phase: np.ndarray
    rise: np.ndarray
    energy_size: float

    @classmethod
    def through(cls, problem: Problem, y: np.ndarray, span: float | None = None) -> "Shooting":
        """Measure the parameter by this span, or the energy by its change over the orbit's size."""
        arcs, own = problem.arcs(y), problem.sizes(y)
        own = 2 ** np.round(np.log2(own * np.sqrt(len(arcs.moves))))
        phase, rise = (velocities(arcs) / own).ravel(), arcs.gradients[0, :-1] * own
        size = float(np.linalg.norm(rise))
        with np.errstate(all="ignore"):
            others = 2 ** np.round(np.log2([y[-3], 1, span or size]))
            sizes = np.append(np.tile(own, len(arcs.moves)), others)
            phase = np.pad(phase / np.linalg.norm(phase), (0, 3))
            return cls(sizes, problem, y / sizes, phase, rise / size, size)

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        y = x * self.sizes
        with np.errstate(all="ignore"):
            return self.problem.split(y)[2], *self.equations(y, self.problem.arcs(y))

    def equations(self, y: Any, arcs: Arcs) -> tuple[Any, Any]:
        """Their values and their Jacobian in x. The arcs may be traced."""
        xp, (starts, _, energy) = array_module(y, arcs), self.problem.split(y)
        (m, n), in_energy = arcs.moves.shape, self.problem.energy is None
        points, own = starts[:, :-1], self.sizes[: m * n]
        slack = np.pad(self.rise, (m * n - n, 0)) * own
        gaps = (points - xp.roll(points, -1, axis=0) + arcs.moves).ravel() + y[-2] * slack

        flows, pushes = arcs.variations[..., :-1], arcs.variations[..., -1].ravel()
        by_points = (np.eye(m)[:, None, :, None] * flows[:, :, None]).reshape(m * n, m * n)
        by_points = by_points - np.roll(np.eye(m * n), n, axis=1)
        by_period = xp.einsum("kij,kj->ki", flows, velocities(arcs)).ravel() / m
        top = xp.column_stack([by_points, by_period, slack, 0 * pushes if in_energy else pushes])
        last = -np.ones(1) if in_energy else arcs.gradients[0, -1:]
        level = xp.concatenate([arcs.gradients[0, :-1], np.zeros(m * n - n + 2), last])

        scaled = xp.vstack([top / own[:, None], level / self.energy_size]) * self.sizes[None]
        others = (
            (arcs.energies[0] - energy) / self.energy_size,
            self.phase @ (y / self.sizes - self.anchor),
        )
        return xp.concatenate([gaps / own, xp.stack(others)]), xp.vstack([scaled, self.phase])

    def multipliers(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(
            multipliers(self.problem.arcs(x * self.sizes), self.sizes[: len(self.rise)])
        )

    def point(self, x: np.ndarray, heading: np.ndarray, near: Point | None) -> OrbitPoint:
        energy, _, jacobian = self.evaluate(x)
        return OrbitPoint(
            self, x, tangent_of(jacobian, heading), energy, jacobian, self.multipliers(x)
        )

    def remeasured(self, point: Any, span: float) -> OrbitPoint:
        """The phase is fixed afresh at every point, and moved if a point sits in a sharp turn."""
        y, heading = point.y, point.tangent * self.sizes
        starts, period, _ = self.problem.split(y)
        sizes, time = self.problem.sizes(y), period / len(starts) / 2
        speeds = np.linalg.norm(velocities(self.problem.arcs(y)) / sizes, axis=1)
        if speeds.max() > _SHARP * np.median(speeds):
            arcs = integrate(self.problem.program, starts, time, sizes)
            later = integrate(
                self.problem.program, starts + np.pad(arcs.moves, ((0, 0), (0, 1))), 0.0, sizes
            )
            if np.linalg.norm(velocities(later) / sizes, axis=1).max() < speeds.max() / 2:
                changes = np.einsum("kij,kj->ki", arcs.variations, self.problem.split(heading)[0])
                changes += velocities(later) * heading[-3] * time / period
                y = y + np.pad(arcs.moves.ravel(), (0, 3))
                heading = np.append(changes, heading[-3:])
        curve = Shooting.through(self.problem, y, span)
        heading = heading / curve.sizes
        return curve.point(curve.anchor, heading - (heading @ curve.phase) * curve.phase, None)

    def settle(self, x: np.ndarray) -> np.ndarray | None:
        """The orbit near a rough x at the same parameter, by damped Newton steps, or None."""
        _, misses, jacobian = self.evaluate(x)
        for _ in range(40):
            if not np.isfinite(np.c_[misses, jacobian]).all():
                return None
            # A further symmetry leaves a direction free, along which no step is taken.
            inverse = np.linalg.pinv(jacobian[:, :-1], 1e-10)
            size = float(np.linalg.norm(step := np.append(-inverse @ misses, 0)))
            for share in min(1, 0.1 / max(size, 1e-300)) / 2.0 ** np.arange(6):
                _, new, slope = self.evaluate(x + share * step)
                if np.linalg.norm(inverse @ new) < (1 - share / 4) * size:
                    break
                if size < 1e-6:  # Only rounding is left.
                    return x if np.abs(misses).max() < 1e-9 + 1e-13 * np.abs(x).max() else None
            else:
                return None
            x, misses, jacobian = x + share * step, new, slope
            if size < 1e-11:
                return x if np.abs(misses).max() < 1e-9 + 1e-13 * np.abs(x).max() else None
        return None
