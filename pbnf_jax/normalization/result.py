"""What a normal form and a centre manifold have in common."""

import dataclasses
import warnings
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from pbnf_jax.archive import FilePath, write
from pbnf_jax.checks.status import AccuracyWarning, PbnfError, Status, is_concrete, raise_on_failure
from pbnf_jax.equilibrium.modes import KIND_NAMES
from pbnf_jax.normalization.accuracy import FEW_DIGITS
from pbnf_jax.normalization.transform import Transform
from pbnf_jax.polynomial.monomials import degrees_up_to


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The user's view of a `Transform`.

    Attributes:
        parameters: the parameters of a sweep's members, or None.
    """

    _transform: Transform
    parameters: Any = None
    _KIND: ClassVar[str]

    @property
    def z(self) -> Array:
        """The equilibrium, polished."""
        return self._transform.z

    @property
    def energy(self) -> Array:
        """The Hamiltonian's value at the equilibrium."""
        return self._transform.energy

    @property
    def frequencies(self) -> Array:
        """Each mode's rate: λ at a saddle, α then β at a focus-focus pair, signed ω at a centre."""
        return self._transform.frequencies

    @property
    def matrix(self) -> Array:
        """The symplectic matrix with z ≈ self.z + matrix @ w."""
        return self._transform.matrix

    @property
    def order(self) -> int:
        """The highest degree in the phase-space variables."""
        return self._transform.order

    @property
    def status(self) -> Array:
        """A `Status` code. Unless it is 0, all values are NaN."""
        return self._transform.status

    @property
    def ok(self) -> Array:
        """Whether the computation succeeded."""
        return self.status == Status.OK

    @property
    def kinds(self) -> Any:
        """Each mode's kind: "saddle", "focus-focus" or "center", or "unknown" after a failure.

        A tuple for one result, and an array of strings for a batch.
        """
        codes, status = self._transform.kind_codes, self.status
        if not is_concrete(codes, status):
            raise PbnfError(
                "kinds are strings, which JAX cannot trace. Return the whole result from the "
                "jitted or vmapped function, and read its kinds outside."
            )
        failed = np.asarray(status)[..., None] != Status.OK
        names = np.where(failed, "unknown", np.array(KIND_NAMES)[np.asarray(codes)])
        return names if names.ndim > 1 else tuple(names.tolist())

    def __len__(self) -> int:
        if not self._transform.batch:
            raise TypeError("This is one result, not a batch, so it has no length.")
        return self._transform.batch[0]

    def __bool__(self) -> bool:
        """Always true, whatever the length. `ok` tells success."""
        return True

    def __getitem__(self, index: Any) -> Self:
        """A member, or several, of a batch."""
        batch = self._transform.batch
        if not batch:
            raise TypeError("This is one result, not a batch, so it cannot be indexed.")
        if not is_concrete(self, index):
            return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[index], self)
        chosen = np.arange(np.prod(batch)).reshape(batch)[index]
        places = np.unravel_index(chosen, batch)
        return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)[places]), self)

    def save(self, path: FilePath) -> None:
        """Write the result to an ``.npz`` file, which `load` reads."""
        if not is_concrete(self):
            raise PbnfError("save needs known values. Call it outside jit, vmap and grad.")
        extra: Any = {} if self.parameters is None else {"parameters": self.parameters}
        write(path, self._KIND, self._transform.to_arrays() | extra)

    def _summary(self, title: str) -> str | None:
        """One line for a result that has no table to print."""
        if not is_concrete(self) or not isinstance(self.status, Array | np.ndarray | np.generic):
            return f"{title}, traced"
        status = np.asarray(self.status)
        if status.ndim:
            return f"{title}, batch of shape {status.shape}, {np.sum(status == Status.OK)} ok"
        return f"{title}, failed. {Status(int(status)).message}" if status else None


def known_transform(result: Any, kind: type[Result], what: str) -> Transform:
    """A result's transform, for work on the host that needs one successful result."""
    if not isinstance(result, kind):
        remedy = " Pass its classical." if hasattr(result, "classical") else ""
        name = kind.__name__.replace("Base", "")
        raise PbnfError(f"{what} needs a {name}, not {type(result).__name__}.{remedy}")
    if not is_concrete(result):
        raise PbnfError(f"{what} needs known values. Call it outside jit, vmap and grad.")
    if result._transform.batch:
        raise PbnfError(f"{what} needs one result, not a batch. Pick a member with [i].")
    raise_on_failure(result.status)
    return result._transform


def warn_of_lost_digits(transform: Transform, stacklevel: int = 3) -> None:
    """Give an `AccuracyWarning` if a known result, or any member of a batch, has few digits."""
    if not is_concrete(transform):
        return
    digits = np.asarray(transform.accuracy.digits)
    digits = digits.reshape(-1, digits.shape[-1])
    members = np.flatnonzero((digits < FEW_DIGITS).any(axis=1))
    if not len(members):
        return
    first = digits[members[0]]
    degree = min(np.flatnonzero(first < FEW_DIGITS).tolist(), key=lambda k: k or len(first))
    what = {0: "the series", 1: "a frequency"}.get(
        degree, f"the largest coefficient of degree {degree} in the actions"
    )
    message = f"Rounding leaves {what} about {int(first[degree])} digits. {_REMEDY}"
    values = np.asarray(transform.coefficients).reshape(len(digits), -1)[members[0]]
    degrees = degrees_up_to(transform.frequencies.shape[-1], transform.order // 2)
    if degree > 1 and not 1e-300 < np.abs(values[degrees == degree]).max() < np.inf:
        message = _OUT_OF_RANGE.format(degree)
    if transform.batch:
        message = f"In {len(members)} of {len(digits)} members, from index {members[0]}: {message}"
    warnings.warn(message, AccuracyWarning, stacklevel=stacklevel)


_REMEDY = (
    "A form's error(powers) gives each coefficient's. Write h in coordinates in which its terms "
    "do not cancel (near L3, L4 or L5, use polar_restricted_three_body), put their origin near the "
    "equilibrium, move away from a bifurcation or a singularity, or lower the order."
)
_OUT_OF_RANGE = (
    "In these units the coefficients of degree {} in the actions pass the range of float64, and "
    "are zero or infinite. The maps, frequency_map and flow are not affected. Use units in which "
    "the actions are nearer to 1, or lower the order."
)
