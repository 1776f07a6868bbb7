"""Plots, with matplotlib. Each takes ``ax=``, or makes new axes, and returns them.

The colours are Okabe and Ito's, and lines differ in style as well, for colour-blind readers.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pbnf_jax.analysis.validity import Validity
from pbnf_jax.checks.extras import import_extra
from pbnf_jax.checks.status import PbnfError
from pbnf_jax.families.branch import Branch
from pbnf_jax.normalization.display import product_name
from pbnf_jax.normalization.form import NormalForm
from pbnf_jax.orbits.family import OrbitFamily
from pbnf_jax.polynomial.monomials import exponents
from pbnf_jax.quantum.form import QuantumNormalForm
from pbnf_jax.reconstruction.trajectory import Trajectory

__all__ = ["branch", "coefficients", "errors", "family", "frequencies", "orbit"]

_COLORS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_STABILITY = {
    "definite": {"color": "#0072B2", "linestyle": "-", "label": "stable (definite energy)"},
    "elliptic": {"color": "#009E73", "linestyle": "-.", "label": "linearly stable"},
    "stable": {"color": "#009E73", "linestyle": "-.", "label": "linearly stable"},
    "unstable": {"color": "#D55E00", "linestyle": "--", "label": "unstable"},
}
_MARKERS = {"fold": "o", "zero-eigenvalue": "s", "hamiltonian-hopf": "D", "resonance": "|"}
_MARKERS |= {"branch-point": "s", "period-doubling": "^"}


def branch(branch: Branch | OrbitFamily, component: int | None = None, ax: Any = None) -> Any:
    """A branch's energy, or one component of z, with its stability and its events.

    For a family of orbits, the period takes the energy's place.

    Examples:
        >>> import pbnf_jax as pb
        >>> def h(z, force):
        ...     return z[1] ** 2 / 2 + z[0] ** 3 / 3 - force * z[0]
        >>> fold = pb.continuation(h, [1, 0], 1, -1)
        >>> pb.plot.branch(fold, component=0).get_ylabel()
        'z[0]'
    """
    ax, x, stability = _axes(ax), branch.parameters, branch.stability
    quantity = "period" if isinstance(branch, OrbitFamily) else "energy"
    y = getattr(branch, quantity) if component is None else branch.z[:, component]
    # A segment has the stability of its first point.
    for name, style in _STABILITY.items():
        drawn = stability == name
        drawn[1:] |= stability[:-1] == name
        if drawn.any():
            ax.plot(x, np.where(drawn, y, np.nan), **style)
    for kind, marker in _MARKERS.items():
        if events := [event for event in branch.events if event.kind == kind]:
            heights = []
            for event in events:
                ends = slice(event.index, event.index + 2)
                rising = np.argsort(x[ends])
                between = np.interp(event.parameter, x[ends][rising], y[ends][rising])
                heights.append(between if component is None else event.z[component])
            places = [event.parameter for event in events]
            ax.plot(places, heights, marker, color="black", markerfacecolor="white", label=kind)
    return _finish(ax, "parameter", quantity if component is None else f"z[{component}]")


def frequencies(branch: Branch, ax: Any = None) -> Any:
    """Each mode's signed frequency along a branch, and dotted, any rate of growth."""
    ax = _axes(ax)
    for k, (values, style) in enumerate(zip(branch.eigenvalues.T, _styles(), strict=False), 1):
        ax.plot(branch.parameters, values.imag, label=f"mode {k}", **style)
        if (values.real > 0).any():
            growth = np.where(values.real > 0, values.real, np.nan)
            ax.plot(branch.parameters, growth, ":", color="black", label="growth rate")
    return _finish(ax, "parameter", "frequency")


