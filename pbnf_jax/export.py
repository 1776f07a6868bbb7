"""Normal forms as LaTeX and as tables."""

import csv
import io
from typing import Any

import jax
import numpy as np

from pbnf_jax.archive import FilePath, replacing
from pbnf_jax.checks.status import PbnfError, is_concrete
from pbnf_jax.molecules import table as spectrum
from pbnf_jax.molecules.vibrations import Vibrations
from pbnf_jax.normalization.display import as_latex, product_name, resonant_rows
from pbnf_jax.normalization.form import BaseNormalForm
from pbnf_jax.normalization.ordering import action_terms
from pbnf_jax.normalization.result import known_transform


def to_latex(form: BaseNormalForm | Vibrations, digits: int | None = None) -> str:
    r"""The form as an ``aligned`` environment, with the digits that are right.

    Args:
        form: from `normal_form` or `quantum_normal_form`. For `Vibrations`, the result is a
            ``tabular`` of the modes, as they print.
        digits: the most significant digits to show, if that is fewer.

    Examples:
        >>> import pbnf_jax as pb
        >>> print(pb.to_latex(pb.normal_form(lambda z: z @ z / 2 + z[0] ** 4, [0, 0], 4), 3))
        \begin{aligned}
        K ={} & 0 + 1 I_{1} + 1.5 I_{1}^{2}
        \end{aligned}
    """
    if isinstance(form, Vibrations):
        known_transform(form.form, BaseNormalForm, "to_latex")
        return spectrum.as_latex(form)
    known_transform(form, BaseNormalForm, "to_latex")
    if digits is not None and not (isinstance(digits, int | np.integer) and digits > 0):
        raise PbnfError(f"digits must be a positive integer, not {digits!r}.")
    return as_latex(form, digits or 17)


def to_table(form: BaseNormalForm | Vibrations) -> dict[str, np.ndarray]:
    """Columns by name, as ``pandas.DataFrame`` takes them.

    One form has a row for each term coefficient · Π I_k^(Ik) · cos(Σ mk θ_k + phase), with the
    coefficient's ``error``. A batch has a row for each member: its parameters, ``status``,
    equilibrium and kinds, a column for each coefficient, an amplitude and a phase for each
    resonant term of any member, and then the errors. A quantum form's terms also have a
    ``hbar_power``, and `Vibrations` have a row for each mode.

    Examples:
        >>> import pbnf_jax as pb
        >>> table = pb.to_table(pb.normal_form(lambda z: z @ z / 2 + z[0] ** 4, [0, 0], 4))
        >>> table["I1"].tolist(), table["coefficient"].round(12).tolist()
        ([0.0, 1.0, 2.0], [0.0, 1.0, 1.5])
    """
    if isinstance(form, Vibrations):
        known_transform(form.form, BaseNormalForm, "to_table")
        return spectrum.columns(form)
    if isinstance(form, BaseNormalForm) and is_concrete(form) and form.status.ndim:
        return _members(form)
    known_transform(form, BaseNormalForm, "to_table")
    terms, transform = action_terms(form._transform), form._transform
    rows = [(row, 0 * row, *rest, 0.0) for row, *rest in zip(*terms, strict=True)]
    for term, hbar, error in resonant_rows(transform):
        rows.append(
            (np.divide(term.powers, 2), term.vector, hbar, term.amplitude, error, term.phase)
        )
    powers, vectors, hbar_powers, values, errors, phases = map(np.array, zip(*rows, strict=True))
    return {
        **_numbered("I", powers.astype(float)),
        **_numbered("m", vectors),
        **({"hbar_power": hbar_powers} if transform.quantum else {}),
        "coefficient": values,
        "phase": phases,
        "error": errors,
    }


def to_csv(form: BaseNormalForm | Vibrations, path: FilePath) -> None:
    """Write `to_table` to a file, with numbers that read back exactly."""
    table, text = to_table(form), io.StringIO()
    csv.writer(text).writerows([table, *zip(*(c.tolist() for c in table.values()), strict=True)])
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def _members(forms: BaseNormalForm) -> dict[str, np.ndarray]:
    count, axes = forms.status.size, forms.status.ndim
    if not count:
        raise PbnfError("The batch is empty, so there is nothing to tabulate.")
    flat = jax.tree.map(lambda leaf: np.asarray(leaf).reshape(count, *leaf.shape[axes:]), forms)
    table: dict[str, Any] = {}
    if flat.parameters is not None:
        single = flat.parameters.ndim == 1
        table = (
            {"parameter": flat.parameters} if single else _numbered("parameter", flat.parameters)
        )
    table |= {"status": flat.status} | _numbered("z", flat.z) | _numbered("kind", flat.kinds)
    if quantum := flat._transform.quantum:
        table["hbar"] = quantum.hbar
    terms = action_terms(flat._transform)
    names = [product_name(2 * row, hbar=k) or "energy" for row, k in zip(*terms[:2], strict=True)]
    table |= dict(zip(names, terms.values.T, strict=True))
    errors = _numbered("z", flat._transform.accuracy.z) | dict(
        zip(names, terms.errors.T, strict=True)
    )

    for row in np.flatnonzero(flat.ok):
        member = jax.tree.map(lambda leaf, row=row: leaf[row], flat._transform)
        for term, hbar, error in resonant_rows(member):
            name = f"{product_name(np.array(term.powers), hbar=hbar)} {term.vector}"
            for columns, part, value in (
                (table, "amplitude", term.amplitude),
                (table, "phase", term.phase),
                (errors, "amplitude", error),
            ):
                if f"{name} {part}" not in columns:
                    columns[f"{name} {part}"] = np.where(flat.ok, 0, np.nan)
                columns[f"{name} {part}"][row] = value
    return table | {f"{name} error": column for name, column in errors.items()}


def _numbered(name: str, columns: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{name}{k}": column for k, column in enumerate(columns.T, 1)}
