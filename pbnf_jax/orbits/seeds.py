"""The periodic orbits of a normal form, in its own coordinates.

Centres whose frequencies the kept resonances tie into whole ratios k form a group. There K is
invariant under the circle that N = Σ k_j I_j generates, and its orbits near the equilibrium are
the circles on which ∇K = ν ∇N. A centre on its own is a group too, and gives its Lyapunov orbit.
"""

import fractions
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pbnf_jax.equilibrium.modes import CENTER
from pbnf_jax.normalization.report import Report
from pbnf_jax.normalization.terms import terms, unfold
from pbnf_jax.normalization.transform import Transform

_STARTS = 60  # for a group of two; each further centre has four times as many
_MOST_STARTS = 4000
_ALIKE = 1e-5
_FAMILY = 18  # seeds that are spread over a continuous family


class Seed(NamedTuple):
    """The orbit x_j(t) = x_j exp(2πi windings_j t / period), where x = (q − i p)/√2.

    Attributes:
        x: NaN if the form has no such orbit within its range.
        modes: the centres that move.
        group: the same for seeds that are not isolated in the form, and otherwise None.
    """

    x: np.ndarray
    windings: np.ndarray
    period: float
    modes: tuple[int, ...]
    group: tuple[int, ...] | None = None

    def points(self, count: int) -> np.ndarray:
        """w at equal times."""
        x = self.x * np.exp(2j * np.pi * np.outer(np.arange(count) / count, self.windings))
        return np.sqrt(2) * np.hstack([x.real, -x.imag])


class Restricted:
    """K less the equilibrium's energy, on some centres, as a function of their x and conj x."""

    def __init__(self, transform: Transform, modes: np.ndarray) -> None:
        d, self.rates = len(transform.frequencies), np.asarray(transform.frequencies)[modes]
        table, columns = terms(d, transform.order), np.concatenate([modes, modes + d])
        inside = table.weigh(np.isin(np.arange(2 * d), columns).astype(int)) == table.degrees
        rows = np.flatnonzero(inside & np.asarray(transform.kept) & (table.degrees > 2))
        folded, self._scale = np.asarray(transform.folded), float(transform.scales[modes[0]])
        higher = unfold(folded[rows], folded[table.mirror(np.asarray(transform.kind_codes), rows)])
        self._values = np.concatenate([self.rates * self._scale**2, higher])
        self._powers = np.vstack(
            [np.tile(np.eye(len(modes), dtype=int), 2), table.powers(rows)[:, columns]]
        )

    @property
    def vectors(self) -> np.ndarray:
        return np.subtract(*np.split(self._powers, 2, axis=1))

    def by_degree(self, x: np.ndarray) -> np.ndarray:
        """Axes (point, degree from 2 up)."""
        degrees = self._powers.sum(axis=1)
        parts = np.equal.outer(degrees, np.arange(2, degrees.max() + 1))
        return (self._terms(x, self._powers) * self._values).real @ parts

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """∂K/∂(conj x), which is −i ẋ. The axes are (point, centre)."""
        size = x.shape[1]
        columns = []
        for j, unit in enumerate(np.eye(2 * size, dtype=int)[size:], size):
            rows = self._powers[:, j] > 0
            factors = (self._values * self._powers[:, j])[rows]
            columns.append(self._terms(x, self._powers[rows] - unit) @ factors)
        return np.column_stack(columns) / self._scale

    def _terms(self, x: np.ndarray, powers: np.ndarray) -> np.ndarray:
        both = np.hstack([x, x.conj()]) / self._scale
        table = both[..., None] ** np.arange(self._powers.max() + 1)
        return math.prod(table[:, j, column] for j, column in enumerate(powers.T))  # type: ignore[return-value]


def seeds(transform: Transform, excess: float) -> Iterator[Seed]:
    """The orbits with this energy above the equilibrium's."""
    d = len(transform.frequencies)
    centers = np.flatnonzero(np.asarray(transform.kind_codes) == CENTER)
    for places, ratios in _groups(Restricted(transform, centers)):
        modes = centers[places]
        form = Restricted(transform, modes)
        definite = np.ptp(np.sign(ratios)) == 0
        if definite and form.rates[0] * excess < 0:
            continue
        spread, found = np.eye(d, dtype=int)[modes], list(_circles(form, ratios, excess))
        if not definite:
            # Energies of opposite signs also cancel far out, where the form means nothing.
            slowest = np.abs(form.rates).min()
            reach = max(3 * np.sqrt(abs(excess) / slowest), Report(transform).radius(slowest) / 4)
            found = [each for each in found if np.linalg.norm(each[0]) < reach]
        for x, rate, isolated in found:
            moving = np.abs(x) > _ALIKE * np.abs(x).max()
            common = math.gcd(*ratios[moving].tolist())
            windings, period = moving * ratios // common @ spread, 2 * np.pi / (rate * common)
            group = None if isolated else tuple(modes.tolist())
            yield Seed(moving * x @ spread, windings, period, tuple(modes[moving].tolist()), group)
        if definite and not found:
            yield Seed(np.full(d, np.nan + 0j), ratios @ spread, np.nan, tuple(modes.tolist()))


