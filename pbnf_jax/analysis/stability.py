"""What a normal form proves about the Lyapunov stability of its equilibrium."""

import dataclasses

import numpy as np

from pbnf_jax.normalization.accuracy import FEW_DIGITS, SURE
from pbnf_jax.normalization.form import NormalForm
from pbnf_jax.normalization.report import Report, ResonantTerm
from pbnf_jax.normalization.result import known_transform

_ZERO = 1e-9  # a sum this small beside its terms counts as vanishing
_LOST = "lost in rounding. Compute the form in coordinates in which the terms of h do not cancel."


@dataclasses.dataclass(frozen=True)
class Stability:
    """The result of `stability`.

    Attributes:
        verdict: "stable", "unstable" or "undecided", in Lyapunov's sense.
        theorem: "linear instability", "definite energy", "Arnold", "Markeev 1:2", "Markeev 1:3",
            "KAM", or None if none applies.
        reason: the argument in words.
        quantities: the numbers that were tested, by name.
    """

    verdict: str
    theorem: str | None
    reason: str
    quantities: dict[str, float] = dataclasses.field(default_factory=dict)

    def __str__(self) -> str:
        theorem = f" ({self.theorem})" if self.theorem else ""
        lines = [f"  {name} = {value:.10g}" for name, value in self.quantities.items()]
        return "\n".join([f"{self.verdict}{theorem}: {self.reason}", *lines])


def stability(form: NormalForm) -> Stability:
    """Decide the equilibrium's stability by the first theorem that applies.

    In turn: a hyperbolic mode; frequencies of one sign; for two degrees of freedom, the tests of
    Arnold and Markeev; for more, the Kolmogorov and isoenergetic determinants, which prove that
    most orbits stay but leave Lyapunov stability undecided.

    Examples:
        >>> import pbnf_jax as pb
        >>> def h(z):
        ...     x, y, px, py = z
        ...     return (x**2 + px**2) / 2 - (y**2 + py**2) + x**2 * y
        >>> report = pb.stability(pb.normal_form(h, [0, 0, 0, 0], 4))
        >>> report.verdict, report.theorem
        ('unstable', 'Markeev 1:2')
    """
    report = Report(known_transform(form, NormalForm, "stability"))
    rates = np.asarray(form.frequencies)
    if (np.abs(rates) <= SURE * _errors(form)[1 : 1 + len(rates)]).any():
        return Stability("undecided", None, f"A frequency is {_LOST}")
    if set(form.kinds) != {"center"}:
        growth = {"growth rate": float(report.eigenvalues.real.max())}
        reason = "The linearisation has an eigenvalue with a positive real part."
        return Stability("unstable", "linear instability", reason, growth)

    determinants, regular = _determinants(form) if form.order >= 4 else ({}, False)
    if abs(np.sign(rates).sum()) == len(rates):
        reason = "All frequencies have one sign, so the energy is a Lyapunov function."
        return Stability("stable", "definite energy", reason, determinants)

    resonant = report.resonant_terms()
    for term in resonant:
        if abs(rates @ term.vector) > _ZERO * np.abs(rates) @ np.abs(term.vector):
            reason = f"The form keeps {term.vector}, which is not an exact resonance. Compute it "
            return Stability("undecided", None, reason + "without resonances=... to test it.")
    if len(rates) == 2:
        return _two_degrees(form, report, resonant)
    if form.order < 4:
        return Stability("undecided", None, "The KAM conditions need order 4.")
    if resonant and sum(resonant[0].powers) <= 4:
        reason = f"The resonance {resonant[0].vector} has a term of order 4 or less, so the KAM "
        return Stability("undecided", None, reason + "theorem does not apply.", determinants)
    if not regular:
        reason = "Neither the Kolmogorov nor the isoenergetic determinant can be told from zero."
        return Stability("undecided", None, reason, determinants)
    reason = (
        "A determinant is not zero, so most nearby orbits lie on invariant tori. With more than "
        "two degrees of freedom, these do not confine the others."
    )
    return Stability("undecided", "KAM", reason, determinants)


