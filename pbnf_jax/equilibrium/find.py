"""The search for an equilibrium."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from pbnf_jax.checks.digits import point_text
from pbnf_jax.checks.inputs import as_args, as_phase_point
from pbnf_jax.checks.status import (
    PbnfError,
    Status,
    blank_unless,
    is_concrete,
    isolate_failure,
    raise_on_failure,
)
from pbnf_jax.compilation.stage import Stage, is_plain, rehearsal
from pbnf_jax.compilation.waiting import announced
from pbnf_jax.equilibrium.descent import descend_and_iterate
from pbnf_jax.equilibrium.implicit import implicit, newton
from pbnf_jax.equilibrium.linearize import linearize
from pbnf_jax.equilibrium.newton import CriticalPoint
from pbnf_jax.jet.explain import explain
from pbnf_jax.recording.program import Program, trace


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Equilibrium:
    """A critical point of a Hamiltonian, from `find_equilibrium`.

    Attributes:
        z: the point (q, p).
        energy: the Hamiltonian's value there.
        status: a `Status` code. Unless it is 0, ``z`` and ``energy`` are NaN.
    """

    z: Array
    energy: Array
    status: Array
    _uncertainty: Any = dataclasses.field(default=None, kw_only=True)

    @property
    def ok(self) -> Array:
        """Whether the search succeeded."""
        return self.status == Status.OK

    def __repr__(self) -> str:
        shown = {name: value for name, value in vars(self).items() if name != "_uncertainty"}
        if isinstance(self.z, Array | np.ndarray) and is_concrete(self) and self.z.ndim == 1:
            shown |= {"z": point_text(self.z, self._uncertainty), "energy": f"{self.energy:.12g}"}
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in shown.items())})"


def find_equilibrium(h: Callable[..., Any], guess: Any, args: Sequence[Any] = ()) -> Equilibrium:
    """Solve ∇h(z) = 0, for a minimum or a saddle.

    Damped Newton steps are tried first. If they fail, a descent moves the guess and they are
    tried again. Both step back from where ``h`` is undefined. Derivatives of the result come from
    the implicit function theorem.

    Args:
        h: the Hamiltonian ``h(z, *args)``, written with ``jax.numpy``.
        guess: a point ``z = (q, p)``.
        args: further arguments of ``h``.

    Examples:
        >>> import pbnf_jax as pb
        >>> def kepler(z, momentum):
        ...     return z[1] ** 2 / 2 + momentum**2 / (2 * z[0] ** 2) - 1 / z[0]
        >>> pb.find_equilibrium(kepler, [3, 0], args=(2,)).z.round(12).tolist()
        [4.0, 0.0]
    """
    guess = as_phase_point(guess, "guess")
    program = trace_hamiltonian(h, guess, args)
    equilibrium = search(program, guess)
    raise_on_failure(
        equilibrium.status,
        lambda code: (
            explain(program, guess, 2)
            if code == Status.NOT_FINITE and is_concrete(program, guess)
            else None
        ),
    )
    return equilibrium


def trace_hamiltonian(h: Callable[..., Any], z: Array, args: Sequence[Any]) -> Program:
    """Record a function that must return a scalar."""
    program = trace(h, z, as_args(args))
    if program.shape:
        raise PbnfError(
            f"The Hamiltonian must return a scalar, but returns shape {program.shape}. Sum its "
            "terms, or index the result."
        )
    return program


@announced("the search for an equilibrium")
def search(program: Program, guess: Array) -> Equilibrium:
    """`find_equilibrium` for a recorded function, reporting failure only in the status."""
    if is_plain(program, guess):
        # A normal form usually follows, and its next stage can be traced while this one compiles.
        with rehearsal(lambda: linearize(newton(program, guess), None)):
            point = newton(program, guess)
        # The descent is compiled only if it turns out to be needed.
        if int(point.status) == Status.OK:
            return _as_equilibrium(point)
    return _search(program, guess)


@Stage
@isolate_failure
def _search(program: Program, guess: Array) -> Equilibrium:
    point = implicit(descend_and_iterate)(program, guess)
    return blank_unless(point.status == Status.OK, _as_equilibrium(point))


def _as_equilibrium(point: CriticalPoint) -> Equilibrium:
    return Equilibrium(point.z, point.energy, point.status, _uncertainty=point.uncertainty)
