"""The transition state of a saddle × centre × ... × centre point.

In normal coordinates, with (q, p) the saddle's pair, and on one level of the energy:

    normally hyperbolic invariant manifold    q = p = 0
    its unstable manifold                     p = 0
    its stable manifold                       q = 0
    dividing surface                          q = p, crossed forwards where q > 0
"""

import dataclasses
import functools
import itertools
import math

import numpy as np
from jax import Array
from numpy.polynomial import polynomial

from pbnf_jax.analysis.rays import along_rays, on_sphere
from pbnf_jax.checks.inputs import as_count
from pbnf_jax.checks.status import PbnfError
from pbnf_jax.normalization.form import NormalForm
from pbnf_jax.normalization.result import known_transform
from pbnf_jax.normalization.transform import hamiltonian_and_generator

_NODES = 4000  # about this many points on the simplex of actions


def transition_state(form: NormalForm, energy: float) -> "TransitionState":
    """The phase-space structures that govern a reaction at one energy.

    Args:
        form: a normal form with one saddle, and centres of positive frequency.
        energy: the total energy, above the equilibrium's.

    Examples:
        >>> import pbnf_jax as pb
        >>> def h(z):
        ...     x, y, px, py = z
        ...     return (px**2 - x**2 + py**2 + y**2) / 2
        >>> state = pb.transition_state(pb.normal_form(h, [0, 0, 0, 0], 2), 0.5)
        >>> round(state.flux, 9), state.dividing_surface(100).shape
        (3.141592654, (100, 4))
    """
    known_transform(form, NormalForm, "transition_state")
    kinds, rates = form.kinds, np.asarray(form.frequencies)
    if kinds[0] != "saddle" or set(kinds[1:]) != {"center"}:
        raise PbnfError(
            "A transition state needs one saddle and at least one centre, but the modes are "
            f"{kinds}. Start from a saddle of index one."
        )
    if (rates < 0).any():
        raise PbnfError(
            "A centre has a negative frequency, so the energy does not bound the transition "
            "state and its flux is infinite. Use center_manifold to study this point."
        )
    if not energy > float(form.energy):
        raise PbnfError(
            f"The energy {energy} is not above the saddle's, {float(form.energy)}, so nothing "
            "reacts. Give the total energy, not the excess."
        )
    return TransitionState(form, float(energy))


