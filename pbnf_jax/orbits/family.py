"""A family of periodic orbits, by the continuation that follows equilibria."""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import numpy as np

from pbnf_jax import archive
from pbnf_jax.checks.inputs import as_real
from pbnf_jax.checks.status import PbnfError, Status
from pbnf_jax.compilation.waiting import announced, counter
from pbnf_jax.families import arclength
from pbnf_jax.families.arclength import Course, follow
from pbnf_jax.families.arcs import interpolate
from pbnf_jax.families.events import Event, event_arrays, listing, read_events
from pbnf_jax.families.switching import departures
from pbnf_jax.orbits.bifurcations import KINDS, OrbitWatch
from pbnf_jax.orbits.find import record
from pbnf_jax.orbits.orbit import PeriodicOrbit, Source, path
from pbnf_jax.orbits.shooting import OrbitPoint, Problem, Shooting, is_stable

REASONS = arclength.REASONS | {
    "chart-ended": "no step succeeds: the orbits run into a collision, or to the edge of the chart",
    "collision": "the orbits run into a collision, or into another singularity of h",
    "equilibrium": "the orbits shrink to an equilibrium",
    "long-period": "the period grows without bound, as towards a separatrix",
}
_COLUMNS = "parameters", "z", "energy", "period", "action", "multipliers"
_SAMPLES = 128
# A family ends where its steps in time, its size, or its progress in twenty steps while the period
# grows, fall to these shares.
_SHARPEST, _SMALLEST, _STALLED = 1e-6, 3e-3, 1e-5


class _Job(NamedTuple):
    """What a family needs to compute more. A file does not hold it."""

    source: Source
    argument: int | None
    course: Course
    progress: bool

    def orbit(self, y: np.ndarray) -> PeriodicOrbit:
        args = tuple(y[-1] if k == self.argument else x for k, x in enumerate(self.source.args))
        return PeriodicOrbit._of(self.source._replace(y=y, args=args))

    def run(self, first: OrbitPoint) -> "OrbitFamily":
        problem, orbits = self.source.problem, [self.orbit(first.y)]
        size, ends = problem.sizes(first.y)[0], []

        def arrived(point: Any) -> str | None:
            orbits.append(self.orbit(point.y))
            ends.append(point)
            bar.update()
            bar.set_postfix_str(f"at {point.y[-1]:.8g}", refresh=False)
            if problem.arcs(point.y).finest.min() < _SHARPEST:
                return "collision"
            if problem.sizes(point.y)[0] < _SMALLEST * size:
                return "equilibrium"
            periods, values = np.array([end.y[-3::2] for end in ends[-20:]]).T
            stalled = len(ends) >= 20 and np.ptp(values) < _STALLED * np.ptp(self.course[:2])
            return "long-period" if stalled and periods[-1] > 1.03 * periods[0] else None

        with announced(None), counter(None, "orbit", self.progress) as bar:
            points, found, reason = follow(first, self.course, OrbitWatch(), arrived)
        if reason in ("collision", "chart-ended", "long-period"):
            message = f"The family ends at {points[-1].y[-1]:.10g}, because {REASONS[reason]}."
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        events = tuple(dataclasses.replace(e, z=e.z[: len(problem.shape)]) for e in found)
        columns: Any = [np.array([getattr(each, name) for each in orbits]) for name in _COLUMNS[1:]]
        parameters = np.array([point.y[-1] for point in points])
        live = _Live(
            self, points, ends, orbits, dict(zip(events, (e.z for e in found), strict=True))
        )
        return OrbitFamily(parameters, *columns, events, reason, live)  # type: ignore[call-arg]


class _Live(NamedTuple):
    """Step k of the continuation led from ``points[k]`` to ``ends[k]``, on one curve."""

    job: _Job
    points: list[Any]
    ends: list[Any]
    orbits: list[PeriodicOrbit]
    unknowns: dict[Event, np.ndarray]


