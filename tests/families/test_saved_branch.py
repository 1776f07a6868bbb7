from pathlib import Path

import numpy as np
import pytest

import pbnf_jax as pb

SAVED = Path(__file__).parents[1] / "data" / "format-1-branch.npz"


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("z", lambda old: 1.0),
        ("z", lambda old: old.astype(np.float32)),
        ("z", lambda old: old * np.nan),
        ("energy", lambda old: old.astype(str)),
        ("parameters", lambda old: old[1:]),
        ("frequencies", lambda old: old * np.nan),
        ("eigenvalues", lambda old: 2 * old),
        ("eigenvalues", lambda old: old.real),
        ("kinds", lambda old: np.full(old.shape, "node")),
        ("reason", lambda old: "tired"),
        ("reason", lambda old: [old]),
        ("event_kind", lambda old: np.full(old.shape, "cusp")),
        ("event_index", lambda old: old + 10**6),
        ("event_index", lambda old: 0 * old - 1),
        ("event_index", lambda old: old + 0.5),
        ("event_error", lambda old: -1 - old),
        ("event_vector", lambda old: np.where(old.any(axis=1, keepdims=True), 0 * old, 1)),
    ],
)
def test_an_inconsistent_branch_is_refused(tmp_path, name, change):
    with np.load(SAVED) as file:
        np.savez(tmp_path / "branch.npz", **(dict(file) | {name: change(file[name])}))
    with pytest.raises(pb.PbnfError, match=f"damaged: '{name}'"):
        pb.load(tmp_path / "branch.npz")
