"""The centre manifold of an equilibrium, and the Hamiltonian on it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_order, as_phase_point, as_real
from pbnf_jax.checks.status import PbnfError, array_module
from pbnf_jax.equilibrium.modes import CENTER
from pbnf_jax.normalization.method import normalize, require_room
from pbnf_jax.normalization.resonance import InvariantCenter
from pbnf_jax.normalization.result import Result, warn_of_lost_digits
from pbnf_jax.normalization.transform import Series, forward_map, hamiltonian_and_generator
from pbnf_jax.polynomial.monomials import exponents_up_to, rank


def center_manifold(
    h: Callable[..., Any], z: Any, order: int, args: Sequence[Any] = ()
) -> "CenterManifold":
    """The invariant manifold tangent to the centres, with the Hamiltonian on it.

    Only the terms that are linear in the saddle and focus-focus coordinates are removed. Their
    divisors are at least the smallest hyperbolic rate, so resonances among the centres do no harm.

    Args:
        h: the Hamiltonian ``h(z, *args)``, written with ``jax.numpy``.
        z: an equilibrium ``(q, p)``, which is polished.
        order: the highest degree in ``z``.
        args: further arguments of ``h``.

    Examples:
        >>> import pbnf_jax as pb
        >>> def h(z):
        ...     x, y, px, py = z
        ...     return (px**2 - x**2 + py**2 + y**2) / 2 + x * y**2
        >>> cm = pb.center_manifold(h, [0, 0, 0, 0], 4)
        >>> cm.kinds
        ('saddle', 'center')
        >>> round(float(cm.embed([0.1, 0])[0]), 9)
        0.006
    """
    z, order = as_phase_point(z), as_order(order, 2)
    require_room(z.size, order)
    transform = normalize(h, z, order, args, InvariantCenter())
    warn_of_lost_digits(transform)
    return CenterManifold(transform)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CenterManifold(Result):
    """A centre manifold, from `center_manifold`.

    Its coordinates ``w`` are the q and then the p of the centres alone, in the order of
    ``frequencies``. ``kinds``, ``frequencies`` and ``matrix`` cover all modes.
    """

    _KIND = "center-manifold"

    def hamiltonian(self, w: Any) -> Array:
        """The energy at ``w``: a plain Hamiltonian, with its equilibrium at zero."""
        return self._on_centers(self._transform.derive(hamiltonian_and_generator)[0], w)

    def embed(self, w: Any) -> Array:
        """The point z of the full phase space that has centre coordinates ``w``."""
        return self._on_centers(self._transform.derive(forward_map), w)

    def _on_centers(self, series: Series, w: Any) -> Array:
        """Evaluate with the hyperbolic coordinates at zero. The centres are the last modes."""
        transform, w = self._transform, as_real(w, "w")
        d, size = self.frequencies.shape[-1], w.shape[-1] if w.ndim else 0
        xp = array_module(transform)
        centers = (xp.asarray(transform.kind_codes) == CENTER).sum(axis=-1)
        fits = 2 * centers == size
        if size % 2 or not 0 < size <= 2 * d or (xp is np and not fits.any()):
            raise PbnfError(
                "w must hold the q and then the p of each centre, and no hyperbolic coordinate. "
                f"It has shape {w.shape}, and the number of centres is {centers}."
            )
        columns = np.flatnonzero(np.arange(2 * d) % d >= d - size // 2)
        powers = exponents_up_to(size, series.order)
        full = np.zeros((len(powers), 2 * d), int)
        full[:, columns] = powers
        coefficients = xp.take(xp.asarray(series.coefficients), rank(full), len(transform.batch))
        # In a batch, a member with another number of centres has no such coordinates.
        linear = xp.asarray(series.linear)[..., columns[:, None], columns]
        linear = xp.where(fits[..., None, None], linear, np.nan)
        origin = np.zeros((*transform.batch, size))
        return transform.apply(Series(origin, linear, coefficients, series.order), w, "w")

    def __repr__(self) -> str:
        title = f"Centre manifold of order {self.order}"
        return self._summary(title) or f"{title} ({', '.join(self.kinds)})"