def _two_degrees(form: NormalForm, report: Report, resonant: list[ResonantTerm]) -> Stability:
    """Examine K on the level H₂ = 0, where I ∝ (|ω₂|, |ω₁|), at the first degree that is not zero.

    If it keeps its sign at all angles, invariant tori enclose the equilibrium.
    """
    actions = np.abs(np.asarray(form.frequencies))[::-1]
    powers, values = form.polynomial.exponents, np.asarray(form.polynomial.coefficients)
    weights = np.prod(actions**powers, axis=1)
    parts, errors = values * weights, _errors(form) * weights
    digits = np.asarray(form._transform.accuracy.digits)
    quantities = {}
    for degree in range(3, form.order + 1):
        own = 2 * powers.sum(axis=1) == degree
        twist = parts[own].sum()
        noise = SURE * errors[own].sum() + _ZERO * np.abs(parts[own]).sum()
        if own.any():
            quantities[f"Arnold determinant at order {degree}"] = float(twist)
        waves = [term for term in resonant if sum(term.powers) == degree]
        # A term that was taken for rounding may still be as large as this.
        allowed = report.kept & report.table.vectors.any(axis=1) & (report.table.degrees == degree)
        hidden = report.hidden_size(allowed, actions)
        if not waves:
            if abs(twist) > noise + hidden:
                reason = f"The terms of order {degree} do not vanish where the quadratic ones do."
                return Stability("stable", "Arnold", reason, quantities)
            if (own.any() or allowed.any()) and digits[
                0 if degree % 2 else degree // 2
            ] < FEW_DIGITS:
                return Stability("undecided", None, f"Order {degree} is {_LOST}", quantities)
            continue

        vector = waves[0].vector
        if (degree, sorted(vector)) not in ((3, [1, 2]), (4, [1, 3])):
            reason = f"The resonance {vector} enters at order {degree}, which no test here covers."
            return Stability("undecided", None, reason, quantities)
        size = waves[0].amplitude * np.prod(np.sqrt(actions) ** waves[0].powers)
        quantities["resonant term"] = float(size)
        theorem = f"Markeev 1:{max(vector)}"
        if abs(size - abs(twist)) <= noise + hidden:
            reason = "The resonant term balances the others, as far as rounding lets us tell."
            return Stability("undecided", theorem, reason, quantities)
        if size > abs(twist):
            reason = "The resonant term outweighs the others of its order."
            return Stability("unstable", theorem, reason, quantities)
        reason = "The resonant term is outweighed by the others of its order."
        return Stability("stable", theorem, reason, quantities)

    higher = max(4, form.order + 2 - form.order % 2)
    reason = f"No term up to order {form.order} decides. Compute the form at order {higher}."
    return Stability("undecided", None, reason, quantities)


def _errors(form: NormalForm) -> np.ndarray:
    return np.asarray(form._transform.accuracy.coefficients)


def _determinants(form: NormalForm) -> tuple[dict[str, float], bool]:
    """The Kolmogorov and isoenergetic determinants, and whether either differs from zero."""
    twist, rates = np.asarray(form.polynomial.tensor(2)), np.asarray(form.frequencies)

    def border(row: np.ndarray) -> np.ndarray:
        return np.block([[twist, row[:, None]], [row, 0]])

    size = np.abs(twist).max()
    noise = (
        _ZERO * size + 2 * SURE * _errors(form)[form.polynomial.exponents.sum(axis=1) == 2].max()
    )
    matrices = twist, border(rates * size / np.abs(rates).max())
    regular = any(np.linalg.svd(matrix, compute_uv=False)[-1] > noise for matrix in matrices)
    return {
        "Kolmogorov determinant": float(np.linalg.det(twist)),
        "isoenergetic determinant": float(np.linalg.det(border(rates))),
    }, regular
