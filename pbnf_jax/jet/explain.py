"""Which operation makes a series NaN, and what to write instead."""

import os
from typing import Any

import numpy as np
from jax import Array
from jax.extend import source_info_util

from pbnf_jax.checks.status import Status, is_inexact
from pbnf_jax.compilation.stage import Stage
from pbnf_jax.jet.series import as_planes, generic_offsets, start
from pbnf_jax.jet.values import TERM_AXES, Choice, Series, is_active, value_of
from pbnf_jax.recording.dependence import has_varying_test
from pbnf_jax.recording.graph import Graph, Step
from pbnf_jax.recording.program import Program

_ROOT = "Write squares without the root: p @ p for norm(p)**2."
_BRANCH = "Use the one smooth formula that holds on both sides, or move the point off the boundary."
_JUMP = "Move the point off the jump, or compute that value outside the function."
_POLE = "Cancel the singular factor by hand."
_DOUBLE = "Use only isolated values and their vectors, or else the trace or determinant."
_END = "Move the point off it, or use a variable in which the function is smooth there."
_MATRIX = "Move the point, or remove the redundant rows and columns."
_FACTORS = "Use `cholesky` or `solve`, which choose no signs or pivots that matter."
_LOOP = (
    "If it iterates to a root, wrap it in jax.lax.custom_root or tighten its tolerance. Otherwise "
    "give it a fixed number of passes."
)
# For each kind of step: what the user calls it, and the rewrite.
_KINKS = {
    name: advice
    for names, advice in {
        ("sqrt", "rsqrt", "cbrt"): ("a `sqrt` or `norm` of zero", _ROOT),
        ("pow", "fractional_pow"): ("a real power (`**`) of zero or of a negative number", _ROOT),
        ("abs",): ("`abs` of zero", "Write x**2 for abs(x)**2, and (z * z.conj()).real for |z|²."),
        ("max", "reduce_max", "argmax", "cummax"): ("a `max` or `clip` at a tie", _BRANCH),
        ("min", "reduce_min", "argmin", "cummin", "clamp"): ("a `min` or `clip` at a tie", _BRANCH),
        ("sort", "top_k"): ("a `sort` at a tie", _BRANCH),
        ("lt", "le", "gt", "ge", "eq", "ne"): ("a `where` or `cond` on its boundary", _BRANCH),
        ("sign",): ("`sign` of zero", _JUMP),
        ("floor", "ceil", "round", "rem"): ("`floor`, `ceil`, `round` or `%` at a jump", _JUMP),
        ("atan2",): (
            "`arctan2` at the origin or on its cut",
            "Measure the angle from another axis.",
        ),
        ("div", "integer_pow", "log", "log1p", "log2"): (
            "a division by zero or a `log` of zero",
            _POLE,
        ),
        ("tan",): ("`tan` at a pole", _POLE),
        ("lgamma", "digamma", "polygamma", "zeta"): ("a gamma or zeta function at a pole", _POLE),
        ("asin", "acos"): ("`arcsin` or `arccos` at ±1", _END),
        ("acosh", "atanh"): ("`arccosh` or `arctanh` at an end of its domain", _END),
        ("erf_inv",): ("`erfinv` at ±1", _END),
        ("custom_linear_solve", "triangular_solve"): (
            "`solve` or `inv` of a singular matrix",
            _MATRIX,
        ),
        ("cholesky",): ("`cholesky` of a singular matrix", _MATRIX),
        ("lu",): ("`lu` of a singular matrix, or at a tie between pivots", _FACTORS),
        ("qr",): ("`qr` of a singular matrix, or where its factors change sign", _FACTORS),
        ("eigh",): ("`eigh` at a repeated eigenvalue", _DOUBLE),
        ("svd",): ("`svd` at a singular value that is zero or repeated", _DOUBLE),
        ("while",): ("a `while_loop` whose stopping test would differ nearby", _LOOP),
    }.items()
    for name in names
}


def explain(
    program: Program, x: Array, order: int, directions: Any = None, margin: Any = None
) -> str | None:
    """Why the series at a known point is not finite, or None if it is."""
    return diagnose(program, x, order, directions, margin)[1]


