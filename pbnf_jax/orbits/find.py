"""From the orbits that a form predicts to those of the true Hamiltonian."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_args, as_real, require_function
from pbnf_jax.checks.status import (
    PbnfError,
    Status,
    is_concrete,
    known,
    without_derivative,
)
from pbnf_jax.compilation.stage import rehearsal
from pbnf_jax.compilation.waiting import announced
from pbnf_jax.equilibrium.find import trace_hamiltonian
from pbnf_jax.equilibrium.modes import CENTER
from pbnf_jax.normalization.form import NormalForm
from pbnf_jax.normalization.report import Report
from pbnf_jax.normalization.result import known_transform
from pbnf_jax.normalization.transform import Transform, forward_map
from pbnf_jax.orbits.integrate import adaptive, integrate
from pbnf_jax.orbits.orbit import PeriodicOrbit, Source
from pbnf_jax.orbits.seeds import Restricted, Seed, seeds
from pbnf_jax.orbits.shooting import Problem, Shooting
from pbnf_jax.recording.program import Program

_SAME = 1e-6  # of an orbit's size
_STRAYED = 0.5  # of its size, or of its period: a correction this large has found another orbit


def periodic_orbits(
    nf: NormalForm, h: Callable[..., Any], energy: Any, args: Sequence[Any] = ()
) -> list[PeriodicOrbit]:
    """The periodic orbits at an energy that a form predicts, each corrected on h itself.

    They are each centre's Lyapunov orbit, and those that a kept resonance adds. One that cannot be
    corrected is listed too, with a ``status`` and a warning. Gradients reach the energy and
    ``args``, but the call cannot be jitted, since the number of orbits depends on values.

    Args:
        nf: the form of h, from `normal_form`.
        h: the Hamiltonian ``h(z, *args)``.
        energy: the total energy.
        args: further arguments of ``h``.

    Examples:
        >>> import jax.numpy as jnp
        >>> import pbnf_jax as pb
        >>> def pendulum(z):
        ...     return z[1] ** 2 / 2 - jnp.cos(z[0])
        >>> (swing,) = pb.periodic_orbits(pb.normal_form(pendulum, [0, 0], 6), pendulum, 0)
        >>> swing
        <Periodic orbit of modes (0,): energy 0, period 7.416298709, stable>
        >>> print(swing(swing.period / 2)[0].round(9))
        -1.570796327
    """
    nf = without_derivative(nf)
    transform, args = known_transform(nf, NormalForm, "periodic_orbits"), as_args(args)
    if (energy := as_real(energy, "energy")).shape:
        raise PbnfError(f"energy must be one number, but has shape {energy.shape}.")
    require_function(h, 1 + len(args), "h(z, *args)")
    program, level = record(h, nf.z.size, args), float(known(energy, "periodic_orbits"))
    known(program, "periodic_orbits")
    problem = Problem(without_derivative(program), np.linalg.norm(nf.matrix, axis=1))

    with announced("periodic orbits"), rehearsal(_both_stages, transform, problem):
        excess = level - float(nf.energy)
        _require_centers(nf, level, excess)
        _require_own_form(nf, problem)
        if not (predicted := list(seeds(transform, excess))):
            raise PbnfError(_NO_ORBIT.format(level, "above" if excess > 0 else "below", nf.energy))
        found = [_correct(nf, problem, seed, level, h, args) for seed in predicted]
        orbits = _once_each(predicted, found)
    failed = [orbit for orbit in orbits if not orbit.ok]
    if len(failed) == len(orbits):
        raise PbnfError(
            f"No orbit was found at the energy {level}. {failed[0]._source}", failed[0].status
        )
    if failed:
        message = (
            f"{len(failed)} of {len(orbits)} orbits could not be corrected. {failed[0]._source}"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if is_concrete(program, energy):
        return orbits
    return [each._following(program, energy) for each in orbits]


def record(
    h: Callable[..., Any], n: int, args: tuple[Any, ...], varied: int | None = None
) -> Program:
    """h as a function of x = (z, one of its arguments). Without one, the last entry is idle."""

    def of_x(x: Array, *args: Any) -> Any:
        return h(x[:n], *(x[n] if k == varied else each for k, each in enumerate(args)))

    blank: Any = np.zeros(n + 1)
    return trace_hamiltonian(of_x, blank, args)


def _both_stages(transform: Transform, problem: Problem) -> None:
    """The form's map and the integrator can compile side by side."""
    forward_map(transform)
    adaptive(problem.program, np.zeros((0, len(problem.shape) + 1)), 0.0, problem.shape)


def _require_centers(nf: NormalForm, energy: float, excess: float) -> None:
    if "center" not in nf.kinds:
        raise PbnfError("The equilibrium has no centre, so no periodic orbit lies near it.")
    if not np.isfinite(energy) or abs(excess) <= 1e3 * float(nf.error([0] * len(nf.kinds))):
        raise PbnfError(
            f"The energy must be finite, and differ from the equilibrium's, {nf.energy:.15g}, by "
            f"more than rounding. It is {energy}."
        )


