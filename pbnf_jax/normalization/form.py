"""The normal form and its coordinate maps."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import jax
from jax import Array

from pbnf_jax.checks.digits import SHOWN_DIGITS
from pbnf_jax.checks.inputs import as_count, as_order, as_phase_point, as_points, as_real
from pbnf_jax.checks.status import is_concrete
from pbnf_jax.compilation.stage import Stage
from pbnf_jax.equilibrium import modes
from pbnf_jax.normalization import tori
from pbnf_jax.normalization.display import as_latex, as_text
from pbnf_jax.normalization.flow import require_finite_orbit, resonant_flow, turn
from pbnf_jax.normalization.method import normalize, require_room
from pbnf_jax.normalization.report import Divisor, Report, ResonantTerm, SmallDivisorWarning
from pbnf_jax.normalization.resonance import chosen_resonances
from pbnf_jax.normalization.result import Result, known_transform, warn_of_lost_digits
from pbnf_jax.normalization.terms import terms
from pbnf_jax.normalization.transform import (
    Transform,
    action_unit,
    forward_map,
    hamiltonian_and_generator,
    inverse_map,
    scaled_action_coefficients,
    unscale,
)
from pbnf_jax.polynomial.evaluate import evaluate
from pbnf_jax.polynomial.monomials import exponents_up_to
from pbnf_jax.polynomial.polynomial import Polynomial, over_members, unless_overflowing


def normal_form(
    h: Callable[..., Any],
    z: Any,
    order: int,
    args: Sequence[Any] = (),
    resonances: Sequence[Sequence[int]] = (),
    *,
    conserved: Callable[..., Any] | None = None,
) -> "NormalForm":
    """The Poincaré-Birkhoff normal form K = h ∘ from_normal, up to a degree in phase space.

    K holds only the terms that commute with the quadratic part: a polynomial in the actions,
    and the terms of any exact resonance. The method is described by Çiftçi, Waalkens and Broer,
    *Cotangent bundle reduction and Poincaré-Birkhoff normal forms*.

    Args:
        h: the Hamiltonian ``h(z, *args)``, written with ``jax.numpy``.
        z: an equilibrium ``(q, p)``. It is polished, so a few digits are enough, and
            derivatives with respect to ``args`` include its motion.
        order: the highest degree in ``z``, twice that in the actions.
        args: further arguments of ``h``.
        resonances: integer vectors m of near-resonances m·ω ≈ 0. Their terms are kept too,
            with those of all their integer combinations.
        conserved: a quantity ``conserved(z)`` or ``conserved(z, *args)``, such as an angular
            momentum. Modes with equal rates are chosen so that it is a sum of their actions.

    Examples:
        >>> import jax.numpy as jnp
        >>> import pbnf_jax as pb
        >>> print(pb.normal_form(lambda z: z[1] ** 2 / 2 - jnp.cos(z[0]), [0, 0], 6))
        Normal form of order 6 (center)
        K = -1
          + 1 I1
          - 0.0625 I1^2
          - 0.00390625 I1^3
    """
    z, order = as_phase_point(z), as_order(order, 2)
    require_room(z.size, order)
    rule = chosen_resonances(resonances, terms(z.size // 2, order))
    transform = normalize(h, z, order, args, rule, conserved=conserved)
    warn_of_doubts(transform)
    return NormalForm(transform)


def warn_of_doubts(transform: Transform) -> None:
    """Warn the caller's caller if a known form has lost digits or has a harmful divisor."""
    warn_of_lost_digits(transform, stacklevel=4)
    if is_concrete(transform) and (divisor := Report(transform).harmful_divisor()):
        warnings.warn(
            f"The near-resonance {divisor.vector} gives a small divisor, {divisor.value:.3g}, at "
            f"order {divisor.order}, so the series holds only very near the equilibrium. Keep "
            f"its terms with resonances=[{divisor.vector}], or lower the order.",
            SmallDivisorWarning,
            stacklevel=3,
        )


