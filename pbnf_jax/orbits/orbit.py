"""One periodic orbit: its numbers, its path in time, and its invariant manifolds."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_count, as_real
from pbnf_jax.checks.status import (
    AccuracyWarning,
    PbnfError,
    Status,
    array_module,
    known,
)
from pbnf_jax.orbits.integrate import Arcs, integrate, replay
from pbnf_jax.orbits.shooting import Problem, Shooting, is_stable, monodromy, multipliers
from pbnf_jax.recording.program import Program

if TYPE_CHECKING:
    from pbnf_jax.orbits.family import OrbitFamily

_MOST_SAMPLES = 2**15
_TAIL = 1e-12  # the share of the orbit's size at which its Fourier series is cut


class Source(NamedTuple):
    """What an orbit needs to compute more.

    Attributes:
        y: its unknowns, as in `Shooting`.
        h, args: the user's.
        traced: under ``grad``, the traced program and y.
    """

    problem: Problem
    y: np.ndarray
    h: Callable[..., Any]
    args: tuple[Any, ...]
    traced: tuple[Program, Array] | None = None

    @property
    def steps(self) -> int:
        """A number of equal steps, for each arc, that is as accurate as the adaptive ones."""
        return 2 ** int(np.ceil(np.log2(2 / self.problem.arcs(self.y).finest.min())))

    def replayed(self, program: Program, y: Array, steps: int = 0) -> tuple[Arcs, Array]:
        starts, period, _ = self.problem.split(y)
        return replay(program, starts, period / len(starts), max(steps, self.steps))

    def following(self, program: Program, energy: Any) -> "Source":
        """With the derivatives that the implicit function theorem gives, for traced inputs."""
        curve = Shooting.through(self.problem, self.y)
        solution = jax.custom_jvp(lambda program, energy: jnp.asarray(self.y[:-1]))

        @solution.defjvp
        def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
            def equations(program: Program, energy: Array) -> tuple[Array, Array]:
                y = jnp.append(unknowns, energy)
                return curve.equations(y, self.replayed(program, y)[0])

            unknowns = solution(*primals)
            (_, jacobian), (change, _) = jax.jvp(equations, primals, tangents)
            return unknowns, -curve.sizes[:-1] * (jnp.linalg.pinv(jacobian[:, :-1], 1e-10) @ change)

        return self._replace(traced=(program, jnp.append(solution(program, energy), energy)))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PeriodicOrbit:
    """A periodic orbit of the true Hamiltonian, from `periodic_orbits`. Call it with times.

    Attributes:
        z: its point at time zero.
        period: the least one.
        energy: the Hamiltonian's value on it.
        action: ∮ p dq / 2π.
        multipliers: Floquet's, by falling size. Two of them are 1.
        residual: the largest gap between the integrated pieces, over the orbit's size.
        modes: the centres that move in the form's prediction, counted from zero.
        status: a `Status` code. Unless it is 0, the orbit could not be corrected and all is NaN.

    Examples:
        See `periodic_orbits`.
    """

    z: Array
    period: Array
    energy: Array
    action: Array
    multipliers: Array
    residual: float
    modes: tuple[int, ...]
    status: Status
    _source: Source | str

    @classmethod
    def _of(cls, source: Source, modes: tuple[int, ...] = ()) -> "PeriodicOrbit":
        problem, y = source.problem, source.y
        arcs, sizes, points = problem.arcs(y), problem.sizes(y), problem.split(y)[0][:, :-1]
        residual = np.abs((points - np.roll(points, -1, axis=0) + arcs.moves) / sizes).max()
        if source.traced:
            arcs, y = source.replayed(*source.traced)[0], source.traced[1]  # type: ignore[assignment]
        values = multipliers(arcs, sizes)
        half, (starts, period, energy) = len(values) // 2, problem.split(y)
        values = array_module(values).concatenate([values[:half], np.ones(2), values[half:]])
        numbers = starts[0, :-1], period, energy, arcs.actions.sum() / (2 * np.pi), values
        fields: Any = *jax.device_put(numbers), float(residual), modes, Status.OK, source
        return cls(*fields)

    @classmethod
    def _failed(cls, n: int, modes: tuple[int, ...], status: Status, cause: str) -> "PeriodicOrbit":
        numbers = np.full(n, np.nan), np.nan, np.nan, np.nan, np.full(n, np.nan + 0j)
        fields: Any = *jax.device_put(numbers), np.nan, modes, status, cause
        return cls(*fields)

    @property
    def ok(self) -> bool:
        """Whether the orbit was corrected."""
        return self.status == Status.OK

    @property
    def stability(self) -> str:
        """It is "stable" if all multipliers are on the unit circle, "unstable" or "unknown"."""
        if not self.ok:
            return "unknown"
        return "stable" if is_stable(known(self.multipliers)) else "unstable"

    def __call__(self, times: Any) -> Array:
        """The points at any times, with axes (*times, component). The times may be traced."""
        times, waves = as_real(times, "times"), self._waves
        xp = array_module(times, waves)
        turns = xp.asarray(times) / array_module(self.period).asarray(self.period)
        angles = xp.tensordot(turns, 2 * np.pi * np.arange(waves.shape[1]), 0)
        return jax.device_put(xp.cos(angles) @ waves[0] - xp.sin(angles) @ waves[1])

    def unstable_manifold(self, count: int, distance: float) -> Array:
        """Points that leave the orbit fastest, at equal times along it.

        They are displaced linearly, so that their q is this far from the orbit's. A negative
        ``distance`` gives the other side.
        """
        return self._displaced(count, distance, forward=True)

    def stable_manifold(self, count: int, distance: float) -> Array:
        """Likewise, points that approach the orbit fastest."""
        return self._displaced(count, distance, forward=False)

    def continuation(
        self,
        stop: float,
        argument: int | None = None,
        *,
        bounds: tuple[float, float] | None = None,
        max_steps: int = 500,
        progress: bool = True,
    ) -> "OrbitFamily":
        """The orbit's family, round folds and through bifurcations.

        Args:
            stop: the energy to head for, or the argument's value.
            argument: the index in ``args`` of a number to vary, at the orbit's energy.
            bounds: the interval that the parameter may not leave; by default, from here to stop.
            max_steps: a limit for a family that runs away.
            progress: whether to show a counter once the work has taken a few seconds.
        """
        from pbnf_jax.orbits.family import continue_orbit

        return continue_orbit(
            self._known("continuation"), stop, argument, bounds, max_steps, progress
        )

    def __repr__(self) -> str:
        modes = f" of modes {self.modes}" * bool(self.modes)
        if isinstance(self._source, str):
            return f"<Periodic orbit{modes}, not corrected. {self._source}>"
        energy, period, largest = known((self.energy, self.period, self.multipliers[0]))
        growth = f", largest multiplier {abs(largest):.6g}" * (self.stability == "unstable")
        numbers = f"energy {energy:.10g}, period {period:.10g}"
        return f"<Periodic orbit{modes}: {numbers}, {self.stability}{growth}>"

    def _following(self, program: Program, energy: Any) -> "PeriodicOrbit":
        """The same orbit, with its derivatives in these traced inputs."""
        return self._of(self._known().following(program, energy), self.modes) if self.ok else self

    def _known(self, what: str = "") -> Source:
        """The source, for work that cannot be differentiated if it is named."""
        if isinstance(self._source, str):
            raise PbnfError(f"This orbit was not corrected. {self._source}", self.status)
        if self._source.traced and what:
            raise PbnfError(f"{what} needs known values. Call it outside grad.")
        return self._source

    @functools.cached_property
    def _waves(self) -> Any:
        """The real and imaginary parts of the Fourier series, with axes (part, wave, component)."""
        source, count = self._known(), 64
        with jax.core.eval_context():
            while True:
                waves = np.fft.rfft(path(source.problem, source.y, count), axis=0) / count
                tail = np.abs(waves[3 * count // 8 :] / source.problem.sizes(source.y)).max()
                if tail < _TAIL + 1e-16 * np.abs(waves[0] / source.problem.sizes(source.y)).max():
                    break
                if (count := 2 * count) > _MOST_SAMPLES:
                    warnings.warn(_SHARP.format(tail), AccuracyWarning, stacklevel=4)
                    break
        if source.traced:
            pieces = len(source.problem.split(source.y)[0])
            points = source.replayed(*source.traced, count // pieces)[1].reshape(-1, waves.shape[1])
            waves = jnp.fft.rfft(points, axis=0)[: len(waves)] / len(points)  # type: ignore[assignment]
        waves = waves[:-1] * np.minimum(np.arange(1, len(waves)), 2)[:, None]
        return array_module(waves).stack([waves.real, waves.imag])

    def _displaced(self, count: int, distance: float, forward: bool) -> Array:
        problem, y, *_ = self._known("A manifold")
        if self.stability == "stable":
            raise PbnfError("The orbit is stable, so it has no stable or unstable manifold.")
        starts, period, _ = problem.split(y)
        sizes = problem.sizes(y)
        points = np.asarray(self(np.arange(as_count(count)) * period / count))
        matrix, d = monodromy(problem.arcs(y), sizes), len(sizes) // 2
        # The stable direction is the unstable one of the transpose, turned by J.
        values, vectors = np.linalg.eig(matrix if forward else matrix.T)
        vector = vectors[:, np.abs(values).argmax()].real
        vector = vector * sizes if forward else np.roll(vector / sizes, d) * np.repeat([1, -1], d)
        vector = vector * np.sign(vector[np.abs(vector[:d] / sizes[:d]).argmax()])
        rows = np.column_stack([points, np.full(count, starts[0, -1])])
        # Each direction is carried the way in which it grows.
        sign, order = (1, np.arange(count)) if forward else (-1, -np.arange(count) % count)
        flows = integrate(problem.program, rows[order], sign * period / count, sizes).variations
        directions = np.empty_like(points)
        for k, flow in zip(order, flows[..., :-1], strict=True):
            directions[k] = vector / np.linalg.norm(vector[:d])
            vector = flow @ directions[k]
        return jax.device_put(points + float(distance) * directions)


def path(problem: Problem, y: np.ndarray, count: int) -> np.ndarray:
    """z at equal times, whose count is a multiple of the number of arcs."""
    starts, period, _ = problem.split(y)
    rows, sizes = [starts], problem.sizes(y)
    while len(rows) * len(starts) < count:
        moves = integrate(problem.program, rows[-1], period / count, sizes).moves
        rows.append(rows[-1] + np.pad(moves, ((0, 0), (0, 1))))
    return np.stack(rows, axis=1).reshape(count, -1)[:, :-1]


_SHARP = (
    "The orbit has so sharp a turn, as near a collision, that its points between the corrected "
    "ones are off by more than {:.0e} of its size. Integrate from its z for those."
)
