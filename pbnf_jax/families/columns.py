"""The arrays of a saved branch, and the checks that they fit together."""

import numpy as np

from pbnf_jax.archive import Contents
from pbnf_jax.equilibrium.modes import KIND_NAMES
from pbnf_jax.families.arclength import REASONS
from pbnf_jax.families.events import KINDS

# NumPy's letter for each array's type, and its axes: points, events, coordinates and modes.
_LAYOUT = {
    "parameters": ("f", "p"),
    "z": ("f", "pc"),
    "energy": ("f", "p"),
    "frequencies": ("f", "pm"),
    "eigenvalues": ("c", "pm"),
    "kinds": ("U", "pm"),
    "reason": ("U", ""),
    "event_kind": ("U", "e"),
    "event_parameter": ("f", "e"),
    "event_z": ("f", "ec"),
    "event_error": ("f", "e"),
    "event_index": ("i", "e"),
    "event_vector": ("i", "em"),
}


def require_branch(contents: Contents) -> None:
    """Refuse arrays that no continuation could have given."""
    shape = contents["z"].shape
    if len(shape) != 2 or 0 in shape or shape[1] % 2:
        raise contents.damaged(f"'z' has shape {shape}, which is no list of phase-space points")
    axes = {"p": shape[0], "c": shape[1], "m": shape[1] // 2, "e": contents["event_kind"].size}
    for name, (dtype, letters) in _LAYOUT.items():
        contents.require_shapes({name: tuple(axes[letter] for letter in letters)})
        contents.require_types({name: dtype})
    if contents["eigenvalues"].dtype != np.complex128:
        raise contents.damaged("its eigenvalues are not in double precision")

    kinds, index = contents["kinds"], contents["event_index"]
    known, focus = kinds != "unknown", kinds == "focus-focus"
    rates, values = contents["frequencies"], contents["eigenvalues"]
    rate = np.where(kinds == "center", values.imag, values.real)
    finite = "parameters", "z", "energy", "event_parameter", "event_z"
    valid = {name: np.isfinite(contents[name]) for name in finite} | {
        "kinds": np.isin(kinds, [*KIND_NAMES, "unknown"])
        & (focus.sum(axis=1, keepdims=True) % 2 == 0),
        "frequencies": np.isfinite(rates) == known,
        "eigenvalues": (np.isfinite(values) == known) & (~known | focus | (rate == rates)),
        "reason": np.isin(contents["reason"], list(REASONS)),
        "event_kind": np.isin(contents["event_kind"], KINDS),
        "event_error": contents["event_error"] >= 0,
        "event_index": (np.diff(index, prepend=0) >= 0) & (index >= 0) & (index < axes["p"] - 1),
        "event_vector": contents["event_vector"].any(axis=1)
        == (contents["event_kind"] == "resonance"),
    }
    for name, holds in valid.items():
        if not holds.all():
            raise contents.damaged(f"{name!r} holds a value that is impossible there")
