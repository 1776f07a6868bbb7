"""Spectroscopic constants and levels, from the quantum normal form of a molecule at rest."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax import archive
from pbnf_jax.checks.inputs import as_order, as_real
from pbnf_jax.checks.status import (
    AccuracyWarning,
    PbnfError,
    array_module,
    blank_unless,
    is_concrete,
    known,
    without_derivative,
)
from pbnf_jax.equilibrium.modes import SADDLE
from pbnf_jax.jet.taylor import taylor
from pbnf_jax.molecules import table
from pbnf_jax.molecules.molecule import Molecule
from pbnf_jax.molecules.polyads import SPLIT, Polyads, degenerate_sets
from pbnf_jax.molecules.rotation import alike, distortion, rotation, signed_roots
from pbnf_jax.molecules.terms import TermValues, possible_momenta
from pbnf_jax.molecules.units import HARTREE
from pbnf_jax.normalization.method import require_room
from pbnf_jax.normalization.ordering import action_terms
from pbnf_jax.normalization.report import Report, SmallDivisorWarning
from pbnf_jax.normalization.result import warn_of_lost_digits
from pbnf_jax.normalization.transform import Transform
from pbnf_jax.quantum.form import QuantumNormalForm, as_state, quantize

_ARRAYS = "rotational_constants", "alpha", "distortion", "l_doubling", "_axial"


def vibrations(molecule: Molecule, order: int = 4, resonances: Any = "auto") -> "Vibrations":
    """The vibrational spectrum and spectroscopic constants of a molecule, in cm⁻¹.

    Args:
        molecule: at a minimum, or at a saddle of index one.
        order: 2 is harmonic, 4 is VPT2, 6 is VPT4, and so on.
        resonances: "auto" finds the Fermi resonances by Martin's test. Otherwise, a list of
            integer vectors over the modes, such as ``(2, 0, -1)`` for 2ω₁ ≈ ω₃, or ``()`` for
            none. Only these are kept, not their combinations. They are left out of x, and the
            states that they mix are diagonalised.

    Examples:
        >>> import jax.numpy as jnp
        >>> import pbnf_jax as pb
        >>> def morse(x):
        ...     return 0.17 * (1 - jnp.exp(1.4 - jnp.linalg.norm(x[0] - x[1]))) ** 2
        >>> result = pb.vibrations(pb.Molecule([1.008, 1.008], [[0, 0, 0], [0, 0, 1.5]], morse))
        >>> print(result.harmonic.round(1), result.fundamentals.round(1))
        [4222.1] [3983.2]
    """
    if not isinstance(molecule, Molecule):
        raise PbnfError(
            f"vibrations needs a pb.Molecule, not {type(molecule).__name__}. For a file, call "
            "read_fchk first; for another system, use quantum_normal_form."
        )
    order, frame = as_order(order, 2), molecule._frame
    if order % 2:
        raise PbnfError(
            f"order must be even: 2 is harmonic, 4 is VPT2 and 6 is VPT4. It is {order}."
        )
    molecule._require_order(order)
    require_room(2 * len(frame.modes), order)
    polyads, ranking = _modes(molecule)
    cubic = _cubic(molecule) if order > 2 else np.zeros((len(ranking),) * 3)
    if isinstance(resonances, str):
        resonances = _fermi(resonances, polyads, ranking, frame.curvatures, cubic)
    polyads = polyads.keeping(resonances)

    z, hbar = np.zeros(2 * len(ranking)), np.float64(1)
    form = QuantumNormalForm(quantize(molecule, z, order, (0.0,), polyads.rule(), hbar))
    _warn_of_doubts(form._transform, polyads)
    constants = _rotational(molecule, cubic, polyads, ranking, order)
    rest: Any = *constants, _axial(molecule, form), polyads, molecule._field.order == 4
    if is_concrete(curvatures := without_derivative(frame.curvatures)):
        return Vibrations(form, *rest)
    # Under jit there are no degenerate sets, which a top would need.
    apart = (jnp.diff(signed_roots(curvatures)) * HARTREE > SPLIT).all()
    return blank_unless(apart, Vibrations(form, *rest))


def _modes(molecule: Molecule) -> tuple[Polyads, Any]:
    """The form's modes, and the frame's mode that each is."""
    curvatures = without_derivative(molecule._frame.curvatures)
    d, bends = len(curvatures), molecule.linear * (len(molecule.masses) - 2)
    if not is_concrete(curvatures):
        if bends:
            raise PbnfError(
                "The order of a linear molecule's bends and stretches needs known values. Call "
                "vibrations outside jit and vmap; grad works."
            )
        return Polyads(tuple(range(d)), tuple(range(d))), np.arange(d)
    ranking = np.argsort(curvatures, kind="stable")
    harmonic = signed_roots(np.asarray(curvatures)[ranking]) * HARTREE
    if (index := (harmonic < 0).sum()) > 1:
        raise PbnfError(
            f"The geometry has {index} imaginary frequencies, but vibrations needs a minimum or a "
            "saddle of index one. Optimise it further."
        )
    moments = np.diagonal(known(molecule._frame).inertia()[0])
    sets = degenerate_sets(harmonic, molecule.linear or any(alike(moments)))
    second = np.isin(ranking, np.arange(d - 2 * bends + 1, d, 2))
    return Polyads(sets, tuple(np.flatnonzero(~second).tolist())), ranking


def _cubic(molecule: Molecule) -> Any:
    if (cubic := molecule._field.cubic) is None:
        cubic = taylor(molecule.potential, molecule._default_shape(), 3).tensor(3)
    return array_module(cubic).asarray(cubic)


def _fermi(choice: str, polyads: Polyads, ranking: Any, curvatures: Any, cubic: Any) -> Any:
    if choice != "auto":
        raise PbnfError(f'resonances must be "auto" or a list of vectors, not {choice!r}.')
    if not is_concrete(without_derivative((curvatures, cubic))):
        raise PbnfError(
            "Finding resonances needs known values. Under jit or vmap, list them: pass the "
            "resonances of a plain call's result."
        )
    rates, cubic = signed_roots(known(curvatures)[ranking]), known(cubic)[np.ix_(*[ranking] * 3)]
    units = np.abs(rates) ** -0.5
    return polyads.fermi(
        rates * HARTREE, np.einsum("ijk,i,j,k->ijk", cubic, *[units] * 3) * HARTREE
    )


def _warn_of_doubts(transform: Transform, polyads: Polyads) -> None:
    warn_of_lost_digits(transform, stacklevel=4)
    if is_concrete(transform) and (divisor := Report(transform).harmful_divisor()):
        vector = tuple(polyads.labels(np.array(divisor.vector))[list(polyads.listed)].tolist())
        warnings.warn(
            f"The near-resonance {vector}, with a gap of {divisor.value * HARTREE:.3g} cm^-1, "
            f"spoils the terms of order {divisor.order}. Add it to resonances, or lower the order.",
            SmallDivisorWarning,
            stacklevel=3,
        )


def _rotational(
    molecule: Molecule, cubic: Any, polyads: Polyads, ranking: np.ndarray, order: int
) -> tuple[Any, ...]:
    """The constants A, B and C, α, the distortion constants and those of l-doubling."""
    frame, linear, together = molecule._frame, molecule.linear, polyads.together
    places, listed, xp = np.argsort(ranking), np.array(polyads.listed), array_module(frame, cubic)
    gaps = abs(frame.curvatures[:, None] - frame.curvatures[None])
    tied = together[np.ix_(places, places)] | (gaps <= 1e-9 * abs(frame.curvatures).max())
    constants, alpha, quartic = rotation(frame, cubic, linear, tied)
    alpha = alpha[ranking] * (HARTREE if order > 2 else np.nan)
    # A bend along x, which is the one that is listed, is coupled to the stretches about y.
    is_bend = ~np.isin(listed + 1, [*listed, len(ranking)])
    doubling = xp.where(is_bend, alpha[listed, 1] - alpha[listed, 0], 0)
    alpha = (together / together.sum(axis=1, keepdims=True) @ alpha)[listed]
    quartic = distortion(constants, quartic, linear) * HARTREE
    if linear:
        constants = xp.stack([np.inf, constants[0], constants[0]])
        alpha = alpha[:, np.array([2, 0, 0])]
    return jax.device_put((constants * HARTREE, alpha, quartic, doubling))


def _axial(molecule: Molecule, form: QuantumNormalForm) -> Any:
    """The matrix Λ of a linear molecule's π_z = Σ Λ_ij a†_i a_j, in the form's modes."""
    matrix = without_derivative(form.matrix)
    xp, d = array_module(matrix), len(matrix) // 2
    turning = molecule._turning if molecule.linear else np.zeros((d, d))  # type: ignore[attr-defined]
    q, p = xp.split(xp.asarray(matrix)[:, :d] + 1j * xp.asarray(matrix)[:, d:], 2)
    half = p.T @ turning @ q.conj() / 2
    return jax.device_put(half + half.conj().T)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Vibrations:
    """A spectrum, from `vibrations`. All is in cm⁻¹, and the modes are by rising frequency.

    At order 4, with n = v + ½, or n = v + 1 for a linear molecule's bend, which is listed once,

        E = G₀ + Σ ω_i n_i + Σ_{i≤j} x_ij n_i n_j + Σ_{i≤j} g_ij l_i l_j.

    Attributes:
        form: the `QuantumNormalForm` behind it, in atomic units.
        rotational_constants: A, B and C at the stationary geometry. A line's A is infinite.
        alpha: with axes (mode, axis), in ``B_v = B − Σ α_i n_i``. NaN at order 2.
        distortion: Δ_J, Δ_JK, Δ_K, δ_J and δ_K of Watson's A reduction. The first is a line's D.
        l_doubling: for each bend of a linear molecule, q. It is zero for other modes.

    Examples:
        See `vibrations`.
    """

    form: QuantumNormalForm
    rotational_constants: Array
    alpha: Array
    distortion: Array
    l_doubling: Array
    _axial: Any
    _polyads: Polyads = dataclasses.field(metadata={"static": True})
    _semidiagonal: bool = dataclasses.field(metadata={"static": True})

    @property
    def resonances(self) -> list[tuple[int, ...]]:
        """The vectors that were kept."""
        return list(self._polyads.resonances)

    @property
    def harmonic(self) -> Array:
        """The frequencies ω. A saddle's imaginary one is given as a negative number."""
        xp = array_module(self.form)
        rates, kinds = map(xp.asarray, (self.form.frequencies, self.form._transform.kind_codes))
        return _in_wavenumbers(
            xp.where(kinds == SADDLE, -rates, rates)[..., list(self._polyads.listed)]
        )

    @property
    def barrier_frequency(self) -> Array:
        """The size of a saddle's imaginary frequency, or zero at a minimum."""
        xp = array_module(self.form)
        return jax.device_put(xp.maximum(-xp.asarray(self.harmonic)[..., 0], 0))

    @property
    def anharmonic(self) -> Array:
        """The symmetric matrix x, without the resonant terms."""
        x, listed = self._single(self._quadratic()), np.array(self._polyads.listed)
        averaged = self._polyads.averaged(x)[np.ix_(listed, listed)]
        if not len(bends := self._bends):
            return _in_wavenumbers(averaged)
        # The mean of l² over a manifold is v (v + 2)/3, which g now accounts for.
        return _in_wavenumbers(averaged - np.eye(len(listed)) * self._g(bends) / 3)

    @property
    def g(self) -> Array:
        """The symmetric matrix of a linear molecule's terms in l. It is zero for other modes."""
        return _in_wavenumbers(self._g(self._bends))

    @property
    def zero_point(self) -> Array:
        """The energy of the ground state, with G₀."""
        return _in_wavenumbers(self._values.level(np.zeros(len(self._polyads.sets), int)))

    @property
    def fundamentals(self) -> Array:
        """The energy of one quantum in each mode, after mixing. A saddle's is NaN."""
        values, states = self._values, self._polyads.spread(np.eye(len(self._polyads.listed)))
        ground = values.level(0 * states[0])
        levels = [np.nan] * values.first + [values.level(n) for n in states[values.first :]]
        return _in_wavenumbers(array_module(levels, ground).asarray(levels) - ground)

    def level(self, state: Sequence[int], l: int | None = None) -> Array:  # noqa: E741
        """The level with these quantum numbers, above the potential's stationary value.

        Where a resonance mixes states, it is the level in which this state leads. Where degenerate
        modes split a manifold, its levels rise as the quanta move to the later of those modes.

        Args:
            state: the quanta in each mode.
            l: for a linear molecule, the total |l|. By default it is the least.
        """
        quanta = as_state(state, len(self._polyads.listed))
        (n,), allowed = self._polyads.spread(quanta), possible_momenta(quanta[self._bends].tolist())
        if l is not None and l not in allowed:
            raise PbnfError(f"The state {tuple(state)} has l in {allowed}, not {l!r}.")
        excited = self._polyads.labels(n)[self._polyads.together.sum(axis=1) > 1] > 0
        if self._semidiagonal and excited.sum() > 1:
            warnings.warn(_INCOMPLETE, AccuracyWarning, stacklevel=2)
        if is_concrete(self):
            self.form._warn_if_beyond(n[None])
        if not len(self._bends):
            return _in_wavenumbers(self._values.level(n))
        momentum = allowed[0] if l is None else l
        return _in_wavenumbers(self._values.level_with(n, self._axial, momentum))

    def reaction_probability(self, energy: Any, return_error: bool = False) -> Any:
        """N(E) at a saddle, without rotation, for energies in cm⁻¹ above its potential energy."""
        xp = array_module(energy, self.form)
        energy = xp.asarray(self.form.energy) + xp.asarray(as_real(energy, "energy")) / HARTREE
        return self.form.reaction_probability(energy, return_error)

    def save(self, path: archive.FilePath) -> None:
        """Write the result to an ``.npz`` file, which `load` reads."""
        if not is_concrete(self) or self.form._transform.batch:
            raise PbnfError(
                "save needs one result with known values. Call it outside jit and vmap."
            )
        polyads, arrays = self._polyads, self.form._transform.to_arrays()
        arrays |= {name.lstrip("_"): getattr(self, name) for name in _ARRAYS}
        vectors = np.array(polyads.resonances, int).reshape(-1, len(polyads.listed))
        extra = {"sets": polyads.sets, "listed": polyads.listed, "resonances": vectors}
        archive.write(path, "vibrations", arrays | extra | {"semidiagonal": self._semidiagonal})

    def __repr__(self) -> str:
        title = f"Vibrations at order {self.form.order}"
        return self.form._summary(title) or table.as_text(self, title)

    @functools.cached_property
    def _values(self) -> TermValues:
        return TermValues(self._single(self.form._transform), self._polyads)

    @property
    def _bends(self) -> np.ndarray:
        """The places of a linear molecule's bends among the listed modes."""
        return np.flatnonzero(np.diff([*self._polyads.listed, len(self._polyads.sets)]) > 1)

    def _single(self, value: Any) -> Any:
        if self.form._transform.batch:
            raise PbnfError(
                "This needs one result, not a batch. Read it inside the vmapped function."
            )
        return value

    def _quadratic(self) -> Any:
        """The coefficient of I_i I_j, for all of the form's modes."""
        listed, d = action_terms(self.form._transform), len(self._polyads.sets)
        if self.form.order < 4:
            return np.zeros((d, d))
        places = np.zeros((d, d), int)
        quadratic = (listed.powers.sum(axis=1) == 2) & (listed.hbar_powers == 0)
        places[np.triu_indices(d)] = np.flatnonzero(quadratic)
        return listed.values[..., np.maximum(places, places.T)]

    def _g(self, bends: np.ndarray) -> Any:
        """From the parts of the two-quanta manifolds that go with l_i l_j."""
        size = len(self._polyads.listed)
        total = np.zeros((size, size))
        if not len(bends) or self.form.order < 4:
            return total
        first, units = np.array(self._polyads.listed), np.eye(size)
        for k, i in enumerate(bends):
            for j in bends[k:]:
                value = self._values.product_of_momenta(first[i], first[j], self._axial)
                place = np.outer(units[i], units[j])
                total = total + value * np.maximum(place, place.T)
        return total


