"""A branch of equilibria, and its continuation."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pbnf_jax import archive
from pbnf_jax.checks.inputs import as_order, as_phase_point
from pbnf_jax.checks.status import PbnfError, Status, is_concrete, raise_on_failure
from pbnf_jax.compilation.waiting import announced
from pbnf_jax.equilibrium.find import search
from pbnf_jax.equilibrium.implicit import newton
from pbnf_jax.equilibrium.modes import CENTER, KIND_NAMES
from pbnf_jax.families.arclength import REASONS, TRACED, Course, follow
from pbnf_jax.families.columns import require_branch
from pbnf_jax.families.curve import Point
from pbnf_jax.families.equilibria import Equilibria, EquilibriumPoint
from pbnf_jax.families.events import Event, event_arrays, listing, read_events
from pbnf_jax.families.family import Family, Parameters
from pbnf_jax.families.sweep import normalize_points
from pbnf_jax.families.switching import departures
from pbnf_jax.families.watch import KINDS, Watch
from pbnf_jax.normalization.form import NormalForm


class _Job(NamedTuple):
    """What a branch needs to compute more. A file does not hold it."""

    family: Family
    course: Course
    watch: Watch

    @announced("a continuation")
    def run(self, first: Point) -> "Branch":
        points, events, reason = follow(first, self.course, self.watch)
        y, energy, kinds, frequencies, eigenvalues, regular = (
            np.array([getattr(point, name) for point in points])
            for name in ("y", "energy", "kinds", "frequencies", "eigenvalues", "regular")
        )
        regular = regular[:, None]
        # A focus-focus mode stands for both α ± iβ. It keeps the sign that it had as a centre.
        for before, now in itertools.pairwise(eigenvalues):
            flipped = (now.real != 0) & (before.imag * now.imag < 0)
            now[flipped] = now[flipped].conj()
        if reason == "left-interval":  # the last point may be a rounding short of its end
            y[-1, -1] = min(self.course.bounds, key=lambda bound: abs(bound - y[-1, -1]))
        return Branch(
            parameters=y[:, -1],
            z=y[:, :-1],
            energy=energy,
            frequencies=np.where(regular, frequencies, np.nan),
            eigenvalues=np.where(regular, eigenvalues, np.nan),
            kinds=np.where(regular, np.array(KIND_NAMES)[kinds], "unknown"),
            events=tuple(events),
            reason=reason,
            _live=(self, points),
        )


def continuation(
    h: Callable[..., Any],
    z: Any,
    start: float,
    stop: float,
    args: Sequence[Any] = (),
    *,
    bounds: tuple[float, float] | None = None,
    resonance_order: int = 4,
    max_steps: int = 2000,
) -> "Branch":
    """Follow an equilibrium by pseudo-arclength continuation, round folds and through bifurcations.

    Args:
        h: the Hamiltonian ``h(z, parameter, *args)``.
        z: the equilibrium at ``start``, or a guess for it.
        start: the first parameter.
        stop: the parameter to head for.
        args: further arguments of ``h``.
        bounds: the interval that the parameter may not leave; by default, from start to stop.
        resonance_order: resonances m with Σ|m_k| up to this are events.
        max_steps: a limit for a branch that runs away.

    Examples:
        >>> import pbnf_jax as pb
        >>> def h(z, force):
        ...     return z[1] ** 2 / 2 + z[0] ** 3 / 3 - force * z[0]
        >>> branch = pb.continuation(h, [1, 0], 1, -1)
        >>> [(event.kind, abs(event.parameter) < 1e-12) for event in branch.events]
        [('fold', True)]
        >>> branch.at(0.25).round(12).tolist()
        [[0.5, 0.0], [-0.5, 0.0]]
    """
    z = as_phase_point(z)
    family = Parameters.from_user([0.0], 1).record(h, z, args)
    if not is_concrete(family, z):
        raise PbnfError(TRACED)
    course = Course.checked(start, stop, bounds, max_steps)
    start = course.start

    found = search(family.at(np.array([start])), z)
    raise_on_failure(found.status, lambda code: f"At the start: {code.message}")
    y = np.append(found.z, start)
    curve = Equilibria.through(family, y, course.span(start))
    if (first := course.setting_out(curve, y / curve.sizes)) is None:
        raise PbnfError(
            "No single branch passes through the start, where the Hessian has a zero eigenvalue. "
            "Start beside the bifurcation, or reduce the continuous symmetry first.",
            Status.ZERO_EIGENVALUE,
        )
    return _Job(family, course, Watch(z.size // 2, as_order(resonance_order, 0))).run(first)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """A curve of equilibria, from `continuation`. Arrays run along it on their first axis.

    Modes start in the standard order and are then followed continuously through crossings.

    Attributes:
        parameters: the parameter at each point.
        z: the equilibria.
        energy: their energies.
        frequencies: each mode's rate, as in a normal form.
        eigenvalues: each mode's complex λ. The other half of the spectrum is their negatives.
        kinds: each mode's kind, as a string.
        events: the special points, in the order in which they were passed.
        reason: why it stopped: "left-interval", "closed", "chart-ended" or "max-steps".
    """

    parameters: np.ndarray
    z: np.ndarray
    energy: np.ndarray
    frequencies: np.ndarray
    eigenvalues: np.ndarray
    kinds: np.ndarray
    events: tuple[Event, ...]
    reason: str
    _live: tuple[_Job, list[EquilibriumPoint]] | None = None

    @property
    def stability(self) -> np.ndarray:
        """At each point: "definite" (so stable), "elliptic", "unstable" or "degenerate"."""
        elliptic = (self.kinds == KIND_NAMES[CENTER]).all(axis=1)
        definite = elliptic & (np.ptp(np.sign(self.frequencies), axis=1) == 0)
        cases = [(self.kinds == "unknown").any(axis=1), definite, elliptic]
        return np.select(cases, ["degenerate", "definite", "elliptic"], "unstable")

    def at(self, parameter: float) -> np.ndarray:
        """Every equilibrium of the branch at this parameter, with axes (equilibrium, component)."""
        family, nodes = self._job("at").family, []
        # Events are added, or a parameter just short of a turning point would be missed.
        for index, point in enumerate(zip(self.parameters, self.z, strict=True)):
            nodes.append((*point, False))
            for event in (event for event in self.events if event.index == index):
                sides = np.sign(self.parameters[index : index + 2] - event.parameter)
                nodes.append((event.parameter, event.z, sides[0] == sides[1]))
        found = []
        for k, (value, z, turn) in enumerate(nodes):
            after, next_z, next_turn = nodes[min(k + 1, len(nodes) - 1)]
            if value == parameter and not (self.reason == "closed" and k == len(nodes) - 1):
                found.append(z)
            elif min(value, after) < parameter < max(value, after):
                t = (parameter - value) / (after - value)
                t = np.sqrt(t) if turn else 1 - np.sqrt(1 - t) if next_turn else t
                solved = newton(family.at(np.array([parameter], float)), z + t * (next_z - z))
                raise_on_failure(solved.status)
                found.append(np.asarray(solved.z))
        return np.reshape(found, (-1, self.z.shape[1]))

    def normal_forms(self, order: int, resonances: Sequence[Sequence[int]] = ()) -> NormalForm:
        """The form at each point, as a batch with modes labelled as in `sweep`."""
        family = self._job("normal_forms").family
        assert self._live is not None
        references = np.array([point.matrix for point in self._live[1]])
        return normalize_points(family, self.parameters, self.z, references, order, resonances)

    def switch(self, event: Event) -> tuple["Branch", ...]:
        """Continue each half-branch that leaves a "zero-eigenvalue" event, within the bounds."""
        job = self._job("switch")
        if event not in self.events or event.kind != "zero-eigenvalue":
            raise PbnfError(
                'Branches cross only at a "zero-eigenvalue" event. Pass one from this branch.'
            )
        assert self._live is not None
        before = self._live[1][event.index]
        x = np.append(event.z, event.parameter) / before.curve.sizes
        return tuple(map(job.run, departures(before.curve, x, before.tangent)))

    def save(self, path: archive.FilePath) -> None:
        """Write the branch to an ``.npz`` file, which `load` reads."""
        arrays = {name: getattr(self, name) for name in (*_COLUMNS, "reason")}
        archive.write(path, "branch", arrays | event_arrays(self.events, self.z.shape[1]))

    def _job(self, what: str) -> _Job:
        if self._live is None:
            raise PbnfError(
                f"{what} needs the Hamiltonian, which a file does not hold. Run continuation "
                "again, or pass the branch's z to find_equilibrium or normal_form."
            )
        return self._live[0]

    def __repr__(self) -> str:
        return listing(f"Branch of {len(self.z)} points", REASONS[self.reason], self.events)


_COLUMNS = "parameters", "z", "energy", "frequencies", "eigenvalues", "kinds"


def read_branch(contents: archive.Contents) -> Branch:
    """The inverse of `Branch.save`."""
    require_branch(contents)
    events = read_events(contents, KINDS, *contents["z"].shape)
    columns: Any = [contents[name] for name in _COLUMNS]
    return Branch(*columns, events=events, reason=str(contents["reason"]))  # type: ignore[misc]
