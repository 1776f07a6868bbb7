"""Rules for the factorisations of a matrix, which jump where LAPACK changes a sign or a pivot."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pbnf_jax.jet.interpreter import Jet, rule
from pbnf_jax.jet.rules.choices import on_boundary
from pbnf_jax.jet.rules.fallback import integrate
from pbnf_jax.jet.rules.solves import is_singular
from pbnf_jax.jet.values import Series, is_active, spoil
from pbnf_jax.recording.graph import Step


def _unless(jet: Jet, rough: Array, results: list[Any]) -> list[Any]:
    """The results, spoiled for those matrices of a stack where the factors are ``rough``."""
    results = list(map(jet.activate, results))
    return [spoil(y, lax.expand_dims(rough, range(rough.ndim, y.value.ndim))) for y in results]


@rule("cholesky")
def _cholesky(jet: Jet, step: Step, a: Series) -> list[Any]:
    (factor,) = results = integrate(jet, step, a)
    if not is_active(factor):
        return results
    lower = lax.stop_gradient(factor.value)
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    root = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    return _unless(jet, is_singular(root.mT.conj() @ root, jet.spread(a)), results)


@rule("lu")
def _lu(jet: Jet, step: Step, a: Series) -> list[Any]:
    results = integrate(jet, step, a)
    factors, _, order = results
    if not is_active(factors):
        return results
    # The factors are those of the leading square block, which determines the rest.
    n = min(a.value.shape[-2:])
    block, spread = (
        jnp.take_along_axis(each, order[..., :n, None], -2)[..., :n]
        for each in (lax.stop_gradient(a.value), jet.spread(a))
    )
    rough = is_singular(jnp.linalg.inv(block), spread)
    # Neither the solution of a system nor a function with a derivative rule depends on the pivots.
    if not jet.depth and not _only_solves(jet, step):
        # An entry of L has modulus 1 if its row could as well have been the pivot.
        rivals = jet.call(lambda lu: (jnp.tril(lu, -1) * lu.conj()).real, factors)
        rough |= on_boundary(jet, rivals, np.ones(())).any((-2, -1))
    return _unless(jet, rough, results)


def _only_solves(jet: Jet, step: Step) -> bool:
    """Whether the factors serve only to solve with both L and U."""
    if jet.graph is None or step.outputs[0] in jet.graph.outputs:
        return False
    readers = [each for each in jet.graph.steps if step.outputs[0] in each.inputs]
    uses = {(each.name, each.params.get("lower")) for each in readers}
    return uses == {("triangular_solve", True), ("triangular_solve", False)}


@rule("qr")
def _qr(jet: Jet, step: Step, a: Series) -> list[Any]:
    results = integrate(jet, step, a)
    pivoting = step.params["pivoting"]
    if pivoting:
        a = jet.call(
            lambda a, order: jnp.take_along_axis(a, order[..., None, :], -1), a, results[2]
        )
    choices = jet.call(functools.partial(_householder_choices, pivoting=pivoting), a)
    return _unless(jet, jet.activate(choices).where_unsure.any(-1), results)


def _householder_choices(a: Array, pivoting: bool) -> Array:
    """Every decision that LAPACK takes while it reflects the columns of a matrix in turn."""
    choices = []
    for _ in range(min(a.shape[-2:])):
        head, below = a[..., :1, 0], a[..., 1:, 0]
        squares = (a * a.conj()).real.sum(-2)
        # A column that is in place is left alone, but one that is nearly so changes its sign.
        parts = jnp.concatenate([below.real, below.imag, head.imag], -1)
        in_place = (parts == 0).all(-1, keepdims=True)
        choices += [in_place, ~in_place & (head.real < 0), squares[..., :1] > 0]
        if pivoting:
            choices.append(squares[..., :1] > squares[..., 1:])
        length = jnp.sqrt(squares[..., :1]) * jnp.where(lax.stop_gradient(head).real < 0, -1, 1)
        normal = jnp.concatenate([head + length, below], -1)[..., None]
        weight = 1 / (length * (length + head.conj()))[..., None]
        a = (a - weight * normal * (normal.mT.conj() @ a))[..., 1:, 1:]
    return jnp.concatenate(choices, -1)
