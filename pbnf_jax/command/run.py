"""What the ``pbnf`` command does with its parsed arguments."""

import contextlib
import json
import math
import runpy
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import pbnf_jax as pb
from pbnf_jax.archive import replacing
from pbnf_jax.checks.digits import aligned, number_text, point_text

_PAPER_MOMENTUM = 19.83021798546974  # of the triangle with side 6.5
_SPECTRUM = """harmonic fundamentals zero_point anharmonic g resonances rotational_constants alpha
distortion l_doubling"""
_OWN_OPTIONS = {
    "three-body": {"guess", "sweep", "momentum", "masses", "d0"},
    "double-pendulum": {"guess", "sweep", "momentum", "masses", "lengths", "gravity"},
    "a file": {"guess", "sweep", "args"},
    "a molecule": {"no_resonances"},
}


def run(options: Namespace) -> None:
    """Compute, write any file, and print."""
    # Whatever the user's file prints must not mix with the result.
    with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        warnings.showwarning = lambda message, *_: print(f"pbnf: warning: {message}")
        form: Any = (_spectrum if _kind(options) == "a molecule" else _compute)(options)
    if options.output:
        _write(form, Path(options.output))
    if options.json:
        print(_as_json(form))
    elif isinstance(form, pb.Vibrations):
        print(form)
    elif options.sweep:
        print(form if options.output else _as_columns(form))
    else:
        print(f"Equilibrium z = {point_text(form.z, form._transform.accuracy.z)}\n{form}")


def check(options: Namespace) -> None:
    """Refuse options that do not go together."""
    name = _kind(options)
    if options.resonance and options.no_resonances:
        raise pb.PbnfError("--resonance and --no-resonances do not go together.")
    if name == "a file" and ":" not in options.system:
        raise pb.PbnfError(
            f"Unknown system {options.system!r}. Give three-body, double-pendulum, "
            "file.py:function or molecule.fchk."
        )
    for option in sorted(set.union(*_OWN_OPTIONS.values()) - _OWN_OPTIONS[name]):
        if getattr(options, option) is not None:
            raise pb.PbnfError(
                f"--{option.replace('_', '-')} does not apply to {name}. Leave it out."
            )
    if name == "a file" and options.guess is None:
        raise pb.PbnfError("A file's Hamiltonian needs --guess, the q and then the p.")
    if options.sweep and (options.sweep[2] < 1 or options.sweep[2] % 1):
        raise pb.PbnfError("The COUNT of --sweep must be a positive integer.")
    if options.sweep and options.momentum is not None:
        raise pb.PbnfError("--sweep sets the momentum. Leave --momentum out.")
    if options.folder and not options.sweep:
        raise pb.PbnfError("--folder keeps the chunks of a sweep. Add --sweep.")
    if options.output:
        path, suffixes = Path(options.output), [".npz", ".csv", ".json"]
        suffixes += [] if options.sweep else [".tex"]
        if path.suffix.lower() not in suffixes or not path.parent.is_dir():
            raise pb.PbnfError(
                f"--output must end in one of {', '.join(suffixes)}, in a folder that exists."
            )


def _kind(options: Namespace) -> str:
    path = Path(options.system)
    if options.system in _OWN_OPTIONS:
        return options.system
    # Any other file goes to the reader, which can say what it is.
    is_molecule = path.suffix.lower() in (".fchk", ".fch") or path.is_file()
    return "a molecule" if is_molecule and path.suffix != ".py" else "a file"


def _spectrum(options: Namespace) -> pb.Vibrations:
    molecule, order = pb.read_fchk(options.system), options.order
    if order is None and (order := molecule._field.order) == 2:
        warnings.warn(f"{options.system} is from a harmonic job, so this is order 2.", stacklevel=1)
    return pb.vibrations(
        molecule, order, () if options.no_resonances else options.resonance or "auto"
    )


def _compute(options: Namespace) -> pb.NormalForm:
    values, order = None, 4 if options.order is None else options.order
    if options.sweep:
        start, stop, count = options.sweep
        values = np.linspace(start, stop, int(count))
    if options.system in _OWN_OPTIONS:
        system, guess, momentum = _built_in(options)
        args = (momentum if values is None else values[0],)
        h, z = system.hamiltonian, pb.relative_equilibrium(system, *args, options.guess or guess).z
    else:
        h, args = (
            _load(options.system),
            (*([] if values is None else values[:1]), *(options.args or ())),
        )
        z = pb.find_equilibrium(h, options.guess, args).z
    resonances = options.resonance or ()
    if values is None:
        return pb.normal_form(h, z, order, args, resonances)
    return pb.sweep(h, z, values, order, args[1:], resonances, folder=options.folder)


