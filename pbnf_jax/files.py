"""Reading saved results."""

import jax
import numpy as np

from pbnf_jax import archive
from pbnf_jax.analysis.center import CenterManifold
from pbnf_jax.checks.inputs import require_x64
from pbnf_jax.checks.status import PbnfError
from pbnf_jax.families.branch import Branch, read_branch
from pbnf_jax.molecules.vibrations import Vibrations, read_vibrations
from pbnf_jax.normalization.form import NormalForm
from pbnf_jax.normalization.transform import Transform
from pbnf_jax.orbits.family import OrbitFamily, read_family
from pbnf_jax.quantum.form import QuantumNormalForm


def load(
    path: archive.FilePath,
) -> NormalForm | QuantumNormalForm | CenterManifold | Branch | OrbitFamily | Vibrations:
    """Read what a result's ``save`` wrote. The Hamiltonian is not needed.

    Examples:
        >>> import pathlib, tempfile
        >>> import pbnf_jax as pb
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "form.npz")
        ...     pb.normal_form(lambda z: z @ z, [0, 0], 2).save(path)
        ...     pb.load(path).frequencies.round(12).tolist()
        [2.0]
    """
    require_x64()
    contents = archive.read(path)
    kind = str(contents["kind"])
    if kind == "branch":
        return read_branch(contents)
    if kind == "orbit-family":
        return read_family(contents)
    if kind == "vibrations":
        return read_vibrations(contents)
    for result in (NormalForm, QuantumNormalForm, CenterManifold):
        if kind == result._KIND:
            transform = Transform.from_arrays(contents)
            if transform.quantum and result is not QuantumNormalForm:
                raise contents.damaged(f"a {kind} has no ħ")
            return jax.device_put(result(transform, _parameters(contents, transform.batch)))
    raise PbnfError(
        f"{path} holds a {kind!r}, which is not a result. To read a sweep's folder, call sweep "
        "with it again."
    )


def _parameters(contents: archive.Contents, batch: tuple[int, ...]) -> np.ndarray | None:
    """A sweep's parameters: one number or one vector for each member."""
    if "parameters" not in contents:
        return None
    contents.require_shapes(
        {"parameters": (*batch, *contents["parameters"].shape[len(batch) :][:1])}
    )
    contents.require_types({"parameters": "f"})
    return contents["parameters"]
