"""Points and tori from actions and angles, and the actions of a torus of a wanted size."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pbnf_jax.checks.inputs import as_points, as_real
from pbnf_jax.checks.memory import require_memory
from pbnf_jax.checks.status import PbnfError, array_module, known
from pbnf_jax.equilibrium.modes import CENTER

if TYPE_CHECKING:
    from pbnf_jax.normalization.form import NormalForm


def normal_point(kinds: Any, actions: Any, angles: Any) -> Any:
    """w with q = √(2I) cos θ and p = −√(2I) sin θ. The last axes run over the modes."""
    d = kinds.shape[-1]
    actions = as_points(actions, d, "actions")
    angles = as_real(np.zeros(d), "angles") if angles is None else as_points(angles, d, "angles")
    xp = array_module(kinds, actions, angles)
    try:
        actions, angles = xp.broadcast_arrays(xp.asarray(actions), xp.asarray(angles))
    except ValueError as error:
        raise PbnfError(
            f"actions and angles must have leading axes that broadcast: {error}"
        ) from error
    is_center = (xp.asarray(kinds) == CENTER).reshape(-1, d).all(axis=0)
    valid = (actions == 0) | ((actions > 0) & xp.broadcast_to(is_center, actions.shape))
    if xp is np and not valid.all():
        raise PbnfError(
            "An action must be zero or, for a centre, positive. Check the order of modes."
        )
    # A mode at rest must not pass the root's infinite slope on to the others.
    radii = xp.sqrt(2 * xp.where(actions > 0, actions, 1)) * xp.where(valid, actions > 0, np.nan)
    return xp.concatenate([radii * xp.cos(angles), -radii * xp.sin(angles)], axis=-1)


def torus(form: "NormalForm", actions: Any, count: int, check: bool = True) -> Any:
    """The work of `NormalForm.torus`."""
    d = len(form.kinds)
    values = known(as_points(actions, d, "actions"), "torus")
    if values.ndim > 1:
        raise PbnfError(f"torus takes one action for each mode, not shape {values.shape}.")
    moving = np.flatnonzero(values)
    require_memory(64 * d * count ** len(moving), f"A torus of {len(moving)} angles")
    if check:
        _warn_unless_invariant(form, moving)
    angles = np.zeros((*[count] * len(moving), d))
    angles[..., moving] = np.moveaxis(np.indices(angles.shape[:-1]), 0, -1) * 2 * np.pi / count
    return form.from_actions(actions, angles)


def actions_for(
    form: "NormalForm", amplitudes: Mapping[int, float], modes: Sequence[int] | None
) -> np.ndarray:
    """The work of `NormalForm.actions_for`."""
    from scipy.optimize import root

    d, matrix = len(form.kinds), np.asarray(form.matrix)
    valid = isinstance(amplitudes, Mapping) and amplitudes and set(amplitudes) <= set(range(2 * d))
    if (
        not valid
        or not (wanted := np.asarray(as_real(list(amplitudes.values()), "amplitudes"))).min() > 0
    ):
        raise PbnfError(
            f"amplitudes must map indices of z, from 0 to {2 * d - 1}, to positive numbers, as in "
            f"{{0: 0.01}}. It is {amplitudes!r}."
        )
    components = list(amplitudes)
    reach = np.hypot(matrix[:, :d], matrix[:, d:]) * (np.array(form.kinds) == "center")
    chosen = _modes_for(reach, components, modes)
    _warn_unless_invariant(form, chosen)

    def actions(logs: np.ndarray) -> np.ndarray:
        return np.exp(2 * logs) / 2 @ np.eye(d)[chosen]

    def misses(logs: np.ndarray) -> np.ndarray:
        points = np.asarray(
            torus(form, actions(np.clip(logs, start - 9, start + 3)), 2 * form.order, False)
        )
        return np.log([_half_range(points[..., k]) for k in components] / wanted)

    radii = np.linalg.lstsq(reach[components][:, chosen] / wanted[:, None], 1 + 0 * wanted)[0]
    if (radii > 0).all():
        start = np.log(radii)
        shift = root(lambda shift: misses(start + shift - 1), 1 + 0 * start, tol=1e-13).x - 1
        if np.abs(misses(start + shift)).max() < 1e-9 and np.abs(shift).max() < 1:
            return actions(start + shift)
    raise PbnfError(
        f"No torus of the modes {tuple(chosen.tolist())} has these amplitudes within the form's "
        "range. Ask for smaller ones, or name other modes."
    )


def _modes_for(reach: np.ndarray, components: list[int], modes: Sequence[int] | None) -> np.ndarray:
    """By default, the centres that move these components most, for a given action."""
    from scipy.optimize import linear_sum_assignment

    shares = reach[components] / (reach[components].max(axis=1, keepdims=True) + 1e-300)
    chosen = linear_sum_assignment(shares, maximize=True)[1] if modes is None else np.asarray(modes)
    fits = chosen.shape == (len(components),) and set(chosen.tolist()) <= set(range(reach.shape[1]))
    if not fits or np.linalg.matrix_rank(shares[:, chosen], 1e-9) < len(components):
        raise PbnfError(
            f"The components {components} need one centre each that moves them independently. Name "
            "fewer components, or give modes=, counted from zero."
        )
    return chosen


def _half_range(values: np.ndarray) -> float:
    """Half the distance between the extremes of a trigonometric polynomial, given on a grid."""
    waves = np.fft.fftn(values).ravel()[1:] / values.size
    numbers = np.meshgrid(*[np.fft.fftfreq(n, 1 / n) for n in values.shape], indexing="ij")
    vectors, ends = np.reshape(numbers, (values.ndim, -1)).T[1:], []
    for place in values.argmax(), values.argmin():
        angles = np.array(np.unravel_index(place, values.shape)) * 2 * np.pi / len(values)
        reached = []
        for _ in range(12):
            terms = waves * np.exp(1j * vectors @ angles)
            reached.append(terms.sum().real)
            curvature, slope = vectors.T * terms.real @ vectors, terms.imag @ vectors
            angles -= np.linalg.lstsq(curvature, slope, 1e-12)[0].clip(-0.3, 0.3)
        ends.append(reached)
    return (max(ends[0]) - min(ends[1])) / 2


def _warn_unless_invariant(form: "NormalForm", moving: np.ndarray) -> None:
    for term in form.resonant_terms():
        if np.delete(term.powers, moving).sum() < 2:
            warnings.warn(
                f"The resonance {term.vector} exchanges these actions, so orbits leave the torus. "
                "Use a form that does not keep it, or periodic_orbits.",
                RuntimeWarning,
                stacklevel=4,
            )
            return
