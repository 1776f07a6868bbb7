"""The branches that leave a bifurcation."""

import itertools

import numpy as np

from pbnf_jax.families.curve import Curve, Point

_OFFSET = 3e-4
_SEEDS = 24


def departures(curve: Curve, x: np.ndarray, heading: np.ndarray) -> list[Point]:
    """The first point of each half-branch that leaves x across the branch with this heading.

    They are sought by Newton's method from a fan of directions in the Jacobian's null space,
    which needs no assumption on its dimension or on the symmetry.
    """
    space = _null_space(curve.evaluate(x)[2])
    along = space @ heading / np.linalg.norm(space @ heading)
    across = np.linalg.svd(along[None])[2][1:] @ space
    fan = np.random.default_rng(0).normal(size=(_SEEDS * (len(across) - 1) + 1, len(across)))
    fan = np.vstack([fan, -fan]) / np.tile(np.linalg.norm(fan, axis=1), 2)[:, None]

    found: list[np.ndarray] = []
    for side, slope in itertools.product(fan @ across, (0, 1, -1)):
        end = curve.correct(x + _OFFSET * (side + slope * along @ space), side, _OFFSET)
        if end is None or np.linalg.norm(end - x) > 100 * _OFFSET:
            continue
        # The old branch bends too, and may meet the plane; but it leaves the null space to do so.
        direction = (end - x) / np.linalg.norm(across @ (end - x))
        tangent = np.linalg.svd(curve.evaluate(end)[2])[2][-1]
        straight = np.linalg.norm(direction - tangent * (tangent @ direction)) < 0.3
        if straight and all(np.linalg.norm(direction - other[0]) > 0.1 for other in found):
            found.append(np.array([direction, end]))
    found.sort(key=lambda pair: tuple(-np.round(pair[0], 2)[::-1]))
    return [curve.point(end, direction, None) for direction, end in found]


def _null_space(jacobian: np.ndarray) -> np.ndarray:
    """Rows that span the directions in x along which the equations hold, at an event."""
    _, values, rows = np.linalg.svd(jacobian)
    return rows[np.append(values, 0) < 1e-7 * max(values[0], 1)]
