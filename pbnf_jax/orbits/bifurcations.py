"""The special points of a family of orbits, from its stability indices (λ + 1/λ)/2."""

from typing import Any

import numpy as np

from pbnf_jax.families.arcs import interpolate, ratios
from pbnf_jax.families.events import Event, Locator, locate, root, turning_point, turns
from pbnf_jax.orbits.shooting import STABLE, OrbitPoint, Shooting, indices

KINDS = "fold", "branch-point", "period-doubling"
_NEAR = 0.2  # an index this near to ±1 is also looked at within a step...
_ROUGH = 1e-4  # ... on an interpolated orbit, and so only this well


class OrbitWatch:
    """The tests of one step, as `Watch` has them for equilibria."""

    def is_eventful(self, a: OrbitPoint, b: OrbitPoint) -> bool:
        """Whether a step is too long to show its events one by one."""
        before, after = (np.sort(np.arcsinh(indices(p.multipliers).real)) for p in (a, b))
        far = np.abs(after - before).max(initial=0) > 0.5
        return far or len(_tests(a, b)) > 1 or _crosses_and_returns(a, b)

    def events(self, a: OrbitPoint, b: OrbitPoint, index: int) -> list[Event] | None:
        # Through an equilibrium the family would come back, half a period later.
        before, after = (np.diff(a.curve.problem.split(x)[0], axis=0) for x in (a.x, b.x))
        if (before * after)[:, :-1].sum() < 0:
            return None
        found: dict[float, Event] = {}
        for kind, locator in _tests(a, b):
            if located := locate(a.curve, a, b, locator, found):
                y, error = located[1] * a.curve.sizes, located[2] * a.curve.sizes[-1]
                found[located[0]] = Event(kind, float(y[-1]), y, float(error), index)
        return [found[distance] for distance in sorted(found)]


def _tests(a: Any, b: Any) -> list[tuple[str, Locator]]:
    """At a fold an index passes 1 too, but the bordered Jacobian stays regular."""
    tests: list[tuple[str, Locator]] = []
    if turning := turns(a, b):
        tests.append(("fold" if (ratios(a, b).real > 0).all() else "branch-point", turning_point))
    for kind, level in ("branch-point", 1), ("period-doubling", -1):
        before, after = (_beyond(p.multipliers, level) for p in (a, b))
        for k in np.flatnonzero(
            (before * after < 0) & (np.minimum(abs(before), abs(after)) > STABLE / 100)
        ):
            # A quadruple off the real axis crosses nothing.
            real = all(np.abs(_ranked(p.multipliers)[k].imag) < STABLE for p in (a, b))
            if real and not (turning and level == 1):
                tests.append((kind, _crossing(a.curve, level, int(k))))
    return tests


def _crosses_and_returns(a: OrbitPoint, b: OrbitPoint) -> bool:
    """Whether an index near ±1 passes it within the step, by a parabola through three values."""
    before, after = (_ranked(point.multipliers).real for point in (a, b))
    levels = np.where(before < 0, -1, 1)
    near = (np.minimum(abs(before - levels), abs(after - levels)) < _NEAR) & (
        (before - levels) * (after - levels) > 0
    )
    if not near.any():
        return False
    middle = _ranked(a.curve.multipliers(interpolate(a, b, 0.5))).real
    t = np.linspace(0, 1, 17)[:, None]
    parabola = before + t * (after - before) + 2 * t * (1 - t) * (2 * middle - before - after)
    return bool((np.sign(before - levels) * (parabola - levels) < -_ROUGH)[:, near].any())


def _ranked(multipliers: np.ndarray) -> np.ndarray:
    """One index for each pair, in rising order."""
    return np.sort_complex(indices(multipliers))[::2]


def _beyond(multipliers: np.ndarray, level: int) -> np.ndarray:
    return _ranked(multipliers).real - level


def _crossing(curve: Shooting, level: int, k: int) -> Locator:
    return lambda path, low, high: root(
        lambda s: _beyond(curve.multipliers(path(s)), level)[k], low, high
    )
