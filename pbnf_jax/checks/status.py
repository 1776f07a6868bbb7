"""Why a computation failed: an exception in a plain call, a status code under a transform."""

import enum
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")
_UNKNOWN = jax.core.Tracer, jax.ShapeDtypeStruct


class Status(enum.IntEnum):
    """The values of a result's ``status``.

    Examples:
        >>> import pbnf_jax as pb
        >>> pb.Status(pb.find_equilibrium(lambda z: z @ z, [1, 0]).status).name
        'OK'
    """

    OK = 0
    NOT_FINITE = 1
    NOT_SMOOTH = 2
    NOT_CONVERGED = 3
    NOT_AN_EQUILIBRIUM = 4
    ZERO_EIGENVALUE = 5
    JORDAN_BLOCK = 6
    ISOTROPY = 7
    NOT_TRANSVERSE = 8
    NON_POSITIVE_MASS = 9
    OFF_BRANCH = 10
    NOT_QUANTIZED = 11
    NOT_CONSERVED = 12

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """Accept a result's ``status`` as it is: an array, which cannot be looked up."""
        return cls(int(value)) if getattr(value, "shape", None) == () else None

    @property
    def message(self) -> str:
        """The cause and its remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The computation succeeded.",
    Status.NOT_FINITE: (
        "The function is not finite (NaN or infinite) at the point. Check the point and the "
        "arguments for a collision, a collinear shape or a square root of a negative number."
    ),
    Status.NOT_SMOOTH: (
        "The function is not smooth at the point, so it has no Taylor series there. Rewrite any "
        "abs, sqrt or norm of zero, and any where on its boundary."
    ),
    Status.NOT_CONVERGED: (
        "The search for an equilibrium did not converge. Start from a closer guess, and check "
        "that an equilibrium exists for these arguments."
    ),
    Status.NOT_AN_EQUILIBRIUM: (
        "The point is not near an equilibrium: the gradient of the Hamiltonian does not vanish "
        "there. Locate one with find_equilibrium or relative_equilibrium and pass its z."
    ),
    Status.ZERO_EIGENVALUE: (
        "The linearisation has a zero eigenvalue (a zero frequency), so the equilibrium is "
        "degenerate. Reduce any continuous symmetry first, or move the parameter off the "
        "bifurcation."
    ),
    Status.JORDAN_BLOCK: (
        "The linearisation has a Jordan block: two modes collide (a Hamiltonian-Hopf point) and "
        "cannot be diagonalised. Move the parameter off the collision."
    ),
    Status.ISOTROPY: (
        "The shape has isotropy: part of the symmetry group leaves it fixed (collinear bodies, "
        "or bodies on the axis), so the inertia tensor is singular. For collinear bodies in "
        "space, use systems.linear_n_body or Molecule. Otherwise choose a shape off the axis."
    ),
    Status.NOT_TRANSVERSE: (
        "The section is not transverse to the group: a change of shape only moves the bodies "
        "along the symmetry, or not at all. Remove the redundant shape coordinate."
    ),
    Status.NON_POSITIVE_MASS: (
        "A mass is not positive. Give positive masses, or a positive definite metric."
    ),
    Status.OFF_BRANCH: (
        "The branch does not reach this parameter: it turns at a fold or ends first. Use "
        "continuation to see where."
    ),
    Status.NOT_QUANTIZED: (
        "No quantum state has this angular momentum. Give 0 for j = 0, and hbar * (j + 0.5) for "
        "a whole j above that."
    ),
    Status.NOT_CONSERVED: (
        "The quantity given as conserved has no quadratic part at the equilibrium, or one that the "
        "Hamiltonian's does not conserve. Check its signs, and that it is about the same origin."
    ),
}


class PbnfError(ValueError):
    """Bad input or a failed computation. The message names the cause and the remedy.

    Attributes:
        status: the code that the same failure gives under ``jit`` or ``vmap``, or None for
            input that is refused there too.

    Examples:
        >>> import pbnf_jax as pb
        >>> try:
        ...     pb.find_equilibrium(lambda z: z[0] + z[1] ** 2, [0, 0])
        ... except pb.PbnfError as error:
        ...     print(error.status.name)
        NOT_CONVERGED
    """

    def __init__(self, message: str, status: Status | None = None) -> None:
        super().__init__(message)
        self.status = status


class AccuracyWarning(RuntimeWarning):
    """A result has few digits left, or lies beyond its series or the range of float64."""


def is_concrete(*trees: Any) -> bool:
    """Whether every leaf has a value now, as opposed to being traced or only a shape."""
    return not any(isinstance(leaf, _UNKNOWN) for leaf in jax.tree.leaves(trees))


def without_derivative(tree: T) -> T:
    """``stop_gradient``, which is skipped for known values because it would compile."""
    return tree if is_concrete(tree) else jax.lax.stop_gradient(tree)


def known(tree: Any, what: str = "This") -> Any:
    """A tree's values on the host. ``grad`` leaves them known, but ``jit`` and ``vmap`` do not."""
    if not is_concrete(tree := without_derivative(tree)):
        raise PbnfError(f"{what} needs known values. Call it outside jit and vmap; grad works.")
    return jax.device_get(tree)


def array_module(*trees: Any) -> Any:
    """NumPy if every leaf is known, since it compiles nothing, and otherwise ``jax.numpy``."""
    return np if is_concrete(trees) else jnp


def first_failure(*checks: tuple[Any, Any]) -> Array:
    """The status of the first ``(failed, status)`` pair that failed, or OK."""
    status = jnp.int32(Status.OK)
    for failed, code in reversed(checks):
        status = jnp.where(failed, jnp.int32(code), status)
    return status


def raise_on_failure(status: Any, explain: Callable[[Status], str | None] | None = None) -> None:
    """Raise for a known, failed status. ``explain`` may give a more specific message."""
    if is_concrete(status) and (code := Status(int(status))) != Status.OK:
        raise PbnfError((explain(code) if explain else None) or code.message, code)


def blank_unless(ok: Any, tree: T) -> T:
    """Replace every floating-point leaf by NaN unless ``ok``."""
    return jax.tree.map(lambda x: jnp.where(ok, x, np.nan) if is_inexact(x) else x, tree)


def isolate_failure(compute: Callable[..., T]) -> Callable[..., T]:
    """Give a failed result (one whose ``status`` is not OK) a zero derivative.

    Otherwise its NaNs would reach every parameter that the members of a batch share.
    """
    isolated = jax.custom_jvp(compute)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
        result: Any
        result, linear = jax.linearize(compute, *primals)

        def gate(tree: Any) -> Any:
            ok = result.status == Status.OK
            return jax.tree.map(lambda x: jnp.where(ok, x, 0) if is_inexact(x) else x, tree)

        return result, gate(linear(*gate(tangents)))

    isolated.defjvp(rule)
    return isolated


def is_inexact(x: Any) -> bool:
    """Whether a number, an array or a type of array is real or complex."""
    return jnp.issubdtype(x.dtype if hasattr(x, "dtype") else type(x), jnp.inexact)
