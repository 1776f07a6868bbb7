"""Events: how one is located within a step of a continuation, listed and saved."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.polynomial import polynomial

from pbnf_jax.archive import Contents
from pbnf_jax.families.arcs import interpolate
from pbnf_jax.families.curve import Curve, Point

# The curve is sampled around an event and interpolated, because Newton's method loses half of
# its digits at a bifurcation itself.
_NODES = np.array([-1, -0.6, -0.2, 0.2, 0.6, 1])
_STENCIL = 2e-3
_LOCATED = 1e-7  # an error below this share of its stencil needs no finer one
_SAME = 1e-7  # events this close along the curve are one

Path = Callable[[float], np.ndarray]
# From a path, and the distances along it that the step spans, to an event's distance.
Locator = Callable[[Path, float, float], float | None]


@dataclasses.dataclass(frozen=True, eq=False)
class Event:
    """A special point of a branch, or of a family of orbits.

    Attributes:
        kind: "fold", "zero-eigenvalue", "hamiltonian-hopf" or "resonance"; and among orbits,
            "fold", "branch-point" or "period-doubling".
        parameter: where it occurs.
        z: the equilibrium there, or a point of the orbit.
        error: an estimate of the error in ``parameter``.
        index: the event lies between the branch's points ``index`` and ``index + 1``.
        vector: for a resonance, the m with m·ω = 0, in the mode order that `normal_form` uses.
    """

    kind: str
    parameter: float
    z: np.ndarray = dataclasses.field(repr=False)
    error: float
    index: int = dataclasses.field(repr=False)
    vector: tuple[int, ...] | None = None


def turns(a: Point, b: Point) -> bool:
    return bool(a.tangent[-1] * b.tangent[-1] < 0)


def is_among(distance: float, others: Iterable[float]) -> bool:
    return any(abs(distance - other) < _SAME for other in others)


def locate(
    curve: Curve, a: Point, b: Point, locator: Locator, known: Iterable[float]
) -> tuple[float, np.ndarray, float] | None:
    """The event's distance along the chord, its x, and the error of its parameter, if it is new."""
    length = float(np.linalg.norm(b.x - a.x))
    chord = (b.x - a.x) / length

    def rough(s: float) -> np.ndarray:
        return interpolate(a, b, s / length)

    center = locator(rough, 0, length)
    if center is None or is_among(center, known):
        return None
    best = center, rough(center), length
    # The curve may have features that are finer than the first stencil.
    for width in min(_STENCIL, 4 * length) / 4.0 ** np.arange(4):
        samples = [curve.correct(rough(best[0] + width * node), chord, width) for node in _NODES]
        if (refined := _refine(samples, best[0], width, locator)) is None:
            continue
        if refined[2] > best[2] and best[2] < length:
            break
        best = refined
        if best[2] < _LOCATED * width:
            break
    return best


def _refine(
    samples: list[np.ndarray | None], center: float, width: float, locator: Locator
) -> tuple[float, np.ndarray, float] | None:
    """The event on a polynomial through the samples. One of lower degree shows its error."""

    def on_fit(chosen: slice) -> tuple[float, np.ndarray] | None:
        fit = polynomial.polyfit(_NODES[chosen], np.array(samples[chosen]), len(_NODES[chosen]) - 1)

        def path(s: float) -> np.ndarray:
            return np.asarray(polynomial.polyval((s - center) / width, fit))

        s = locator(path, center - width, center + width)
        return None if s is None else (s, path(s))

    if any(sample is None for sample in samples):
        return None
    fine, coarse = on_fit(slice(None)), on_fit(slice(1, -1))
    if not (fine and coarse):
        return None
    return *fine, abs(fine[1][-1] - coarse[1][-1]) + 1e-12 * (1 + abs(fine[1][-1]))


def root(function: Callable[[float], float], low: float, high: float) -> float | None:
    from scipy.optimize import brentq

    function = functools.cache(function)
    if not function(low) * function(high) <= 0:
        return None
    return brentq(function, low, high, xtol=1e-10 * (high - low))


def turning_point(path: Path, low: float, high: float) -> float | None:
    # A path is a polynomial, so a complex step differentiates it exactly.
    return root(lambda s: path(s + 1e-30j)[-1].imag * 1e30, low, high)  # type: ignore[arg-type]


def listing(title: str, reason: str, events: Sequence[Event]) -> str:
    lines = [f"{title}. It stopped because {reason}."]
    for event in events:
        name = event.kind + (f" {event.vector}" if event.vector else "")
        lines.append(f"  {event.parameter:<16.10g} {name}")
    return "\n".join(lines)


def event_arrays(events: Sequence[Event], n: int) -> dict[str, np.ndarray]:
    """The events of a curve in n variables, for a file."""
    arrays = {"event_z": np.reshape([event.z for event in events], (-1, n))}
    for name, kind in (("kind", str), ("parameter", float), ("error", float), ("index", int)):
        arrays[f"event_{name}"] = np.array([getattr(event, name) for event in events], kind)
    vectors = [event.vector or [0] * (n // 2) for event in events]
    return arrays | {"event_vector": np.array(vectors, int).reshape(-1, n // 2)}


def read_events(contents: Contents, kinds: Sequence[str], points: int, n: int) -> tuple[Event, ...]:
    """The inverse of `event_arrays`. Events that no continuation could have given are refused."""
    count = contents["event_kind"].size
    layout = {"kind": ("U",), "parameter": ("f",), "z": ("f", n), "error": ("f",), "index": ("i",)}
    for name, (dtype, *row) in (layout | {"vector": ("i", n // 2)}).items():
        contents.require_shapes({f"event_{name}": (count, *row)})
        contents.require_types({f"event_{name}": str(dtype)})
    columns = kind, at, z, error, index, vector = [
        contents[f"event_{k}"] for k in (*layout, "vector")
    ]
    contents.require_values(
        event_kind=np.isin(kind, kinds),
        event_parameter=np.isfinite(at),
        event_z=np.isfinite(z),
        event_error=error >= 0,
        event_index=(np.diff(index, prepend=0) >= 0) & (index < points - 1),
        event_vector=vector.any(axis=1) == (kind == "resonance"),
    )
    return tuple(
        Event(str(kind), float(at), z, float(error), int(i), tuple(m.tolist()) if m.any() else None)
        for kind, at, z, error, i, m in zip(*columns, strict=True)
    )
