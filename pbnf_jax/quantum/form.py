"""The quantum normal form, with its levels and reaction probabilities."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_args, as_order, as_phase_point, as_real
from pbnf_jax.checks.status import (
    AccuracyWarning,
    PbnfError,
    Status,
    array_module,
    is_concrete,
    known,
    raise_on_failure,
    without_derivative,
)
from pbnf_jax.equilibrium.modes import CENTER
from pbnf_jax.normalization.form import BaseNormalForm, NormalForm, warn_of_doubts
from pbnf_jax.normalization.method import normalize, require_room
from pbnf_jax.normalization.ordering import action_terms
from pbnf_jax.normalization.report import Report, ResonantTerm
from pbnf_jax.normalization.resonance import Rule, chosen_resonances
from pbnf_jax.normalization.result import known_transform
from pbnf_jax.normalization.symbol import Symbol
from pbnf_jax.normalization.terms import terms
from pbnf_jax.normalization.transform import Transform
from pbnf_jax.polynomial.polynomial import as_powers
from pbnf_jax.quantum.kinetic import as_hbar, quantized, refuse_unless
from pbnf_jax.quantum.levels import Levels, Spectrum
from pbnf_jax.quantum.operator import Operator, monomials, operator_terms, truncation
from pbnf_jax.quantum.rates import Barrier
from pbnf_jax.recording.program import trace
from pbnf_jax.reduction.mechanical import MechanicalSystem


def quantum_normal_form(
    h: Callable[..., Any] | MechanicalSystem,
    z: Any,
    order: int,
    args: Sequence[Any] = (),
    resonances: Sequence[Sequence[int]] = (),
    *,
    hbar: Any = 1.0,
    conserved: Callable[..., Any] | None = None,
) -> "QuantumNormalForm":
    """The operator function K(Î) that is unitarily equivalent to Ĥ, up to a degree.

    This is `normal_form` with Moyal's bracket in place of Poisson's, and ħ counted as degree 2. See
    Waalkens, Schubert and Wiggins, *Wigner's dynamical transition state theory in phase space:
    classical and quantum*.

    Args:
        h: the Weyl symbol ``h(z, *args)``; or a `MechanicalSystem`, whose true kinetic operator
            is then quantised.
        z: an equilibrium, as in `normal_form`.
        order: the highest degree.
        args: further arguments of ``h``. For a system, ``(momentum,)``. Under SO(3) that is 0 for
            j = 0, and otherwise ``hbar * (j + 0.5)``.
        resonances: as in `normal_form`.
        hbar: ħ, in the units of q p.
        conserved: as in `normal_form`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import pbnf_jax as pb
        >>> qnf = pb.quantum_normal_form(lambda z: z[1] ** 2 / 2 - jnp.cos(z[0]), [0, 0], 4)
        >>> print(qnf)
        Quantum normal form of order 4 (center), hbar = 1
        K = -1
          + 1 I1
          - 0.0625 I1^2
          - 0.015625 hbar^2
        >>> round(float(qnf.level((0,))), 12)
        -0.53125
    """
    z, order = as_phase_point(z), as_order(order, 2)
    require_room(z.size, order)
    rule = chosen_resonances(resonances, terms(z.size // 2, order))
    transform = quantize(h, z, order, args, rule, as_hbar(hbar), conserved)
    warn_of_doubts(transform)
    return QuantumNormalForm(transform)


def quantize(
    h: Any, z: Any, order: int, args: Sequence[Any], rule: Rule, hbar: Any, conserved: Any = None
) -> Transform:
    """`quantum_normal_form` for checked inputs and any rule."""
    h, corrections, allowed = quantized(h, order, hbar, args)
    symbol = Symbol(hbar, trace(corrections, z, as_args(args)) if corrections else None)
    return refuse_unless(allowed, normalize(h, z, order, args, rule, symbol, conserved))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class QuantumNormalForm(BaseNormalForm):
    """A quantum normal form, or a batch of them, from `quantum_normal_form`.

    With ``return_error=True``, a level or a probability comes with an estimate of its error from
    the truncation of the series. That is made of the terms of highest degree, and so is cautious
    wherever the series is of any use.

    Examples:
        >>> import pbnf_jax as pb
        >>> barrier = pb.quantum_normal_form(lambda z: (z[1] ** 2 - z[0] ** 2) / 2, [0, 0], 4)
        >>> print(barrier.level((0,)).imag.round(12), barrier.reaction_probability(0).round(12))
        -0.5 0.5
    """

    _KIND, _TITLE = "quantum-normal-form", "Quantum normal form"

    @property
    def hbar(self) -> Array:
        """The value of ħ."""
        assert self._transform.quantum is not None
        return self._transform.quantum.hbar

    @property
    def classical(self) -> NormalForm:
        """The part without ħ, which has the coordinate maps."""
        return NormalForm(dataclasses.replace(self._transform, quantum=None), self.parameters)

    def coefficient(self, powers: Sequence[int], hbar_power: int = 0) -> Array:
        """The coefficient of ħ^hbar_power Π Î_k^powers[k] in the operator function."""
        return self._term(powers, hbar_power, "values")

    def error(self, powers: Sequence[int], hbar_power: int = 0) -> Array:
        """The estimated absolute error of that coefficient, from rounding."""
        return self._term(powers, hbar_power, "errors")

    def resonant_terms(self, hbar_power: int = 0) -> list[ResonantTerm]:
        """The terms of K's Weyl symbol that depend on angles, and go with this power of ħ."""
        report = Report(known_transform(self, QuantumNormalForm, "resonant_terms"))
        _require_degree(0, hbar_power, self.order)
        return [] if hbar_power % 2 else report.resonant_terms(hbar_power // 2)

    def level(self, state: Sequence[int], return_error: bool = False) -> Any:
        """K at Î = ħ(n + ½), for the quantum numbers n of a state that no resonance mixes.

        With a hyperbolic mode it is the complex `gamow_siegert` energy. Under ``jit`` and ``vmap``
        a type cannot depend on values, so there it is real, and NaN for such a form.
        """
        energy, error = self._unmixed(state)
        kinds, xp = without_derivative(self._transform.kind_codes), array_module(energy)
        hyperbolic = (array_module(kinds).asarray(kinds) != CENTER).any(axis=-1)
        if not (is_concrete(hyperbolic) and hyperbolic.any()):
            energy = energy.real * xp.where(hyperbolic, np.nan, 1)
        return _returned(energy, error, return_error)

    def gamow_siegert(self, state: Sequence[int], return_error: bool = False) -> Any:
        """`level` as a complex E − iΓ/2, where a saddle has Î = −iħ(n + ½), under any transform."""
        return _returned(*self._unmixed(state), return_error)

    def levels(self, count: int | Sequence[Sequence[int]]) -> Levels:
        """The lowest ``count`` levels in order, or for a list of states, those in which they lead.

        States that a resonance mixes are diagonalised. At a saddle, a count gives the narrowest
        resonance of each channel, or with no centre, those with the fewest quanta.
        """
        spectrum = Spectrum(self._single("levels"))
        if isinstance(count, int | np.integer) and count > 0:
            states = spectrum.lowest(int(count))
        elif np.ndim(count) == 2:
            rows = np.asarray(count).tolist()
            states = np.array([as_state(state, self.frequencies.size) for state in rows])
        else:
            raise PbnfError(f"levels takes a positive count or a list of states, not {count!r}.")
        self._warn_if_beyond(states)
        return spectrum.labelled(states)

    def reaction_probability(self, energy: Any, return_error: bool = False) -> Any:
        """N(E), the sum of the channels' probabilities, at one total energy or an array of them.

        Where the series has no sensible root, it is NaN, with an `AccuracyWarning`.
        """
        barrier = Barrier(self._single("reaction_probability"), "reaction_probability")
        return _at_each(barrier.probability, energy, "energy", -np.inf, return_error)

    def thermal_probability(self, temperature: Any, return_error: bool = False) -> Any:
        """⟨N⟩ = ∫ N(E) exp(−(E − E₀)/T) dE / T, with E₀ the form's ``energy``.

        The temperature T is in units of energy, and may be an array. With Q the reactants'
        partition function, the rate constant is T ⟨N⟩ exp(−E₀/T) / (2πħ Q).
        """
        barrier = Barrier(self._single("thermal_probability"), "thermal_probability")
        return _at_each(barrier.average, temperature, "temperature", 0, return_error)

    def _term(self, powers: Sequence[int], hbar_power: int, column: str) -> Array:
        row = as_powers(powers, self.frequencies.shape[-1], self.order // 2)
        _require_degree(row.sum(), hbar_power, self.order)
        listed = action_terms(self._transform)
        same = (listed.powers == row[None]).all(axis=1) & (listed.hbar_powers == hbar_power)
        value = getattr(listed, column)[..., same.argmax()]
        # Odd powers of ħ never occur.
        return jax.device_put(value if same.any() else 0 * abs(value))

    def _unmixed(self, state: Sequence[int]) -> tuple[Any, Any]:
        """A state's diagonal element and its error. A mixed state is refused, or NaN if traced."""
        n, transform = as_state(state, self.frequencies.shape[-1]), self._transform
        rows, _, diagonal = monomials(len(n), self.order)
        vectors = terms(len(n), self.order).vectors
        reach = np.take((vectors >= -n).all(axis=1) | (vectors <= n).all(axis=1), rows)
        values = without_derivative(transform.derive(operator_terms))
        couplings = array_module(values).asarray(values)[..., reach & ~diagonal]
        mixed = (abs(couplings) > 0).any(axis=-1)
        if is_concrete(mixed):
            if mixed.any():
                raise PbnfError(
                    f"A resonance mixes the state {tuple(n.tolist())} with others, so it has no "
                    f"level of its own. levels([{tuple(n.tolist())}]) gives that in which it leads."
                )
            self._warn_if_beyond(n[None], stacklevel=4)
        operator, xp = Operator.diagonal_of(transform), array_module(transform)
        blank = array_module(mixed).where(mixed, np.nan, 1)
        energy = xp.asarray(self.energy) + operator.elements(n[None])[..., 0]
        error = truncation(operator.sizes(self.order).elements(n[None])[..., 0], self.order)
        return energy * blank, error * blank

    def _warn_if_beyond(self, states: np.ndarray, stacklevel: int = 3) -> None:
        """Warn of a state at which the series has turned over, or has stopped falling."""
        operator = Operator.diagonal_of(self._transform)
        operator = dataclasses.replace(operator, values=known(operator.values, "level"))
        kinds, rates = known((self._transform.kind_codes, self.frequencies), "level")
        rows, modes = np.nonzero(states)
        lower = states[rows] - np.eye(states.shape[1], dtype=int)[modes]
        steps = (operator.elements(states[rows]) - operator.elements(lower)).real
        turned = (steps * rates[..., modes] <= 0) & (kinds[..., modes] == CENTER)
        sizes = operator.sizes(self.order).elements(states).real
        growing = (truncation(sizes, self.order) > sizes[0]) & (self.order >= 4)
        if turned.any():
            state, message = states[rows[np.nonzero(turned)[-1][0]]], _TURNED
        elif growing.any():
            state, message = states[np.nonzero(growing)[-1][0]], _GROWING
        else:
            return
        warnings.warn(message.format(tuple(state.tolist())), AccuracyWarning, stacklevel=stacklevel)

    def _single(self, what: str) -> Transform:
        if self._transform.batch:
            raise PbnfError(f"{what} needs one result, not a batch. Pick a member with [i].")
        raise_on_failure(Status(known(self.status, what)))
        return self._transform


def as_state(state: Sequence[int], d: int) -> np.ndarray:
    array = np.asarray(state)
    if array.shape != (d,) or array.dtype.kind not in "iu" or (array < 0).any():
        raise PbnfError(
            f"A state is a sequence of {d} whole numbers from zero up, one for each mode, not "
            f"{state!r}."
        )
    return array.astype(int)


def _require_degree(actions: int, hbar_power: int, order: int) -> None:
    if not isinstance(hbar_power, int | np.integer) or hbar_power < 0:
        raise PbnfError(f"hbar_power must be a whole number from zero up, not {hbar_power!r}.")
    if 2 * (actions + hbar_power) > order:
        raise PbnfError(
            f"That term has degree {2 * (actions + hbar_power)}, since an action and ħ each count "
            f"twice, but the order is {order}. Raise the order."
        )


def _at_each(f: Callable[[Any], Any], x: Any, name: str, least: float, return_error: bool) -> Any:
    x = as_real(x, name)
    values = known(x, f"The {name}")
    if not values.size or not (np.isfinite(values) & (values > least)).all():
        raise PbnfError(f"The {name} must be finite{' and positive' * (least == 0)}, not {values}.")
    value, error = f(array_module(x).asarray(x).ravel())
    return _returned(value.reshape(x.shape), error.reshape(x.shape), return_error)


def _returned(value: Any, error: Any, return_error: bool) -> Any:
    return jax.device_put((value, error) if return_error else value)


_TURNED = (
    "The state {} lies past the point at which the series turns over, so its level means nothing. "
    "Ask for lower states, or try another order."
)
_GROWING = (
    "At the state {}, the series' highest terms exceed its quadratic ones, so its level cannot be "
    "trusted. Check that hbar is in your units, ask for lower states, or keep a near-resonance."
)