def _in_wavenumbers(value: Any) -> Array:
    return jax.device_put(value * HARTREE)


def read_vibrations(contents: archive.Contents) -> Vibrations:
    """The inverse of `Vibrations.save`."""
    transform = Transform.from_arrays(contents)
    d, count = transform.frequencies.shape[-1], contents["listed"].size
    shapes = {"status": (), "hbar": (), "semidiagonal": (), "sets": (d,), "listed": (count,)}
    shapes |= {"rotational_constants": (3,), "alpha": (count, 3), "distortion": (5,)}
    shapes |= {"l_doubling": (count,), "axial": (d, d)}
    contents.require_shapes(shapes | {"resonances": (*contents["resonances"].shape[:1], count)})
    types = dict.fromkeys(_ARRAYS[:-1], "f") | dict.fromkeys(("sets", "listed", "resonances"), "i")
    contents.require_types(types | {"axial": "c", "semidiagonal": "b"})
    sets, listed = contents["sets"], contents["listed"]
    if not (count and np.isin([*sets, *listed], range(d)).all() and (np.diff(listed) > 0).all()):
        raise contents.damaged("its modes are out of order")
    resonances = tuple(map(tuple, contents["resonances"].tolist()))
    polyads = Polyads(tuple(sets.tolist()), tuple(listed.tolist()), resonances)
    rest: list[Any] = [contents[name.lstrip("_")] for name in _ARRAYS]
    rest += polyads, bool(contents["semidiagonal"])
    return jax.device_put(Vibrations(QuantumNormalForm(transform), *rest))


_INCOMPLETE = (
    "An .fchk file lacks quartic constants that split the levels in which two degenerate sets are "
    "excited, so this level may be off by a few cm^-1. Use from_force_constants for those."
)
