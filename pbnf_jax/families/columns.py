"""The arrays of a saved branch, and the checks that they fit together."""

import numpy as np

from pbnf_jax.archive import Contents
from pbnf_jax.equilibrium.modes import KIND_NAMES
from pbnf_jax.families.arclength import REASONS

# NumPy's letter for each array's type, and its axes: points, coordinates and modes.
_LAYOUT = {
    "parameters": ("f", "p"),
    "z": ("f", "pc"),
    "energy": ("f", "p"),
    "frequencies": ("f", "pm"),
    "eigenvalues": ("c", "pm"),
    "kinds": ("U", "pm"),
    "reason": ("U", ""),
}


def require_branch(contents: Contents) -> None:
    """Refuse arrays that no continuation could have given."""
    shape = contents["z"].shape
    if len(shape) != 2 or 0 in shape or shape[1] % 2:
        raise contents.damaged(f"'z' has shape {shape}, which is no list of phase-space points")
    axes = {"p": shape[0], "c": shape[1], "m": shape[1] // 2}
    for name, (dtype, letters) in _LAYOUT.items():
        contents.require_shapes({name: tuple(axes[letter] for letter in letters)})
        contents.require_types({name: dtype})
    if contents["eigenvalues"].dtype != np.complex128:
        raise contents.damaged("its eigenvalues are not in double precision")

    kinds = contents["kinds"]
    known, focus = kinds != "unknown", kinds == "focus-focus"
    rates, values = contents["frequencies"], contents["eigenvalues"]
    rate = np.where(kinds == "center", values.imag, values.real)
    finite = "parameters", "z", "energy"
    valid = {name: np.isfinite(contents[name]) for name in finite} | {
        "kinds": np.isin(kinds, [*KIND_NAMES, "unknown"])
        & (focus.sum(axis=1, keepdims=True) % 2 == 0),
        "frequencies": np.isfinite(rates) == known,
        "eigenvalues": (np.isfinite(values) == known) & (~known | focus | (rate == rates)),
        "reason": np.isin(contents["reason"], list(REASONS)),
    }
    contents.require_values(**valid)