def continue_orbit(
    source: Source, stop: Any, argument: int | None, bounds: Any, max_steps: int, progress: bool
) -> "OrbitFamily":
    """The work of `PeriodicOrbit.continuation`."""
    args, y, shape = source.args, source.y.copy(), source.problem.shape
    energy = float(source.problem.split(y)[2])
    if argument is not None and (argument not in range(len(args)) or np.ndim(args[argument])):
        raise PbnfError(
            f"argument must be the index of one number among the {len(args)} args, not "
            f"{argument!r}. To vary another quantity, wrap h so that it takes it as one."
        )
    y[-1] = energy if argument is None else float(as_real(args[argument], "The argument"))
    program = record(source.h, len(shape), args, argument)
    problem = Problem(program, shape, None if argument is None else energy)
    course = Course.checked(y[-1], stop, bounds, max_steps)
    curve = Shooting.through(problem, y, course.span(y[-1]))
    first: Any = course.setting_out(curve, curve.anchor)
    if first is None:
        raise PbnfError(
            "No single family passes through this orbit. Start beside the bifurcation, or reduce "
            "the continuous symmetry first.",
            Status.ZERO_EIGENVALUE,
        )
    job = _Job(source._replace(problem=problem, y=y), argument, course, progress)
    return job.run(first)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OrbitFamily:
    """A curve of periodic orbits, from `PeriodicOrbit.continuation`. ``family[i]`` is one of them.

    Attributes:
        parameters: the energy, or the argument that was varied, at each orbit.
        z, energy, period, action, multipliers: as in `PeriodicOrbit`, along the first axis.
        events: each "fold", "branch-point" and "period-doubling", in the order passed.
        reason: why it stopped: as for a `Branch`, or "collision", "equilibrium" or "long-period".

    Examples:
        >>> import jax.numpy as jnp
        >>> import pbnf_jax as pb
        >>> def pendulum(z):
        ...     return z[1] ** 2 / 2 - jnp.cos(z[0])
        >>> (swing,) = pb.periodic_orbits(pb.normal_form(pendulum, [0, 0], 6), pendulum, -0.9)
        >>> print(swing.continuation(0, progress=False).period[-1].round(9))
        7.416298709
    """

    parameters: np.ndarray
    z: np.ndarray
    energy: np.ndarray
    period: np.ndarray
    action: np.ndarray
    multipliers: np.ndarray
    events: tuple[Event, ...]
    reason: str
    _live: _Live | None = None

    @property
    def stability(self) -> np.ndarray:
        """At each orbit, "stable" or "unstable"."""
        return np.where(is_stable(self.multipliers), "stable", "unstable")

    @functools.cached_property
    def paths(self) -> np.ndarray:
        """Each orbit at 128 equal times, with axes (orbit, time, component)."""
        sources = (orbit._known("paths") for orbit in self._alive("paths").orbits)
        return np.array([path(each.problem, each.y, _SAMPLES) for each in sources])

    def __len__(self) -> int:
        return len(self.parameters)

    def __getitem__(self, index: Any) -> Any:
        return self._alive("An orbit").orbits[index]

    def at(self, parameter: float) -> list[PeriodicOrbit]:
        """Every orbit of the family at this parameter."""
        from scipy.optimize import brentq

        live, found = self._alive("at"), []
        for index, (a, b) in enumerate(zip(live.points, live.ends, strict=False)):

            def miss(share: float, a: Any = a, b: Any = b) -> float:
                return interpolate(a, b, share)[-1] - parameter / a.curve.sizes[-1]

            # A step with a fold in it can pass the parameter twice.
            shares = np.linspace(0, 1, 65)
            misses = np.array([a.x[-1], *map(miss, shares[1:-1]), b.x[-1]])
            misses[[0, -1]] -= parameter / a.curve.sizes[-1]
            found += [live.orbits[0]] * bool(index == 0 and misses[0] == 0)
            found += [live.orbits[index + 1]] * bool(misses[-1] == 0)
            for k in np.flatnonzero(misses[:-1] * misses[1:] < 0):
                x = interpolate(a, b, brentq(miss, shares[k], shares[k + 1]))
                x = a.curve.settle(np.append(x[:-1], parameter / a.curve.sizes[-1]))
                if x is None:
                    raise PbnfError(_TOO_NEAR.format(parameter), Status.NOT_CONVERGED)
                found.append(live.job.orbit(x * a.curve.sizes))
        return found

    def switch(self, event: Event) -> tuple["OrbitFamily", ...]:
        """Continue each family that leaves a branch point or a period doubling, within bounds."""
        live = self._alive("switch")
        if event not in self.events or event.kind == "fold":
            raise PbnfError("Pass a branch point or a period doubling from this family's events.")
        problem, before, y = live.job.source.problem, live.points[event.index], live.unknowns[event]
        heading = before.tangent * before.curve.sizes
        if doubled := event.kind == "period-doubling":
            y, heading = _twice_round(problem, y), _twice_round(problem, heading)
        curve = Shooting.through(problem, y, live.job.course.span(y[-1]))
        firsts: list[Any] = departures(curve, curve.anchor, heading / curve.sizes)
        # The two halves of a doubled family are one, half a period apart.
        return tuple(map(live.job.run, firsts[: 1 if doubled else None]))

    def save(self, path: archive.FilePath) -> None:
        """Write the family, with its ``paths``, to an ``.npz`` file, which `load` reads."""
        arrays = {name: getattr(self, name) for name in (*_COLUMNS, "paths", "reason")}
        archive.write(path, "orbit-family", arrays | event_arrays(self.events, self.z.shape[1]))

    def _alive(self, what: str) -> _Live:
        if self._live is None:
            raise PbnfError(
                f"{what} needs the Hamiltonian, which a file does not hold. Use the family's "
                "paths, or run the continuation again."
            )
        return self._live

    def __repr__(self) -> str:
        return listing(f"Family of {len(self)} orbits", REASONS[self.reason], self.events)


def _twice_round(problem: Problem, y: np.ndarray) -> np.ndarray:
    points = y[:-3].reshape(-1, len(problem.shape))
    return np.append(
        np.tile(points if len(points) < 32 else points[::2], (2, 1)), y[-3:] * [2, 1, 1]
    )


def read_family(contents: archive.Contents) -> OrbitFamily:
    """The inverse of `OrbitFamily.save`."""
    count, n = (*contents["z"].shape, 0, 0)[:2]
    shapes = dict.fromkeys(("parameters", "energy", "period", "action"), (count,))
    rows = {"z": (count, n), "multipliers": (count, n), "paths": (count, _SAMPLES, n), "reason": ()}
    contents.require_shapes(shapes | rows)
    numbers = dict.fromkeys((*_COLUMNS, "paths"), "f") | {"multipliers": "c"}
    contents.require_types(numbers | {"reason": "U"})
    finite = all(np.isfinite(contents[name]).all() for name in numbers)
    if not (
        count and finite and str(contents["reason"]) in REASONS and (contents["period"] > 0).all()
    ):
        raise contents.damaged("it holds a value that no family has")
    rest: Any = *(contents[name] for name in _COLUMNS), read_events(contents, KINDS, count, n)
    family = OrbitFamily(*rest, reason=str(contents["reason"]))  # type: ignore[misc]
    vars(family)["paths"] = contents["paths"]
    return family


_TOO_NEAR = "The parameter {} is too near to a bifurcation for the orbit to be found. Move it."