def _built_in(options: Namespace) -> tuple[pb.MechanicalSystem, np.ndarray, float]:
    """The system, a guess for the paper's branch, and the momentum."""

    def given(name: str, default: Any) -> Any:
        return default if getattr(options, name) is None else getattr(options, name)

    if options.system == "three-body":
        d0 = given("d0", 6.0)
        system = pb.systems.three_body(given("masses", (1, 1, 1)), pb.systems.morse(d0))
        triangle = (d0 + 0.2) * np.array([[0, 0, 0], [0.5, np.sqrt(0.75), 0], [1, 0, 0]])
        return system, triangle, given("momentum", _PAPER_MOMENTUM)
    masses, lengths = given("masses", (1, 1)), given("lengths", (1, 1))
    system = pb.systems.double_spherical_pendulum(masses, lengths, given("gravity", 1))
    return system, np.array([0.44 * lengths[0], 0.57 * lengths[1], 0]), given("momentum", 1.0)


def _load(target: str) -> Callable[..., Any]:
    file, _, name = target.rpartition(":")
    if not Path(file).is_file():
        raise pb.PbnfError(f"There is no file {file!r}.")
    try:
        compile(Path(file).read_bytes(), file, "exec")
    except (SyntaxError, ValueError) as error:
        raise pb.PbnfError(f"{file} is not valid Python saved as UTF-8: {error}.") from error
    sys.path.insert(0, str(Path(file).resolve().parent))
    function = runpy.run_path(file).get(name)
    if not callable(function):
        raise pb.PbnfError(f"{file} defines no function {name!r}.")
    return function


def _write(form: pb.NormalForm | pb.Vibrations, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix == ".npz":
        form.save(path)
    elif suffix == ".csv":
        pb.to_csv(form, path)
    else:
        text = _as_json(form) if suffix == ".json" else pb.to_latex(form)
        with replacing(path) as file:
            file.write(f"{text}\n".encode())


def _as_json(form: pb.NormalForm | pb.Vibrations) -> str:
    """One form as an object, and a sweep as its table's columns."""
    if isinstance(form, pb.Vibrations):
        arrays = {name: np.asarray(getattr(form, name)).tolist() for name in _SPECTRUM.split()}
        return json.dumps(_with_nulls({"order": form.form.order} | arrays), indent=1)
    if form.status.ndim:
        return json.dumps(_with_nulls({k: v.tolist() for k, v in pb.to_table(form).items()}))
    polynomial, accuracy = form.polynomial, form._transform.accuracy
    keys = [" ".join(map(str, row)) for row in polynomial.exponents]
    amplitude_errors = pb.to_table(form)["error"][len(keys) :].tolist()
    result = {
        "order": form.order,
        "z": form.z.tolist(),
        "energy": form.energy.tolist(),
        "kinds": form.kinds,
        "frequencies": form.frequencies.tolist(),
        "coefficients": dict(zip(keys, polynomial.coefficients.tolist(), strict=True)),
        "errors": dict(zip(keys, accuracy.coefficients.tolist(), strict=True)),
        "z_errors": accuracy.z.tolist(),
        "resonant_terms": [
            term._asdict() | {"error": error}
            for term, error in zip(form.resonant_terms(), amplitude_errors, strict=True)
        ],
    }
    return json.dumps(_with_nulls(result), indent=1)


def _with_nulls(tree: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(tree, dict):
        return {key: _with_nulls(value) for key, value in tree.items()}
    if isinstance(tree, list):
        return list(map(_with_nulls, tree))
    return None if isinstance(tree, float) and not math.isfinite(tree) else tree


def _as_columns(forms: pb.NormalForm) -> str:
    table = pb.to_table(forms)
    table["status"] = np.array([pb.Status(code).name for code in table["status"]])
    columns = []
    for name, column in table.items():
        errors = table.get(f"{name} error", np.zeros(len(column))).tolist()
        if not name.endswith(" error"):
            cells = column.tolist()
            columns.append(
                [name, *(map(number_text, cells, errors) if column.dtype == float else cells)]
            )
    return aligned(columns)
