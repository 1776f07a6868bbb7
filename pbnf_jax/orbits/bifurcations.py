"""The special points of a family of orbits, from its stability indices (λ + 1/λ)/2."""

from typing import Any

import numpy as np

from pbnf_jax.families.arcs import ratios
from pbnf_jax.families.events import Event, Locator, locate, root, turning_point, turns
from pbnf_jax.orbits.shooting import STABLE, OrbitPoint, Shooting, indices

KINDS = "fold", "branch-point", "period-doubling"


class OrbitWatch:
    """The tests of one step, as `Watch` has them for equilibria."""

    def is_eventful(self, a: OrbitPoint, b: OrbitPoint) -> bool:
        """Whether a step is too long to show its events: it has several, or an index moves far."""
        before, after = (np.sort(np.arcsinh(indices(p.multipliers).real)) for p in (a, b))
        return len(_tests(a, b)) > 1 or np.abs(after - before).max(initial=0) > 0.5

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


def _ranked(multipliers: np.ndarray) -> np.ndarray:
    """One index for each pair, in rising order."""
    return np.sort_complex(indices(multipliers))[::2]


def _beyond(multipliers: np.ndarray, level: int) -> np.ndarray:
    return _ranked(multipliers).real - level


def _crossing(curve: Shooting, level: int, k: int) -> Locator:
    return lambda path, low, high: root(
        lambda s: _beyond(curve.multipliers(path(s)), level)[k], low, high
    )
