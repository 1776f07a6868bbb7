"""A normal form as plain text."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pbnf_jax.normalization.form import NormalForm

_DIGITS = 12


def describe(form: "NormalForm", title: str) -> str:
    """One line for each term."""
    polynomial = form.polynomial
    values = np.asarray(polynomial.coefficients)
    lines = [f"{title} ({', '.join(form.kinds)})", f"K = {values[0]:.{_DIGITS}g}"]
    for powers, value in zip(polynomial.exponents[1:], values[1:], strict=True):
        if value:
            lines.append(f"  {_signed(value)} {_product('I', 2 * powers)}")
    resonant = form.resonant_terms()
    for vector, powers, amplitude, phase in resonant:
        if set(form.kinds) == {"center"}:
            angle = "".join(f" {_signed(m)} theta{k}" for k, m in enumerate(vector, 1) if m)
            angle = angle.replace(" 1 theta", " theta").removeprefix(" + ")
            term = f"{_product('I', powers)} cos({angle} {_signed(round(phase, _DIGITS))})"
        else:
            x, y = np.add(powers, vector), np.subtract(powers, vector)
            factors = " ".join(filter(None, [_product("x", x), _product("y", y)]))
            term = f"Re(exp({round(phase, _DIGITS):.{_DIGITS}g} i) {factors})"
        lines.append(f"  {_signed(amplitude)} {term}")
    if resonant:
        vectors = dict.fromkeys(term.vector for term in resonant)
        lines.append("Resonances: " + ", ".join(map(str, vectors)))
    return "\n".join(lines)


def _signed(value: float) -> str:
    return f"{'-' if value < 0 else '+'} {abs(value):.{_DIGITS}g}"


def _product(name: str, doubled: Sequence[int] | np.ndarray) -> str:
    """The product of name_k^(doubled[k]/2)."""
    return " ".join(
        f"{name}{k}" + ("" if n == 2 else f"^({n}/2)" if n % 2 else f"^{n // 2}")
        for k, n in enumerate(doubled, 1)
        if n
    )