@dataclasses.dataclass(frozen=True, eq=False)
class TransitionState:
    """A transition state, from `transition_state`.

    Samples are points z in the user's coordinates, with axes (sample, component). They are
    uniform for the quadratic part and then moved along rays onto the energy level.
    """

    form: NormalForm = dataclasses.field(repr=False)
    energy: float

    @functools.cached_property
    def flux(self) -> float:
        """The flux through one half of the dividing surface: the volume that the invariant
        manifold encloses in the centres' phase space. Over (2πħ)^centres, it counts states."""
        rates = np.asarray(self.form.frequencies)[1:]
        shares, weights = _simplex_rule(len(rates))
        angles = self._angles()
        lengths = np.sqrt(np.tile(shares, 2))[:, None]
        sphere = lengths * np.hstack([np.cos(angles), -np.sin(angles)])
        radii = self._reach(self._directions(sphere.reshape(-1, 2 * len(rates)), 0))
        volumes = (radii ** (2 * len(rates))).reshape(len(shares), -1).mean(axis=1)
        harmonic = np.prod(2 * np.pi * self._excess / rates) / math.factorial(len(rates))
        return float(harmonic * (weights @ volumes))

    def invariant_manifold(self, count: int, seed: int = 0) -> Array:
        """Points on the normally hyperbolic invariant manifold: the activated complex."""
        return self._displaced(count, seed, 0, 0.0)

    def unstable_manifold(self, count: int, distance: float, seed: int = 0) -> Array:
        """Points that leave it, at q = ``distance``. The positive branch goes to the products."""
        return self._displaced(count, seed, 0, distance)

    def stable_manifold(self, count: int, distance: float, seed: int = 0) -> Array:
        """Points that approach it, at p = ``distance``. The positive branch is the reactants'."""
        return self._displaced(count, seed, self.form.frequencies.size, distance)

    def dividing_surface(self, count: int, forward: bool = True, seed: int = 0) -> Array:
        """Points on the half that is crossed forwards, towards growing q - p, or backwards."""
        n = self.form.z.size - 2
        # Dropping two components of a sphere leaves a uniform ball, as the flux measure is.
        centers = on_sphere(np.random.default_rng(seed), as_count(count), n + 2)[:, :n]
        height = np.sqrt(1 - (centers**2).sum(axis=1))
        directions = self._directions(centers, height if forward else -height)
        return self.form.from_normal(directions * self._reach(directions)[:, None])

    @property
    def _excess(self) -> float:
        return self.energy - float(self.form.energy)

    def _displaced(self, count: int, seed: int, axis: int, distance: float) -> Array:
        sphere = on_sphere(np.random.default_rng(seed), as_count(count), self.form.z.size - 2)
        directions = self._directions(sphere, 0)
        w = directions * self._reach(directions)[:, None]
        w[:, axis] = distance
        return self.form.from_normal(w)

    def _directions(self, centers: np.ndarray, height: np.ndarray | float) -> np.ndarray:
        """Points with q = p on the quadratic part's level, from points of the unit sphere."""
        q, p = np.split(centers, 2, axis=1)
        saddle = np.broadcast_to(height / np.sqrt(2), len(q))
        lengths = np.sqrt(2 * self._excess / np.asarray(self.form.frequencies))
        return np.column_stack([saddle, q, saddle, p]) * np.tile(lengths, 2)

    def _reach(self, directions: np.ndarray) -> np.ndarray:
        """The factor that brings each direction onto the energy level."""
        transform = self.form._transform
        parts = along_rays(transform, transform.derive(hamiltonian_and_generator)[0], directions)
        parts[0] = -self._excess
        slopes, radii = polynomial.polyder(parts), np.ones(len(directions))
        with np.errstate(all="ignore"):
            for _ in range(50):
                step = polynomial.polyval(radii, parts, False)
                step /= polynomial.polyval(radii, slopes, False)
                radii -= step
            rises = polynomial.polyval(np.linspace(0, 1, 17)[1:, None] * radii, slopes, False)
        if not ((np.abs(step) < 1e-12) & (radii > 0) & (rises > 0)).all():
            raise PbnfError(
                "At this energy the form's level set is no longer a sphere: the energy is beyond "
                "the form's range. Lower it; validity shows how far the form holds."
            )
        return radii

    def _angles(self) -> np.ndarray:
        """A grid in as many of the centres' angles as the resonant terms depend on."""
        size = self.form.frequencies.size - 1
        vectors = np.reshape([term.vector[1:] for term in self.form.resonant_terms()], (-1, size))
        varied: list[int] = []
        for mode in range(size if len(vectors) else 0):
            if np.linalg.matrix_rank(vectors[:, [*varied, mode]]) > len(varied):
                varied.append(mode)
        steps = 2 * self.form.order + 1
        angles = np.zeros((steps ** len(varied), size))
        angles[:, varied] = list(itertools.product(range(steps), repeat=len(varied)))
        return angles * 2 * np.pi / steps


def _simplex_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Jacobi points with ``size`` shares that sum to 1, and weights that average."""
    from scipy.special import roots_jacobi

    nodes = int(np.clip(_NODES ** (1 / max(size - 1, 1)), 2, 24))
    shares, weights = np.ones((1, 1)), np.ones(1)
    for k in range(1, size):
        roots, masses = roots_jacobi(nodes, 0, k - 1)
        rest = np.repeat((1 + roots) / 2, len(shares))[:, None]
        shares = np.hstack([1 - rest, rest * np.tile(shares, (nodes, 1))])
        weights = np.outer(masses / masses.sum(), weights).ravel()
    return shares, weights