def _groups(form: Restricted) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each group's places among the centres, and its whole ratios, signed as the frequencies."""
    vectors = form.vectors.astype(float)
    values, axes = np.linalg.eigh(vectors.T @ vectors)
    free = axes[:, values < 1e-9 * max(values.max(), 1)]
    # Two centres are tied if their rows of the free frequencies are parallel.
    overlaps, left = free @ free.T, np.ones(len(free), bool)
    own = np.diagonal(overlaps)
    parallel = np.abs(overlaps**2 - np.outer(own, own)) < 1e-12
    tied = (parallel & (np.minimum.outer(own, own) > 1e-9)) | np.eye(len(own), dtype=bool)
    while left.any():
        first, *others = places = np.flatnonzero(tied[left.argmax()] & left)
        shares = list(map(fractions.Fraction, [1, *(overlaps[first, others] / own[first])]))
        shares = [share.limit_denominator(1000) for share in shares]
        whole = math.lcm(*(share.denominator for share in shares)) * int(np.sign(form.rates[first]))
        left[places] = False
        yield places, np.array([int(share * whole) for share in shares])


def _circles(
    form: Restricted, ratios: np.ndarray, excess: float
) -> Iterator[tuple[np.ndarray, float, bool]]:
    """A point of each circle, by Newton's method, with its rate ν and whether it is isolated."""
    size, rate = len(ratios), float(np.mean(form.rates / ratios))
    unit = np.sqrt(abs(excess / rate))
    count = min(_STARTS * 4 ** (size - 2), _MOST_STARTS) if size > 1 else 0
    rng = np.random.default_rng(0)
    x = np.vstack([np.eye(size), rng.normal(size=(count, size, 2)) @ [1, 1j]])
    x /= np.sqrt(np.abs(x) ** 2 @ np.abs(ratios))[:, None]
    if np.ptp(np.sign(ratios)):  # Energies of opposite signs can cancel at any size.
        x[size:] *= 10 ** rng.uniform(0, 1.5, (count, 1))

    def misses(u: np.ndarray) -> np.ndarray:
        """Columns that vanish on an orbit, and last its rate over the linear one."""
        x = u[:, :size] + 1j * u[:, size:]
        slopes, turning = form.slopes(unit * x) / (unit * rate), ratios * x
        along = (turning.conj() * slopes).sum(axis=1).real / (np.abs(turning) ** 2).sum(axis=1)
        across = slopes - along[:, None] * turning
        level = (form.by_degree(unit * x).sum(axis=1) - excess) / abs(excess)
        return np.column_stack([across.real, across.imag, level, along])

    u, steps = np.hstack([x.real, x.imag]), 1e-5 * np.eye(2 * size)
    with np.errstate(all="ignore"):
        for _ in range(60):
            slopes = np.stack([misses(u + step) - misses(u - step) for step in steps], -1) / 2e-5
            # Along its own circle a point is free, so that direction takes the rate's row.
            slopes[:, -1] = np.hstack([-ratios * u[:, size:], ratios * u[:, :size]])
            slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
            inverse = np.linalg.pinv(slopes, 1e-9)[..., :-1]
            change = -np.einsum("kij,kj->ki", inverse, np.nan_to_num(misses(u)[:, :-1]))
            lengths = np.linalg.norm(change, axis=1) / np.linalg.norm(u, axis=1)
            u = u + change * np.minimum(1, 0.3 / (lengths + 1e-300))[:, None]
            if not (lengths > 1e-9).any():
                break
        x, final = u[:, :size] + 1j * u[:, size:], misses(u)
        parts = np.abs(form.by_degree(unit * x))
        within = parts[:, 1:].sum(axis=1) <= 0.5 * unit**2 * np.abs(x) ** 2 @ np.abs(form.rates)
        good = (lengths < 1e-6) & (np.abs(final[:, :-1]).max(axis=1) < 1e-9) & within
        good &= np.abs(final[:, -1] - 1) < 0.7
    isolated = np.linalg.svd(slopes, compute_uv=False)[:, -1] > 1e-8

    # Each next one is the farthest from those before, so that a family is sampled evenly.
    rows, rates = np.flatnonzero(good), list[float]()
    gaps = np.full(len(rows), np.inf)
    while len(rows) and gaps.max() > 10 * _ALIKE:
        k = rows[gaps.argmax()]
        gaps = np.minimum(gaps, _gaps(x[rows], x[k], ratios))
        if isolated[k] or (np.abs(np.subtract(rates, final[k, -1])) < 1e-9).sum() < _FAMILY:
            rates += [final[k, -1]] * int(not isolated[k])
            yield unit * x[k], rate * final[k, -1], bool(isolated[k])


def _gaps(points: np.ndarray, other: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """How far each point is from the circle through another, relative to its size."""
    j = np.abs(other).argmax()
    angles = np.angle(points[:, j, None] / other[j]) + 2 * np.pi * np.arange(abs(ratios[j]))
    turned = other * np.exp(1j * angles[..., None] * ratios / ratios[j])
    return np.abs(turned - points[:, None]).max(axis=2).min(axis=1) / abs(other[j])
