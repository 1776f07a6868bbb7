"""The cumulative reaction probability N(E) of a transition state, and its Boltzmann average.

Each level of the centres is a channel, whose energy K(I) depends on the saddle's action I = ħt. It
passes with the probability P(t) = 1/(1 + exp(−2πt)), where K(I) = E. The series is trusted on the
range about t = 0 in which K rises and its error is below its quadratic terms. What lies
outside is bounded instead, and this *doubt* is part of the error.
"""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pbnf_jax.checks.status import AccuracyWarning, PbnfError, array_module, known
from pbnf_jax.equilibrium.modes import CENTER, SADDLE
from pbnf_jax.normalization.transform import Transform
from pbnf_jax.quantum.ladder import MOST_STATES, Ladder, climb
from pbnf_jax.quantum.operator import Operator, truncation

# P is 1 to rounding above this grid, and underflows below it. The trapezoid rule on it is exact
# to rounding for the average.
_STEP, _ZERO = 0.025, 190
_GRID = 2 * np.sinh(_STEP * np.arange(-_ZERO, 80))
_TOLERATED = 0.01  # the doubt, as a share of the result, beyond which there is no result
_CHUNK = 2_000_000  # matrix entries that are held at once


def _passing(t: Any) -> Any:
    """P(t), with its relative accuracy kept in the tail."""
    xp = array_module(t)
    return xp.exp(-xp.logaddexp(0, -2 * np.pi * t))


