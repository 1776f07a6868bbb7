"""A normal form as plain text and as LaTeX."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pbnf_jax.checks.digits import SHOWN_DIGITS, number_text, right_digits
from pbnf_jax.normalization.accuracy import SURE
from pbnf_jax.normalization.ordering import action_terms
from pbnf_jax.normalization.report import Report, ResonantTerm
from pbnf_jax.normalization.result import Result
from pbnf_jax.normalization.transform import Transform
from pbnf_jax.polynomial.monomials import degrees_up_to


class Term(NamedTuple):
    """The product coefficient · ħ^hbar_power · Π name_k^(doubled[k]/2) · wave.

    The wave is absent without a phase. It is cos(vector·θ + phase) if there is a vector, and
    otherwise the term is complex, with the factor e^(i phase), and stands for its real part.
    """

    coefficient: float
    error: float
    hbar_power: int
    factors: dict[str, np.ndarray]
    vector: tuple[int, ...] = ()
    phase: float | None = None


def resonant_rows(transform: Transform) -> Iterator[tuple[ResonantTerm, int, float]]:
    """Each resonant term of a known transform, with its power of ħ and its error."""
    report = Report(transform)
    for part in range(len(transform.parts)):
        for term in report.resonant_terms(part):
            yield term, 2 * part, report.amplitude_error(term, part)


def list_terms(form: Result) -> Iterator[Term]:
    """The energy, the terms in the actions that are not zero, and the resonant terms."""
    for row, hbar, value, error in zip(*action_terms(form._transform), strict=True):
        if value or row.sum() + hbar < 2:
            yield Term(float(value), float(error), int(hbar), {"I": 2 * row})
    hyperbolic = np.array(form.kinds) != "center"
    for (vector, degrees, amplitude, phase), hbar, error in resonant_rows(form._transform):
        if np.array(vector)[hyperbolic].any() or (
            "focus-focus" in np.array(form.kinds)[np.array(degrees) > 0]
        ):
            factors = {"x": np.add(degrees, vector), "y": np.subtract(degrees, vector)}
            yield Term(amplitude, error, hbar, factors, (), phase)
        else:
            yield Term(amplitude, error, hbar, {"I": np.array(degrees)}, vector, phase)


class _Style(NamedTuple):
    variable: str
    power: str
    root: str
    angle: str
    cosine: str
    real_part: str
    exponent: str
    hbar: str


_TEXT = _Style("{}{}", "^{}", "^({}/2)", "theta{}", "cos({})", "Re(exp({} i) {})", "{}e{}", "hbar")
_LATEX = _Style(
    "{}_{{{}}}",
    "^{{{}}}",
    "^{{{}/2}}",
    r"\theta_{{{}}}",
    r"\cos({})",
    r"\operatorname{{Re}}(e^{{{} i}} {})",
    r"{} \times 10^{{{}}}",
    r"\hbar",
)


def as_text(form: Result, title: str) -> str:
    """One line for each term."""
    body = "\n  ".join(_lines(form, _TEXT, SHOWN_DIGITS))
    lines = [f"{title} ({', '.join(form.kinds)})", f"K = {body}"]
    if quantum := form._transform.quantum:
        lines[0] += f", hbar = {quantum.hbar:.12g}"
    lines += _lost(form)
    if vectors := dict.fromkeys(term.vector for term, *_ in resonant_rows(form._transform)):
        lines.append("Resonances: " + ", ".join(map(str, vectors)))
    return "\n".join(lines)


def _lost(form: Result) -> list[str]:
    """A line for each degree in which a term that is left out might be large."""
    accuracy, degrees = form._transform.accuracy, degrees_up_to(len(form.kinds), form.order // 2)
    errors = np.asarray(accuracy.coefficients)
    return [
        f"Degree {k} in the actions is lost in rounding, to about {errors[degrees == k].max():.0e}."
        for k in np.flatnonzero(np.asarray(accuracy.digits) < np.log10(3 * SURE))
        if k
    ]


def as_latex(form: Result, digits: int) -> str:
    """An ``aligned`` environment, with the right digits of each number up to ``digits``."""
    rows = [""]
    for line in _lines(form, _LATEX, digits):
        if rows[-1] and len(rows[-1] + line) > 95:
            rows.append("")
        rows[-1] += " " + line
    rows += [rf" \text{{{line}}}" for line in _lost(form)]
    return "\\begin{aligned}\nK ={} &" + " \\\\\n&".join(rows) + "\n\\end{aligned}"


def product_name(doubled: np.ndarray, name: str = "I", latex: bool = False, hbar: int = 0) -> str:
    """The product of name_k^(doubled[k]/2), and of a power of ħ."""
    style = _LATEX if latex else _TEXT
    factors = [
        style.variable.format(name, k)
        + ("" if n == 2 else style.root.format(n) if n % 2 else style.power.format(n // 2))
        for k, n in enumerate(doubled, 1)
        if n
    ]
    return " ".join(factors + [style.hbar + style.power.format(hbar)] * bool(hbar))


def _lines(form: Result, style: _Style, digits: int) -> Iterator[str]:
    def number(value: float, error: float = 0.0) -> str:
        mantissa, _, exponent = number_text(value, error, digits).partition("e")
        return style.exponent.format(mantissa, int(exponent)) if exponent else mantissa

    def signed(value: float, error: float = 0.0) -> str:
        text = number(abs(value), error)
        return f"{'-' if value < 0 and text != '0' else '+'} {text}"

    for index, (coefficient, error, hbar, factors, vector, phase) in enumerate(list_terms(form)):
        if index and not right_digits(coefficient, error):
            continue
        latex = style is _LATEX
        if latex and phase is None and form._transform.quantum:
            factors = {r"\hat{I}": factors["I"]}
        names = [product_name(doubled, name, latex) for name, doubled in factors.items()]
        product = " ".join(filter(None, [*names, product_name(np.zeros(0), "", latex, hbar)]))
        if phase is not None:
            angles = (f" {signed(m)} {style.angle.format(k)}" for k, m in enumerate(vector, 1) if m)
            angle = "".join(angles).replace(" 1 ", " ").removeprefix(" + ")
            slack = max(error / coefficient, 10.0 ** -(digits + 1)) if coefficient else 0
            if vector:
                product += " " + style.cosine.format(f"{angle} {signed(phase, slack)}")
            else:
                product = style.real_part.format(number(phase, slack), product)
        yield f"{signed(coefficient, error)} {product}" if index else number(coefficient, error)
