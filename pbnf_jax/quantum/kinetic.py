"""The Weyl symbol of a mechanical system's true kinetic operator.

It is the reduced Hamiltonian plus terms in ħ², ħ⁴, ...: a potential that comes from the ordering of
the momenta and from the volume element, and under SO(3), the symbols of products of Ĵ.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_args, as_real
from pbnf_jax.checks.status import (
    PbnfError,
    Status,
    array_module,
    blank_unless,
    is_concrete,
)
from pbnf_jax.normalization.transform import Transform
from pbnf_jax.reduction.groups.so3 import DEPRIT, SO3, chart_axes
from pbnf_jax.reduction.isotropy import CollinearSystem
from pbnf_jax.reduction.mechanical import MechanicalSystem
from pbnf_jax.reduction.system import ReducedSystem

_WHOLE = 1e-9  # j may be this far from a whole number, relative to its size
_TURNING_LINE = (
    "A linear molecule is quantised at momentum 0 only. For its rotational levels, take B, alpha, "
    "the distortion and the l-doubling from vibrations."
)


def as_hbar(hbar: Any) -> Array:
    hbar = as_real(hbar, "hbar")
    if hbar.shape or (is_concrete(hbar) and not 0 < float(hbar) < np.inf):
        raise PbnfError(f"hbar must be one positive number, in the units of q p, not {hbar}.")
    return hbar


def quantized(
    h: Any, order: int, hbar: Array, args: Sequence[Any], batched: bool = False
) -> tuple[Callable[..., Any], Callable[..., Array] | None, Any]:
    """The classical Hamiltonian, its corrections for a `Symbol`, and whether args are allowed.

    A plain function is its own symbol. If ``batched``, the momentum's first axis runs over members.
    """
    system = getattr(h, "__self__", h)
    if not isinstance(system, ReducedSystem):
        return h, None, True
    if h is not system or not isinstance(system, MechanicalSystem):
        raise PbnfError(
            "A reduced Hamiltonian is not the symbol of the true kinetic operator, which only a "
            "MechanicalSystem can give: pass that itself, with args=(momentum,). To take this "
            "Hamiltonian as the Weyl symbol all the same, wrap it in a lambda."
        )
    if len(as_args(args)) != 1:
        raise PbnfError("A MechanicalSystem takes its momentum and no more: args=(momentum,).")
    corrections = functools.partial(_corrections, system, order // 4, hbar) if order > 3 else None
    return system.hamiltonian, corrections, _is_allowed(system, args[0], hbar, batched)


def refuse_unless(allowed: Any, transform: Transform) -> Transform:
    """Fail the members whose traced momentum no state has."""
    if is_concrete(allowed):
        return transform

    def refuse(allowed: Array, member: Transform) -> Transform:
        status = jnp.where(allowed, member.status, np.int32(Status.NOT_QUANTIZED))
        return dataclasses.replace(blank_unless(allowed, member), status=status)

    return (jax.vmap(refuse) if transform.batch else refuse)(allowed, transform)


def _is_allowed(system: MechanicalSystem, momentum: Any, hbar: Array, batched: bool) -> Any:
    """Raises if it is known not to be."""
    group = system.symmetry
    if not group.structure_constants.any():
        return True
    if not isinstance(group, SO3) or group._chart is not DEPRIT:
        raise PbnfError(
            "Only Abelian groups, and pb.SO3() in its own chart, can be quantised. For a symbol "
            "that you know, pass it as a plain function."
        )
    with jax.ensure_compile_time_eval():
        momentum = as_real(momentum, "momentum")
    xp = array_module(momentum, hbar)
    rows = xp.asarray(momentum).reshape(len(momentum) if batched else 1, -1)
    size = xp.sqrt(((rows / xp.asarray(hbar)) ** 2).sum(axis=1))
    allowed = (size == 0) | (xp.abs(size - 0.5 - xp.round(size - 0.5)) <= _WHOLE * size)
    if isinstance(system, CollinearSystem):
        allowed = size == 0
        if xp is np and not allowed.all():
            raise PbnfError(_TURNING_LINE, Status.NOT_QUANTIZED)
    if xp is np and not allowed.all():
        raise PbnfError(
            f"The momentum is {size[~allowed][0]:.12g} hbar. {Status.NOT_QUANTIZED.message}",
            Status.NOT_QUANTIZED,
        )
    return allowed if batched else allowed[0]


def _corrections(system: MechanicalSystem, count: int, hbar: Array, z: Array, mu: Any) -> Array:
    """The terms with ħ², ..., ħ^(2 count) at z = (q, u, p, v)."""
    q, d = system.split(z, mu)[0], z.size // 2
    potential, compliance = system._kinetic_terms(q)
    terms: list[Any] = [hbar**2 * potential, *[0.0] * (count - 1)]
    if d > q.size:
        length, axes = chart_axes(system.symmetry._as_momentum(mu))
        turning = _rotor(axes @ compliance @ axes.T, z[d - 1], z[-1], length, hbar, count)
        terms = [a + b for a, b in zip(terms, turning, strict=True)]
    return jnp.stack(terms)


def _rotor(compliance: Array, u: Array, v: Array, r: Array, hbar: Array, count: int) -> list[Array]:
    """What the symbol of ½ Ĵᵀ compliance Ĵ adds to its classical value, by powers of ħ².

    With r = ħ(j + ½), Deprit's chart gives the exact symbols of the components. Among their
    products, with S = r² − v² − ħ²/4 and W = √(S² − ħ²v²), only these change:

        Jy² → (S − W cos 2u)/2,    Jz² → (S + W cos 2u)/2,    Jy Jz → W sin 2u / 2.
    """
    classical = r**2 - v**2
    ratio = hbar**2 / classical
    square: list[Any] = [-ratio * (0.5 + v**2 / classical), ratio**2 / 16, *[0.0] * count]
    root: list[Any] = []  # The series of W / classical, less 1, from that of its square.
    for term in square[:count]:
        root.append((term - sum(a * b for a, b in zip(root, root[::-1], strict=True))) / 2)
    (yy, yz), (_, zz) = compliance[1:, 1:]
    wave = ((zz - yy) * jnp.cos(2 * u) + 2 * yz * jnp.sin(2 * u)) * classical / 4
    return [wave * root[0] - (yy + zz) * hbar**2 / 16, *(wave * term for term in root[1:])]