class BaseNormalForm(Result):
    """What classical and quantum normal forms have in common."""

    _TITLE: ClassVar[str]

    def small_divisors(self, count: int = 5) -> list[Divisor]:
        """The smallest |m·λ| that were divided by, in increasing order."""
        return Report(known_transform(self, Result, "small_divisors")).small_divisors(count)

    def __repr__(self) -> str:
        title = f"{self._TITLE} of order {self.order}"
        return self._summary(title) or as_text(self, title)

    def _repr_latex_(self) -> str | None:
        return None if self._summary("") else f"$${as_latex(self, SHOWN_DIGITS)}$$"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NormalForm(BaseNormalForm):
    """A normal form, or a batch of them, from `normal_form`.

    Maps take points with any leading axes. A batch of forms takes one point for all members, or
    points whose leading axes are the batch's; ``forms[i]`` is one member.

    Examples:
        >>> import jax.numpy as jnp
        >>> import pbnf_jax as pb
        >>> nf = pb.normal_form(lambda z: z[1] ** 2 / 2 - jnp.cos(z[0]), [0, 0], 6)
        >>> nf.kinds, round(float(nf.coefficient((2,))), 12)
        (('center',), -0.0625)
        >>> print(nf.frequency_map(nf.actions([0.1, 0])).round(6))
        [0.999375]
    """

    _KIND, _TITLE = "normal-form", "Normal form"

    @property
    def polynomial(self) -> Polynomial:
        """The part of K that depends on the actions alone, as a polynomial in them."""
        return Polynomial(self._transform.coefficients, self.frequencies.shape[-1], self.order // 2)

    @property
    def generator(self) -> Polynomial:
        """The polynomial χ(w) with from_normal(w) = z + matrix @ (time-one flow of χ)(w).

        Its homogeneous parts are the generating functions of Hori's scheme.
        """
        return Polynomial(self._transform.derive(_generator), self.z.shape[-1], self.order)

    def coefficient(self, powers: Sequence[int]) -> Array:
        """The coefficient of Π I_k^powers[k]. All zeros gives the energy."""
        return self.polynomial.coefficient(powers)

    def error(self, powers: Sequence[int]) -> Array:
        """The estimated absolute error, from rounding, of ``coefficient(powers)``."""
        errors = self._transform.accuracy.coefficients
        return dataclasses.replace(self.polynomial, coefficients=errors).coefficient(powers)

    def frequency_map(self, actions: Any) -> Array:
        """The frequencies ∂K/∂I at these actions, with resonant terms left out."""
        actions = as_points(actions, self.frequencies.shape[-1], "actions")
        transform = self._transform
        frequencies = over_members(transform.batch, _gradient, transform, actions)
        return unless_overflowing(frequencies, transform.batch, transform.folded, actions)

    def hamiltonian(self, w: Any) -> Array:
        """K at normal coordinates ``w``, with the energy and the resonant terms."""
        return self._transform.apply(self._transform.derive(hamiltonian_and_generator)[0], w, "w")

    def from_normal(self, w: Any) -> Array:
        """The point z with normal coordinates ``w``: a polynomial of degree ``order - 1``."""
        return self._transform.apply(self._transform.derive(forward_map), w, "w")

    def to_normal(self, z: Any) -> Array:
        """The normal coordinates of ``z``: the inverse of `from_normal`, to the same degree."""
        return self._transform.apply(self._transform.derive(inverse_map), z, "z")

    def actions(self, z: Any) -> Array:
        """The actions of the point ``z``, given in the user's coordinates."""
        transform = self._transform
        return over_members(transform.batch, _actions, transform.kind_codes, self.to_normal(z))

    def from_actions(self, actions: Any, angles: Any = None) -> Array:
        """The points z with these actions and angles, whose leading axes broadcast.

        Both have an entry for each mode. A hyperbolic mode's action must be zero, and the angles
        are zero by default.
        """
        return self.from_normal(tori.normal_point(self._transform.kind_codes, actions, angles))

    def torus(self, actions: Any, count: int = 32) -> Array:
        """Points on a torus, with an axis of ``count`` angles for each action that is not zero."""
        known_transform(self, NormalForm, "torus")
        return tori.torus(self, actions, as_count(count))

    def actions_for(
        self, amplitudes: Mapping[int, float], modes: Sequence[int] | None = None
    ) -> Array:
        """The actions of the torus on which components of z have the wanted amplitudes.

        Args:
            amplitudes: for an index of z, half the distance between its extremes on the torus.
            modes: the centres to excite, one for each amplitude, counted from zero. By default
                they are those that move the components most.
        """
        known_transform(self, NormalForm, "actions_for")
        return jax.device_put(tori.actions_for(self, amplitudes, modes))

    def flow(self, z: Any, times: Any) -> Array:
        """The orbit through ``z`` that the form predicts, with axes (*times, component).

        Without resonant terms it is explicit. With them, K is integrated once for all times.
        The form must be known, but ``z`` and ``times`` may be traced.
        """
        transform = known_transform(self, NormalForm, "flow")
        w, times = self.to_normal(as_phase_point(z)), as_real(times, "times")
        kinds = transform.kind_codes
        frequencies = self.frequency_map(_actions(kinds, w))
        if vectors := [term.vector for term in transform.derive(_resonant_terms)]:
            hamiltonian = transform.derive(hamiltonian_and_generator)[0]
            orbit = resonant_flow(kinds, frequencies, vectors, hamiltonian, w, times)
        else:
            orbit = turn(kinds, frequencies, w, times)
        require_finite_orbit(orbit, times)
        return self.from_normal(orbit)

    def resonant_terms(self) -> list[ResonantTerm]:
        """The terms of K that depend on angles, by degree. Those that vanish are left out."""
        return list(known_transform(self, NormalForm, "resonant_terms").derive(_resonant_terms))


_actions = Stage(modes.actions)


def _resonant_terms(transform: Transform) -> list[ResonantTerm]:
    return Report(transform).resonant_terms()


@Stage
def _gradient(transform: Transform, actions: Array) -> Array:
    coefficients, unit = scaled_action_coefficients(transform), action_unit(transform.scales)
    gradient = jax.grad(lambda x: evaluate(coefficients, x, transform.order // 2).sum())
    return gradient(actions / unit) / unit


@Stage
def _generator(transform: Transform) -> Array:
    powers = exponents_up_to(transform.z.size, transform.order)
    return unscale(hamiltonian_and_generator(transform)[1].coefficients, powers, transform.scales)
