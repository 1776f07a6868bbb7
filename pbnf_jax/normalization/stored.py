"""The arrays of a saved transform: whether they fit together, and what format 1 lacks."""

from typing import Any

import numpy as np

from pbnf_jax.archive import Contents
from pbnf_jax.checks.status import Status
from pbnf_jax.equilibrium.modes import CENTER, FOCUS, FOCUS_PARTNER, SADDLE, apply_j, eigenvalues
from pbnf_jax.normalization.accuracy import EPS, TINY
from pbnf_jax.normalization.terms import part_sizes, terms
from pbnf_jax.polynomial.monomials import count_up_to, degrees_up_to

_TYPES = {"status": "i", "kind_codes": "i", "kept": "b"}  # all others are floats
QUANTUM_ARRAYS = "hbar", "hbar_folded"


def checked_arrays(contents: Contents) -> tuple[dict[str, Any], int]:
    """The arrays of a transform in today's format, and its order."""
    contents.require_shapes({"order": ()})
    contents.require_types({"order": "i"})
    order, batch = int(contents["order"]), contents["status"].shape
    n = contents["z"].shape[-1] if contents["z"].ndim else 0
    if n % 2 or not n or not 2 <= order <= (contents["folded"].shape or [0])[-1]:
        raise contents.damaged(
            f"no form has order {order} and {n} variables in arrays of this shape"
        )
    d, size, actions = n // 2, count_up_to(n, order), count_up_to(n // 2, order // 2)
    rows = {"energy": (), "status": (), "frequencies": (d,), "kind_codes": (d,), "z": (n,)}
    rows |= {"scales": (n,), "matrix": (n, n), "coefficients": (actions,)}
    rows |= {"folded": (size,), "kept": (size,)}
    if contents["pbnf_format"] > 1:
        rows |= {"z_errors": (n,), "coefficient_errors": (actions,), "term_errors": (order + 1,)}
        rows |= {"digits": (order // 2 + 1,)}
    if "hbar" in contents or str(contents["kind"]).startswith("quantum"):
        rows |= {"hbar": (), "hbar_folded": (sum(part_sizes(n, order)[1:]),)}
    contents.require_shapes({name: (*batch, *row) for name, row in rows.items()})
    contents.require_types({name: _TYPES.get(name, "f") for name in rows})
    arrays = {name: contents[name] for name in rows}
    if problem := _contradiction(arrays):
        raise contents.damaged(problem)
    return (arrays if "digits" in arrays else arrays | _rough_errors(arrays, order)), order


def _contradiction(arrays: dict[str, np.ndarray]) -> str | None:
    """What no computation could have given, if anything."""
    if not np.isin(arrays["status"], list(Status)).all():
        return "its status is unknown"
    if not np.isin(arrays["kind_codes"], [SADDLE, FOCUS, FOCUS_PARTNER, CENTER]).all():
        return "a mode is of an unknown kind"
    good = {name: array[arrays["status"] == Status.OK] for name, array in arrays.items()}
    kinds, d = good["kind_codes"], good["kind_codes"].shape[-1]
    paired = np.roll(kinds == FOCUS, 1, axis=-1) == (kinds == FOCUS_PARTNER)
    ranks = np.where(kinds == FOCUS_PARTNER, FOCUS, kinds)
    if not paired.all() or (kinds[:, 0] == FOCUS_PARTNER).any() or (np.diff(ranks) < 0).any():
        return "its modes are out of order"
    # A coefficient in extreme units may overflow, and its error with it.
    for name in ("z", "energy", "frequencies", "matrix", "scales", *set(good) - set(_TYPES)):
        overflows = name.endswith(("coefficients", "coefficient_errors", "folded", "term_errors"))
        if not overflows and not np.isfinite(good[name]).all():
            return f"{name!r} is not finite, although the status is OK"
    if (good["scales"] <= 0).any() or any((good[k] < 0).any() for k in good if "errors" in k):
        return "a scale or an error is negative"
    if "hbar" in good and (good["hbar"] <= 0).any():
        return "ħ is not positive"
    lowest = np.column_stack([good["energy"], good["frequencies"]])
    if not np.array_equal(good["coefficients"][:, : d + 1], lowest):
        return "its first coefficients are not its energy and frequencies"
    j = apply_j(np.eye(2 * d))
    matrix, sizes = good["matrix"], np.abs(good["matrix"])
    if (np.abs(matrix.mT @ j @ matrix - j) > 1e-4 * (1 + sizes.mT @ np.abs(j) @ sizes)).any():
        return "its matrix is not symplectic"
    return None


def _rough_errors(arrays: dict[str, np.ndarray], order: int) -> dict[str, np.ndarray]:
    """Errors for format 1, which has none: from the terms' sizes and the matrix's condition."""
    batch, d = arrays["status"].shape, arrays["frequencies"].shape[-1]
    table, matrix = terms(d, order), np.abs(arrays["matrix"])
    rates = eigenvalues(arrays["kind_codes"], arrays["frequencies"])
    condition = (np.roll(matrix, d, (-2, -1)).mT @ matrix).max(axis=(-2, -1))
    level = EPS * condition * np.abs(rates).max(axis=-1) / np.abs(rates).min(axis=-1)
    remainders = np.abs(arrays["folded"] * np.where(arrays["kept"], 1, rates @ table.vectors.T))
    edges = [count_up_to(2 * d, degree - 1) for degree in range(order + 1)]
    sizes = np.maximum.reduceat(remainders, edges, axis=-1)
    by_degree = sizes * level[..., None] * np.arange(order + 1) ** 2

    degrees = degrees_up_to(d, order // 2)
    unit, values = (
        arrays["scales"][..., :1] * arrays["scales"][..., d : d + 1],
        arrays["coefficients"],
    )
    with np.errstate(all="ignore"):
        errors = np.exp(np.log(by_degree[..., 2 * degrees]) - degrees * np.log(unit))
        errors = np.where(degrees < 2, 4 * level[..., None] * np.abs(values), errors)
        edges = [count_up_to(d, degree - 1) for degree in range(order // 2 + 1)]
        worst, largest = (np.maximum.reduceat(np.abs(x), edges, axis=-1) for x in (errors, values))
        digits = -np.log10(np.clip(np.nan_to_num(worst / (largest + TINY), nan=1), EPS, 1))
    return {
        "z_errors": 4 * EPS * np.abs(arrays["z"]),
        "coefficient_errors": errors,
        "term_errors": by_degree,
        "digits": np.where(arrays["status"][..., None], np.nan, digits.reshape(*batch, -1)),
    }
