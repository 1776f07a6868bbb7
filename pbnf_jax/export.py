"""Normal forms as LaTeX and as tables."""

import csv
import io
from typing import Any

import jax
import numpy as np

from pbnf_jax.archive import FilePath, replacing
from pbnf_jax.checks.status import PbnfError, is_concrete
from pbnf_jax.normalization.display import as_latex, product_name
from pbnf_jax.normalization.form import NormalForm
from pbnf_jax.normalization.report import Report
from pbnf_jax.normalization.result import known_transform


def to_latex(form: NormalForm, digits: int | None = None) -> str:
    r"""The form as an ``aligned`` environment, with the digits that are right.

    Args:
        form: from `normal_form`.
        digits: the most significant digits to show, if that is fewer.

    Examples:
        >>> import pbnf_jax as pb
        >>> print(pb.to_latex(pb.normal_form(lambda z: z @ z / 2 + z[0] ** 4, [0, 0], 4), 3))
        \begin{aligned}
        K ={} & 0 + 1 I_{1} + 1.5 I_{1}^{2}
        \end{aligned}
    """
    known_transform(form, NormalForm, "to_latex")
    if digits is not None and not (isinstance(digits, int | np.integer) and digits > 0):
        raise PbnfError(f"digits must be a positive integer, not {digits!r}.")
    return as_latex(form, digits or 17)


def to_table(form: NormalForm) -> dict[str, np.ndarray]:
    """Columns by name, as ``pandas.DataFrame`` takes them.

    One form has a row for each term coefficient · Π I_k^(Ik) · cos(Σ mk θ_k + phase), with the
    coefficient's ``error``. A batch has a row for each member: its parameters, ``status``,
    equilibrium and kinds, a column for each coefficient, an amplitude and a phase for each
    resonant term of any member, and then the errors.

    Examples:
        >>> import pbnf_jax as pb
        >>> table = pb.to_table(pb.normal_form(lambda z: z @ z / 2 + z[0] ** 4, [0, 0], 4))
        >>> table["I1"].tolist(), table["coefficient"].round(12).tolist()
        ([0.0, 1.0, 2.0], [0.0, 1.0, 1.5])
    """
    if isinstance(form, NormalForm) and is_concrete(form) and form.status.ndim:
        return _members(form)
    known_transform(form, NormalForm, "to_table")
    polynomial, resonant = form.polynomial, form.resonant_terms()
    powers = np.vstack([polynomial.exponents, *(np.divide(term.powers, 2) for term in resonant)])
    vectors = np.vstack([0 * polynomial.exponents, *(term.vector for term in resonant)])
    values, report = np.asarray(polynomial.coefficients), Report(form._transform)
    errors = np.asarray(form._transform.accuracy.coefficients)
    return {
        **_numbered("I", powers.astype(float)),
        **_numbered("m", vectors),
        "coefficient": np.append(values, [term.amplitude for term in resonant]),
        "phase": np.append(np.zeros(len(values)), [term.phase for term in resonant]),
        "error": np.append(errors, [report.amplitude_error(term) for term in resonant]),
    }


def to_csv(form: NormalForm, path: FilePath) -> None:
    """Write `to_table` to a file, with numbers that read back exactly."""
    table, text = to_table(form), io.StringIO()
    csv.writer(text).writerows([table, *zip(*(c.tolist() for c in table.values()), strict=True)])
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def _members(forms: NormalForm) -> dict[str, np.ndarray]:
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
    names = [product_name(2 * powers) or "energy" for powers in flat.polynomial.exponents]
    table |= dict(zip(names, flat.polynomial.coefficients.T, strict=True))
    accuracy = flat._transform.accuracy
    errors = _numbered("z", accuracy.z) | dict(zip(names, accuracy.coefficients.T, strict=True))

    for row in np.flatnonzero(flat.ok):
        report = Report(jax.tree.map(lambda leaf, row=row: leaf[row], flat._transform))
        for term in report.resonant_terms():
            name = f"{product_name(np.array(term.powers))} {term.vector}"
            for columns, part, value in (
                (table, "amplitude", term.amplitude),
                (table, "phase", term.phase),
                (errors, "amplitude", report.amplitude_error(term)),
            ):
                if f"{name} {part}" not in columns:
                    columns[f"{name} {part}"] = np.where(flat.ok, 0, np.nan)
                columns[f"{name} {part}"][row] = value
    return table | {f"{name} error": column for name, column in errors.items()}


def _numbered(name: str, columns: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{name}{k}": column for k, column in enumerate(columns.T, 1)}