def diagnose(
    program: Program, x: Array, order: int, directions: Any = None, margin: Any = None
) -> tuple[Status, str | None]:
    """The status that a failure at this point deserves, and the message of `explain`."""
    if not np.isfinite(x).all():
        return Status.NOT_FINITE, "The point is not finite: it holds a NaN or an infinity."
    if directions is None:
        directions = np.vstack([np.eye(len(x)), generic_offsets(len(x))])
    graph, (output,) = program.graph, program.graph.outputs
    results = _slots(
        program.as_written(), x, as_planes(np.asarray(directions)), margin, max(order, 1)
    )
    values, expansions = (dict(zip(graph.all_slots(), each, strict=True)) for each in results)
    if _faults(values[output]).any():
        step = _origin(graph, values)
        cause = "a constant or an argument" if step is None else f"`{step.name}`{_place(step)}"
        return Status.NOT_FINITE, (
            f"The function is not finite at the point: {cause} gives NaN or infinity. Check the "
            "point and the arguments for a collision, a collinear shape or a root of a negative "
            "number."
        )
    step = _origin(graph, expansions) if _faults(expansions[output]).any() else None
    if step is None:
        return Status.NOT_FINITE, None
    return (
        Status.NOT_SMOOTH,
        f"The function is not smooth at the point: {_describe(step, expansions)}",
    )


@Stage
def _slots(program: Program, x: Array, planes: Array, margin: Any, order: int) -> list[list]:
    """Every intermediate result, as a plain value and as a series."""
    graph, (jet, line) = program.graph, start(x, planes, order, margin)
    values = graph.slots(lambda step, operands: step(*operands), [x, *program.numbers()])
    expansions = graph.slots(jet.enter(graph).apply, [line, *program.numbers()])
    # Equal programs share this code, but may number their slots differently.
    return [[each[i] for i in graph.all_slots()] for each in (values, expansions)]


def _faults(operand: Any) -> np.ndarray:
    """Where an operand is not finite, or is unsure."""
    if isinstance(operand, Series):
        return _faults(operand.value) | _faults(operand.terms).any(TERM_AXES)
    if isinstance(operand, Choice):
        return np.asarray(operand.where_unsure)
    return ~np.isfinite(operand) if is_inexact(operand) else np.zeros(operand.shape, bool)


def _origin(graph: Graph, slots: dict[int, Any]) -> Step | None:
    """The step, followed back from the output, that makes a fault out of sound operands."""
    (slot,) = graph.outputs
    for step in reversed(graph.steps):
        if slot not in step.outputs:
            continue
        faults = [_faults(slots[i]) for i in step.inputs]
        if step.name == "select_n":  # A branch that is not taken is not to blame.
            which = np.asarray(value_of(slots[step.inputs[0]]))
            faults[1:] = [fault & (which == k) for k, fault in enumerate(faults[1:])]
        blamed = [i for i, fault in zip(step.inputs, faults, strict=True) if fault.any()]
        if not blamed:
            return step
        slot = blamed[0]
    return None


def _describe(step: Step, slots: dict[int, Any]) -> str:
    is_solve = step.name == "custom_linear_solve"
    inside = [step] if is_solve else list(Graph((), {}, (step,), (), ()).walk())
    active = [is_active(slots[i]) for i in step.inputs]
    if step.name == "while" and not has_varying_test(step, active):
        inside = inside[1:]  # A loop that only counts is not to blame.
    found = list(dict.fromkeys(_KINKS[each.name] for each in inside if each.name in _KINKS))
    if not found:
        return (
            f"`{step.name}`{_place(step)} is singular there, or its derivatives overflow. Move the "
            "point, or rescale the variables."
        )
    within = "" if found[0] == _KINKS.get(step.name) else f" inside `{step.name}`"
    names, advice = zip(*found, strict=True)
    return f"it has {', or '.join(names)}{within}{_place(step)}. {advice[0]}"


def _place(step: Step) -> str:
    place = source_info_util.summarize(step.source)
    # A program that was traced again has lost the user's lines.
    return f" at {place}" if place and os.path.dirname(__file__) not in place else ""
