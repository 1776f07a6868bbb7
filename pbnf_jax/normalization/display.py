"""A normal form as plain text and as LaTeX."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pbnf_jax.normalization.report import Report

if TYPE_CHECKING:
    from pbnf_jax.normalization.form import NormalForm

SHOWN_DIGITS = 12
_ROUNDING = 1e-3  # of the cautious noise level that decisions use


class Term(NamedTuple):
    """The product coefficient · Π name_k^(doubled[k]/2) · wave.

    The wave is absent without a phase. It is cos(vector·θ + phase) if there is a vector, and
    otherwise the term is complex, with the factor e^(i phase), and stands for its real part.
    """

    coefficient: float
    factors: dict[str, np.ndarray]
    vector: tuple[int, ...] = ()
    phase: float | None = None


def list_terms(form: "NormalForm", rounded: bool = False) -> Iterator[Term]:
    """The energy, the terms in the actions that are not zero, and the resonant terms.

    If ``rounded``, terms that are no more than rounding error count as zero.
    """
    powers, values = form.polynomial.exponents, np.asarray(form.polynomial.coefficients)
    floor = _ROUNDING * Report(form._transform).action_noise(powers) if rounded else 0
    shown = (powers.sum(axis=1) < 2) | ~(np.abs(values) <= floor)
    for row, value in zip(powers[shown], values[shown].tolist(), strict=True):
        yield Term(value, {"I": 2 * row})
    hyperbolic = np.array(form.kinds) != "center"
    for vector, degrees, amplitude, phase in form.resonant_terms():
        if np.array(vector)[hyperbolic].any() or (
            "focus-focus" in np.array(form.kinds)[np.array(degrees) > 0]
        ):
            factors = {"x": np.add(degrees, vector), "y": np.subtract(degrees, vector)}
            yield Term(amplitude, factors, (), phase)
        else:
            yield Term(amplitude, {"I": np.array(degrees)}, vector, phase)


class _Style(NamedTuple):
    variable: str
    power: str
    root: str
    angle: str
    cosine: str
    real_part: str
    exponent: str


_TEXT = _Style("{}{}", "^{}", "^({}/2)", "theta{}", "cos({})", "Re(exp({} i) {})", "{}e{}")
_LATEX = _Style(
    "{}_{{{}}}",
    "^{{{}}}",
    "^{{{}/2}}",
    r"\theta_{{{}}}",
    r"\cos({})",
    r"\operatorname{{Re}}(e^{{{} i}} {})",
    r"{} \times 10^{{{}}}",
)


def as_text(form: "NormalForm", title: str) -> str:
    """One line for each term."""
    body = "\n  ".join(_lines(form, _TEXT, SHOWN_DIGITS))
    lines = [f"{title} ({', '.join(form.kinds)})", f"K = {body}"]
    if vectors := dict.fromkeys(term.vector for term in form.resonant_terms()):
        lines.append("Resonances: " + ", ".join(map(str, vectors)))
    return "\n".join(lines)


def as_latex(form: "NormalForm", digits: int | None) -> str:
    """An ``aligned`` environment. Without ``digits``, each number reads back exactly."""
    rows = [""]
    for line in _lines(form, _LATEX, digits):
        if rows[-1] and len(rows[-1] + line) > 95:
            rows.append("")
        rows[-1] += " " + line
    return "\\begin{aligned}\nK ={} &" + " \\\\\n&".join(rows) + "\n\\end{aligned}"


def product_name(doubled: np.ndarray, name: str = "I", latex: bool = False) -> str:
    """The product of name_k^(doubled[k]/2)."""
    style = _LATEX if latex else _TEXT
    return " ".join(
        style.variable.format(name, k)
        + ("" if n == 2 else style.root.format(n) if n % 2 else style.power.format(n // 2))
        for k, n in enumerate(doubled, 1)
        if n
    )


def _lines(form: "NormalForm", style: _Style, digits: int | None) -> Iterator[str]:
    def number(value: float) -> str:
        text = repr(value) if digits is None else f"{value:.{digits}g}"
        mantissa, _, exponent = text.partition("e")
        return style.exponent.format(mantissa, int(exponent)) if exponent else text

    def signed(value: float) -> str:
        return f"{'-' if value < 0 else '+'} {number(abs(value))}"

    for index, (coefficient, factors, vector, phase) in enumerate(list_terms(form, bool(digits))):
        names = (product_name(doubled, name, style is _LATEX) for name, doubled in factors.items())
        product = " ".join(filter(None, names))
        if phase is not None:
            phase = phase if digits is None else round(phase, digits)
            angles = (f" {signed(m)} {style.angle.format(k)}" for k, m in enumerate(vector, 1) if m)
            angle = "".join(angles).replace(" 1 ", " ").removeprefix(" + ")
            if vector:
                product += " " + style.cosine.format(f"{angle} {signed(phase)}")
            else:
                product = style.real_part.format(number(phase), product)
        yield f"{signed(coefficient)} {product}" if index else number(coefficient)