def _require_own_form(nf: NormalForm, problem: Problem) -> None:
    """Towards the equilibrium, h − K must fall faster than any term that the form holds."""
    transform, d = nf._transform, len(nf.kinds)
    centers = np.flatnonzero(np.asarray(transform.kind_codes) == CENTER)
    form = Restricted(transform, centers)
    radii = Report(transform).radius(np.abs(form.rates).min()) / 4.0 ** np.arange(1, 9)
    x = np.multiply.outer(radii, np.exp(1j * np.arange(4 * len(centers)) ** 2)).reshape(32, -1)
    w = np.zeros((32, 2 * d))
    w[:, centers], w[:, centers + d] = np.sqrt(2) * x.real, -np.sqrt(2) * x.imag
    starts = np.pad(_points(nf, w), ((0, 0), (0, 1)))
    true = integrate(problem.program, starts, 0.0, problem.shape).energies
    predicted = float(nf.energy) + form.by_degree(x).sum(axis=1)
    misses = np.abs(true - predicted).reshape(len(radii), -1).max(axis=1)
    rounding = 1e3 * float(nf.error([0] * d)) + 1e-9 * radii**2 * np.abs(form.rates).sum()
    # The three smallest radii at which the miss is more than rounding tell its degree.
    last = misses[: 1 + np.flatnonzero(misses > rounding).max(initial=-1)][-3:]
    slow = len(last) == 3 and (last[:-1] < 4 ** (nf.order + 0.3) * last[1:]).all()
    if slow or not np.isfinite(misses[-1]):
        raise PbnfError(
            "The form does not belong to h: near its equilibrium, their energies differ. Pass the "
            "Hamiltonian and the args that it was computed with."
        )


def _points(nf: NormalForm, w: np.ndarray) -> np.ndarray:
    """`from_normal`, always for as many points, so that it is compiled once."""
    return np.asarray(nf.from_normal(np.resize(w, (32, w.shape[1]))))[: len(w)]


def _correct(
    nf: NormalForm, problem: Problem, seed: Seed, energy: float, *user: Any
) -> tuple[PeriodicOrbit, float]:
    """The orbit, and how far it is from its seed."""

    def failure(status: Status, cause: str) -> tuple[PeriodicOrbit, float]:
        return PeriodicOrbit._failed(nf.z.size, seed.modes, status, cause), np.inf

    if np.isnan(seed.period):
        return failure(Status.NOT_CONVERGED, _BEYOND)
    # Each arc is short enough for errors to grow by no more than e³ along it.
    hyperbolic = np.asarray(nf.frequencies)[np.array(nf.kinds) != "center"]
    growth = seed.period * np.abs(hyperbolic).max(initial=0)
    count = next((m for m in (8, 16) if growth < 3 * m and np.abs(seed.windings).max() < m / 2), 32)
    y = np.append(_points(nf, seed.points(count)), [seed.period, 0, energy])
    if not np.isfinite(problem.arcs(y).moves).all():
        return failure(Status.NOT_FINITE, _COLLISION)
    curve = Shooting.through(problem, y)
    x = curve.settle(curve.anchor)
    distance = np.inf if x is None else float(np.abs(x - curve.anchor).max() * np.sqrt(count))
    # A seed that is not isolated may slide along its family.
    if x is None or distance > _STRAYED * (4 if seed.group else 1):
        return failure(Status.NOT_CONVERGED, _LOST)
    return PeriodicOrbit._of(Source(problem, x * curve.sizes, *user), seed.modes), distance


def _once_each(
    predicted: list[Seed], found: list[tuple[PeriodicOrbit, float]]
) -> list[PeriodicOrbit]:
    """Of seeds that led to one orbit, the nearest keeps it."""
    kept: dict[int, PeriodicOrbit] = {}
    for k in sorted(range(len(found)), key=lambda k: found[k][1]):
        orbit, group = found[k][0], predicted[k].group
        if orbit.ok and any(other.ok and _is_same(orbit, other) for other in kept.values()):
            orbit = PeriodicOrbit._failed(orbit.z.size, orbit.modes, Status.NOT_CONVERGED, _MERGED)
        # Seeds that are not isolated only sample their family, so not each is a prediction.
        if orbit.ok or group is None or all(predicted[j].group != group for j in kept):
            kept[k] = orbit
    return [kept[k] for k in sorted(kept, key=lambda k: (len(kept[k].modes), kept[k].modes, k))]


def _is_same(first: PeriodicOrbit, second: PeriodicOrbit) -> bool:
    """Whether they are one orbit, or two of a family that a continuous symmetry makes."""
    numbers = np.array([(each.period, each.action) for each in (first, second)])
    if not np.allclose(numbers[0], numbers[1], rtol=1e-8, atol=0):
        return False
    problem, y, *_ = second._known()
    curve = Shooting.through(problem, y)
    if np.linalg.svd(curve.evaluate(curve.anchor)[2][:, :-1], compute_uv=False)[-1] < 1e-10:
        return True
    times, width = np.linspace(0, numbers[1, 0], 257), numbers[1, 0] / 256
    for _ in range(8):
        offsets = np.subtract(second(times), first.z) / problem.sizes(y)
        gaps = np.abs(offsets).max(axis=1)
        times, width = times[gaps.argmin()] + np.linspace(-1, 1, 33) * width, width / 16
    return bool(gaps.min() < _SAME)


_NO_ORBIT = (
    "The form has no periodic orbit at the energy {}, which is {} the equilibrium's, {:.12g}. A "
    "centre's orbit has more energy if its frequency is positive, and less if it is negative, "
    "unless a resonance removes it. Give the total energy, not the excess."
)
_NEARER = "Take an energy nearer to the equilibrium's, and follow that orbit with its continuation."
_BEYOND = f"The energy is beyond the form's range. {_NEARER}"
_LOST = f"Newton's method found no orbit near the form's prediction. {_NEARER}"
_COLLISION = f"The predicted orbit runs into a collision, or to where h is not finite. {_NEARER}"
_MERGED = (
    "The correction led to another of the orbits, as it does just before a bifurcation that the "
    "form places too early. Raise the form's order."
)
