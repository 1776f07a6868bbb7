"""A spectrum as a spectroscopist's table, and as columns."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pbnf_jax.checks.digits import aligned

if TYPE_CHECKING:
    from pbnf_jax.molecules.vibrations import Vibrations

_DISTORTION = "Delta_J", "Delta_JK", "Delta_K", "delta_J", "delta_K"


def columns(result: "Vibrations") -> dict[str, np.ndarray]:
    """A row for each mode."""
    table: dict[str, Any] = {"mode": np.arange(1, len(result.harmonic) + 1)}
    table |= {"harmonic": result.harmonic, "fundamental": result.fundamentals}
    table |= {f"x{k}": column for k, column in enumerate(np.asarray(result.anharmonic), 1)}
    if len(result._bends):
        table |= {f"g{k + 1}": np.asarray(result.g)[k] for k in result._bends}
        table["l_doubling"] = result.l_doubling
    table |= dict(zip(("alpha_A", "alpha_B", "alpha_C"), np.asarray(result.alpha).T, strict=True))
    return {name: np.asarray(column) for name, column in table.items()}


def as_text(result: "Vibrations", title: str) -> str:
    order, linear = result.form.order, bool(np.isinf(np.asarray(result.rotational_constants)[0]))
    lines = [f"{title} ({f'VPT{order - 2}' if order > 2 else 'harmonic'}), in cm^-1", ""]
    lines += [aligned(_modes(result, linear)), "", f"Zero-point energy: {result.zero_point:.3f}"]
    constants = dict(zip("ABC", np.asarray(result.rotational_constants), strict=True))
    quartic = dict(zip(_DISTORTION, np.asarray(result.distortion), strict=True))
    if linear:
        constants, quartic = {"B": constants["B"]}, {"D": quartic["Delta_J"]}
    lines += ["Rotational constants: " + ", ".join(f"{k} = {v:.6f}" for k, v in constants.items())]
    lines += ["Centrifugal distortion: " + ", ".join(f"{k} = {v:.4e}" for k, v in quartic.items())]
    if order > 2:
        lines += [
            "",
            "Anharmonic constants x",
            _triangle(result.anharmonic, range(len(result.harmonic))),
        ]
        if len(result._bends):
            lines += ["", "Constants g", _triangle(result.g, result._bends)]
        lines += [
            "",
            "Resonances, left out of x and diagonalised:" + " none" * (not result.resonances),
        ]
        lines += [_resonance(vector, np.asarray(result.harmonic)) for vector in result.resonances]
    return "\n".join(lines)


def as_latex(result: "Vibrations") -> str:
    """The table of the modes, as a ``tabular`` environment."""
    cells = _modes(result, bool(np.isinf(np.asarray(result.rotational_constants)[0])))
    names = {"harmonic": r"$\omega$", "fundamental": r"$\nu$", "q": "$q$"}
    names |= {f"alpha_{axis}": rf"$\alpha^{axis}$" for axis in "ABC"}
    head, *rows = zip(*cells, strict=True)
    lines = [" & ".join(names.get(name, name) for name in head) + r" \\ \hline"]
    lines += [" & ".join(f"${cell}$" for cell in row) + r" \\" for row in rows]
    return "\n".join([rf"\begin{{tabular}}{{{'r' * len(head)}}}", *lines, r"\end{tabular}"])


def _modes(result: "Vibrations", linear: bool) -> list[list[str]]:
    table = columns(result)
    shown = [["mode", *map(str, table["mode"])]]
    shown += [["harmonic", *(f"{w:.3f}" if w > 0 else f"{-w:.3f}i" for w in table["harmonic"])]]
    if result.form.order > 2:
        shown += [["fundamental", *_fixed(table["fundamental"], 3)]]
        shown += [
            [f"alpha_{a}", *_fixed(table[f"alpha_{a}"], 6)] for a in ("B" if linear else "ABC")
        ]
        if len(result._bends):
            is_bend = np.isin(table["mode"] - 1, result._bends)
            shown += [["q", *_fixed(np.where(is_bend, table["l_doubling"], np.nan), 6)]]
    return shown


def _fixed(values: Iterable[float], places: int) -> list[str]:
    return ["-" if np.isnan(value) else f"{value:z.{places}f}" for value in values]


def _triangle(matrix: Any, modes: Any, width: int = 8) -> str:
    """The lower triangle, in bands of columns."""
    matrix, names, bands = np.asarray(matrix)[np.ix_(modes, modes)], [str(k + 1) for k in modes], []
    for first in range(0, len(names), width):
        band = range(first, min(first + width, len(names)))
        cells = [[names[k], *[""] * (k - first), *_fixed(matrix[k:, k], 4)] for k in band]
        bands.append(aligned([["", *names[first:]], *cells]))
    return "\n".join(bands)


def _resonance(vector: Sequence[int], harmonic: np.ndarray) -> str:
    sides = (
        " + ".join(
            f"{m * sign} w{k}".removeprefix("1 ") for k, m in enumerate(vector, 1) if m * sign > 0
        )
        for sign in (1, -1)
    )
    return f"  {' ~ '.join(sides)}, with a gap of {vector @ harmonic:.3f}: {tuple(vector)}"