def coefficients(
    forms: NormalForm | QuantumNormalForm,
    powers: Sequence[Sequence[int]] | None = None,
    ax: Any = None,
) -> Any:
    """Coefficients over a sweep in one parameter: by default, those of second degree."""
    if forms.parameters is None or forms.parameters.ndim != 1 or forms.status.ndim != 1:
        raise PbnfError("This plots a sweep over one number. For others, plot from to_table.")
    ax, x, d = _axes(ax), np.asarray(forms.parameters), forms.frequencies.shape[-1]
    rows: Any = exponents(d, min(2, forms.order // 2)) if powers is None else powers
    for row, style in zip(rows, _styles(), strict=False):
        label = f"${product_name(2 * np.array(row), latex=True) or 1}$"
        ax.plot(np.sort(x), np.asarray(forms.coefficient(row))[np.argsort(x)], label=label, **style)
    return _finish(ax, "parameter", "coefficient")


def errors(validity: Validity, ax: Any = None) -> Any:
    """The relative error against the radius, for each order, above the level of rounding."""
    ax = _axes(ax)
    shown = (validity.errors > validity.rounding) & (validity.errors < 1)
    colors = import_extra("matplotlib", "plot").colormaps["viridis"](
        np.linspace(0, 0.9, len(shown))
    )
    for order, row, mask, color, style in zip(
        validity.orders, validity.errors, shown, colors, _styles(), strict=False
    ):
        values = np.where(mask, row, np.nan)
        ax.loglog(validity.radii, values, label=f"order {order}", **style | {"color": color})
    return _finish(ax, "radius $|w|$", "relative error of the energy")


def orbit(trajectory: Trajectory, ax: Any = None) -> Any:
    """Each body's path in space, from `reconstruct`, with a dot at its start.

    Flat axes show the first two components.
    """
    if trajectory.positions is None or trajectory.positions.ndim != 3:
        raise PbnfError("The trajectory has no positions of bodies. Plot its z or frames.")
    paths = np.asarray(trajectory.positions).transpose(1, 2, 0)
    ax = _axes(ax, projection="3d" if paths.shape[1] == 3 else None)
    paths = paths[:, : 3 if ax.name == "3d" else 2]
    for k, (path, style) in enumerate(zip(paths, _styles(), strict=False), 1):
        ax.plot(*path, label=f"body {k}", linewidth=1, **style)
        ax.plot(*path[:, :1], "o", color=style["color"])
    if ax.name == "3d":
        ax.set_zlabel("z")
    ax.set_aspect("equal", adjustable="datalim")
    return _finish(ax, "x", "y")


def family(
    family: OrbitFamily, components: Sequence[int] | None = None, count: int = 25, ax: Any = None
) -> Any:
    """Up to ``count`` orbits of a family in two or three components of z, coloured by parameter.

    By default they are the first coordinates q, or with one degree of freedom, q and p.
    """
    n, matplotlib = family.z.shape[1], import_extra("matplotlib", "plot")
    components = list(range(np.clip(n // 2, 2, 3)) if components is None else components)
    if len(components) not in (2, 3) or not set(components) <= set(range(n)):
        raise PbnfError(f"components must be two or three indices below {n}, not {components}.")
    ax = _axes(ax, projection="3d" if len(components) == 3 else None)
    norm = matplotlib.colors.Normalize(family.parameters.min(), family.parameters.max())
    colors = matplotlib.cm.ScalarMappable(norm, "viridis")
    # Equal distances between the orbits, since the steps crowd at events.
    paths = family.paths[..., components[: 3 if ax.name == "3d" else 2]]
    steps = np.abs(np.diff(paths, axis=0) / (np.ptp(paths, axis=(0, 1)) + 1e-300)).max(axis=(1, 2))
    way = np.append(0, np.cumsum(steps))
    for k in np.unique(np.abs(way[:, None] - np.linspace(0, way[-1], count)).argmin(axis=0)):
        closed = np.vstack([paths[k], paths[k][:1]])
        ax.plot(*closed.T, color=colors.to_rgba(family.parameters[k]), linewidth=0.8)
    if ax.name == "3d":
        ax.set_zlabel(f"z[{components[2]}]")
    ax.figure.colorbar(colors, ax=ax, label="parameter", shrink=0.7, pad=0.1)
    return _finish(ax, f"z[{components[0]}]", f"z[{components[1]}]")


def _axes(ax: Any, **options: Any) -> Any:
    if ax is None:
        figure = import_extra("matplotlib.pyplot", "plot").figure(layout="constrained")
        ax = figure.add_subplot(**options)
    return ax


def _styles() -> Iterator[dict[str, str]]:
    pairs = zip(itertools.cycle(_COLORS), itertools.cycle(("-", "--", "-.")))
    return ({"color": color, "linestyle": line} for color, line in pairs)


def _finish(ax: Any, x: str, y: str) -> Any:
    """Label the axes, and list each label once however many plots share them."""
    ax.set(xlabel=x, ylabel=y)
    handles, labels = ax.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        columns = min(len(entries), 2 if max(map(len, entries)) > 12 else 4)
        legend = ax.legend(
            entries.values(), entries, fontsize="small", ncols=columns, loc="upper center"
        )
        if ax.name != "3d":
            _make_room(ax, legend.get_window_extent().height / ax.get_window_extent().height)
    return ax


def _make_room(ax: Any, share: float) -> None:
    """Leave this share of the height free above the curves, so that the legend covers none."""
    ax.relim()
    scale, share = ax.yaxis.get_transform(), min(share + 0.02, 0.6)
    low, high = scale.transform(ax.dataLim.intervaly).ravel()
    if np.isfinite([low, high]).all():
        top = scale.inverted().transform([low + (high - low) / (1 - share)])
        ax.update_datalim([(ax.dataLim.x0, top.item())])
        ax.autoscale_view()