class _Channels(NamedTuple):
    """Blocks of one size. Matrices have the axes (power of t, block, row, column).

    Attributes:
        matrices: K less the equilibrium's energy. They alone may be traced.
        sizes: those of `Operator.sizes`, along one more axis.
        open_ended: for each block, whether unlisted channels follow on it.
        order: of the form.
    """

    matrices: Any
    sizes: np.ndarray
    open_ended: np.ndarray
    order: int

    def at(self, t: Any) -> tuple[Any, Any, np.ndarray, np.ndarray]:
        """The energies, their slopes, their errors and the size of their quadratic terms.

        All have the axes (block, channel, point) of t, in which one channel may serve for all.
        """
        xp, own = array_module(self.matrices, t), np.arange(self.sizes.shape[-1])
        matrix, slope = _polynomial(self.matrices, t)
        sizes = [_polynomial(x, np.abs(known(t)))[0] for x in self.sizes]
        if len(own) == 1:
            found = [x[..., 0, 0].real for x in (matrix, slope, *sizes)]
        else:
            energies, vectors = xp.linalg.eigh(matrix)
            shares, slopes = np.abs(known(vectors)), (vectors.conj() * (slope @ vectors)).sum(-2)
            found = [energies, slopes.real, *((shares * (x @ shares)).sum(-2) for x in sizes)]
            found = [x.swapaxes(2, 3)[:, own % t.shape[1], own] for x in found]
        return found[0], found[1], truncation(found[2:], self.order), found[2]

    def trusted(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """On the grid: the energies, whether the series is trusted, and their errors."""
        fixed = self._replace(matrices=known(self.matrices))
        energies, slopes, top, quadratic = fixed.at(_GRID[None, None])
        sound = (slopes > 0) & ((top < quadratic) | (self.order < 4))
        sound[..., _ZERO] = slopes[..., _ZERO] > 0
        below = np.logical_and.accumulate(sound[..., _ZERO::-1], axis=-1)[..., :0:-1]
        above = np.logical_and.accumulate(sound[..., _ZERO:], axis=-1)
        return energies, np.concatenate([below, above], axis=-1), top


def _polynomial(coefficients: Any, t: Any) -> tuple[Any, Any]:
    """Matrices and their derivatives in t, with axes (block, channel, point, row, column)."""
    t, (value, *lower) = t[..., None, None], coefficients[::-1, :, None, None]
    slope = 0 * value
    for coefficient in lower:
        value, slope = value * t + coefficient, slope * t + value
    return value, slope


class Barrier:
    """The channels of one form, whose values are known or only differentiated."""

    def __init__(self, transform: Transform, what: str) -> None:
        self._what, self._order, self._energy = what, transform.order, transform.energy
        kinds, rates, quantum = known(
            (transform.kind_codes, transform.frequencies, transform.quantum), what
        )
        if kinds[0] != SADDLE or (kinds[1:] != CENTER).any() or (rates < 0).any():
            raise PbnfError(
                f"{what} needs one saddle, and otherwise only centres of positive frequency. See "
                "the form's kinds and frequencies, and start from a saddle of index one."
            )
        self._bath, d = Operator.of(transform, what).without_saddle(), len(kinds)
        self._known = dataclasses.replace(self._bath, values=known(self._bath.values, what))
        self._width, self._free = rates[0] * quantum.hbar, np.ones(d - 1, bool)
        self._ground = self._thresholds(np.zeros((1, d - 1), int))[0]

    def probability(self, energies: Any) -> tuple[Any, np.ndarray]:
        """N at a flat array of energies, and its error."""
        xp = array_module(energies, self._energy, self._bath.values)
        excess = xp.asarray(energies) - xp.asarray(self._energy)
        fixed = known(excess, self._what)
        ladder = self._ladder(max(fixed.max(), self._ground), self._width / (2 * np.pi))
        total, error, doubt = (np.zeros(len(fixed)) for _ in range(3))
        for channels in self._channels(ladder, len(fixed)):
            table, trusted, _ = channels.trusted()
            first, last = _ends(trusted)
            bottom, summit = (np.take_along_axis(table, end, -1) for end in (first, last))
            under, over = fixed < bottom, fixed > summit
            inside = ~under & ~over & (first < last)

            start, low, high = _bracket(table, first, last, fixed)
            t = start
            for _ in range(5):
                found, slopes, top, _ = channels.at(t)
                step = xp.where(inside, found - excess[None, None], 0) / xp.where(inside, slopes, 1)
                # The bounds are wider than the bracket, so that they never hold a root back.
                t = xp.clip(t - step, 2 * low - high, 2 * high - low)
            total = total + xp.where(inside, _passing(t), over).sum(axis=(0, 1))

            t, slopes = known((t, slopes))
            # Where K levels off a channel closes, which makes it no less sure.
            slack = inside * top / np.maximum(slopes, self._width)
            error += ((_passing(t + slack) - _passing(t - slack)) / 2).sum(axis=(0, 1))
            # Beyond an end, P is taken to approach its limit no slower than at a parabolic barrier.
            opening = _passing(_GRID[first] + (fixed - bottom) / self._width)
            closing = _passing(-_GRID[last] - (fixed - summit) / self._width)
            bounded = np.where(inside, 0, np.where(over, closing, opening))
            most = np.where(inside, _passing(t), np.where(over, 1, opening))
            unlisted = channels.open_ended[:, None, None] | ((first == last) & over)
            doubt += (bounded + unlisted * most).sum(axis=(0, 1))
        return self._unless_doubtful(total, error, doubt, known(energies), "energies")

    def average(self, temperatures: Any) -> tuple[Any, np.ndarray]:
        """β ∫ N(E) exp(−β(E − E₀)) dE, which by parts is Σ ∫ exp(−β(K − E₀)) dP, and its error."""
        xp = array_module(temperatures, self._bath.values)
        fixed = known(temperatures, self._what)
        total, error, doubt = (np.zeros(len(fixed)) for _ in range(3))
        logs = np.log(_STEP * np.hypot(2, _GRID) * np.pi / 2) - 2 * np.log(np.cosh(np.pi * _GRID))
        for channels in self._channels(self._ladder(self._ground, fixed.max()), len(_GRID)):
            table, trusted, top = channels.trusted()
            energies = xp.where(trusted, channels.at(_GRID[None, None])[0], 0)
            first, last = _ends(trusted)
            bottom, summit = (np.take_along_axis(table, end, -1) for end in (first, last))
            sums = []
            for k, beta in enumerate(1 / xp.asarray(temperatures)):
                exponents = xp.where(trusted, logs[None, None] - beta * energies, -np.inf)
                sums.append((weights := xp.exp(xp.minimum(exponents, 600))).sum())
                weights = known(weights)
                error[k] += (weights * np.minimum(top / fixed[k], 1e9)).sum()
                # Past the lower end, the integrand is taken to fall as at a parabolic barrier.
                decay = max(1 - self._width / (2 * np.pi * fixed[k]), 0.1)
                for t, energy, share in (_GRID[first], bottom, decay), (-_GRID[last], summit, 1):
                    exponent = -np.logaddexp(0, -2 * np.pi * t) - energy / fixed[k]
                    doubt[k] += np.exp(np.minimum(exponent, 600)).sum() / share
                doubt[k] += weights[channels.open_ended].sum()
            total = total + xp.stack(sums)
        return self._unless_doubtful(total, error, doubt, fixed, "temperatures")

    def _thresholds(self, states: np.ndarray) -> np.ndarray:
        return self._known.elements(states)[0].real

    def _ladder(self, energy: float, fall: float) -> Ladder:
        """The channels up to where their share, which falls by e for each ``fall``, is nothing."""
        for decades in (32, 20, 12, 8):
            if ladder := climb(self._thresholds, self._free, energy + decades * fall):
                return ladder
        raise PbnfError(
            f"{self._what} would sum over more than {MOST_STATES} channels. Go lower, or use the "
            "classical flux of transition_state."
        )

    def _channels(self, ladder: Ladder, points: int) -> Iterator[_Channels]:
        open_ended = set(map(tuple, ladder.states[ladder.beyond | ladder.edge].tolist()))
        sizes = self._known.sizes(self._order)
        for group in self._bath.blocks(ladder.states):
            entries = len(group) * group.shape[1] ** 3 * max(points, len(_GRID))
            for blocks in np.array_split(group, min(1 + entries // _CHUNK, len(group))):
                ends = [not open_ended.isdisjoint(map(tuple, each)) for each in blocks.tolist()]
                parts = self._bath.matrices(blocks), sizes.matrices(blocks), np.array(ends)
                yield _Channels(*parts, self._order)

    def _unless_doubtful(
        self, total: Any, error: np.ndarray, doubt: np.ndarray, inputs: np.ndarray, name: str
    ) -> tuple[Any, np.ndarray]:
        failed = ~(doubt <= _TOLERATED * known(total) + 1e-300)
        if failed.any():
            warnings.warn(
                f"The truncated series has no sensible root at {failed.sum()} of {len(failed)} "
                f"{name}, from {inputs[failed].min():.12g} to {inputs[failed].max():.12g}, so the "
                "result there is NaN. That happens in deep tunnelling, and once channels count in "
                "which the series has turned over. Stay nearer the barrier, or change the order.",
                AccuracyWarning,
                stacklevel=5,
            )
        blank = np.where(failed, np.nan, 1)
        return total * blank, (error + doubt) * blank


def _ends(trusted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's first and last trusted point on the grid. With none, both are t = 0."""
    below, above = (part.sum(-1, keepdims=True) for part in np.split(trusted, [_ZERO], -1))
    return _ZERO - below, _ZERO + np.maximum(above - 1, 0)


def _bracket(
    table: np.ndarray, first: np.ndarray, last: np.ndarray, energies: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An interpolated root for each channel and energy, and the grid's points either side."""
    low, high = (np.broadcast_to(end, (*end.shape[:2], len(energies))) for end in (first, last))
    for _ in range(len(_GRID).bit_length()):
        middle = (low + high) // 2
        below = (np.take_along_axis(table, middle, -1) <= energies) | (middle == low)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    left, right = (np.take_along_axis(table, end, -1) for end in (low, high))
    share = np.clip((energies - left) / np.where(right > left, right - left, np.inf), 0, 1)
    return _GRID[low] + share * (_GRID[high] - _GRID[low]), _GRID[low], _GRID[high]
