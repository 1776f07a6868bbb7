"""To and from SymPy, which is an optional dependency."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from pbnf_jax.checks.extras import import_extra
from pbnf_jax.checks.inputs import as_points
from pbnf_jax.checks.status import PbnfError
from pbnf_jax.normalization.display import list_terms
from pbnf_jax.normalization.form import BaseNormalForm
from pbnf_jax.normalization.result import known_transform

_DIGITS = 17  # enough to read any float64 back exactly


def to_sympy(form: BaseNormalForm) -> Any:
    """K as an expression in the symbols ``I1, I2, …`` and ``theta1, theta2, …``.

    A resonance among hyperbolic modes brings in their complex coordinates ``x1, y1, …``. A
    quantum form also has the symbol ``hbar``.

    Examples:
        >>> import pbnf_jax as pb
        >>> print(pb.to_sympy(pb.normal_form(lambda z: z @ z / 2 + z[0] ** 4, [0, 0], 4)).n(3))
        1.5*I1**2 + 1.0*I1
    """
    sympy = import_extra("sympy", "sympy")
    known_transform(form, BaseNormalForm, "to_sympy")
    terms = []
    for coefficient, _, hbar, factors, vector, phase in list_terms(form):
        product = sympy.prod(
            sympy.Symbol(f"{name}{k}") ** sympy.Rational(int(n), 2)
            for name, doubled in factors.items()
            for k, n in enumerate(doubled, 1)
        )
        if phase is not None:
            angle = sum(m * sympy.Symbol(f"theta{k}") for k, m in enumerate(vector, 1))
            angle += sympy.Float(phase, _DIGITS)
            wave = sympy.cos(angle) if vector else sympy.exp(sympy.I * angle)
            product = product * wave if vector else sympy.re(product * wave, evaluate=False)
        terms.append(sympy.Float(coefficient, _DIGITS) * product * sympy.Symbol("hbar") ** hbar)
    return sympy.Add(*terms)


def from_sympy(
    expression: Any, variables: Sequence[Any], parameters: Sequence[Any] = ()
) -> Callable[..., Array]:
    """A plain ``h(z, *args)`` from a SymPy Hamiltonian.

    Args:
        expression: the Hamiltonian.
        variables: the symbols of z, the coordinates and then their momenta.
        parameters: the symbols of ``args``, in order.

    Examples:
        >>> import sympy
        >>> import pbnf_jax as pb
        >>> q, p, g = sympy.symbols("q p g")
        >>> h = pb.from_sympy(p**2 / 2 - g * sympy.cos(q), [q, p], [g])
        >>> pb.normal_form(h, [0, 0], 2, args=(9,)).frequencies.round(12).tolist()
        [3.0]
    """
    sympy = import_extra("sympy", "sympy")
    symbols = [*variables, *parameters]
    if not isinstance(expression, sympy.Expr):
        raise PbnfError(f"The Hamiltonian must be a SymPy expression, not {expression!r}.")
    if len(set(symbols)) < len(symbols):
        raise PbnfError(f"A symbol occurs twice among {symbols}. List each one once.")
    # Functions of time, as SymPy's mechanics module makes them, serve as symbols too.
    dummies = {symbol: sympy.Dummy(real=True) for symbol in symbols}
    expression = expression.xreplace(dummies).doit()
    unknown = expression.free_symbols - set(dummies.values())
    if unknown := unknown | expression.atoms(sympy.core.function.AppliedUndef):
        raise PbnfError(
            f"The Hamiltonian also depends on {', '.join(sorted(map(str, unknown)))}. Add each to "
            "variables or parameters, or substitute its value."
        )
    # SymPy prints floats to 15 digits, and JAX takes no integer beyond 64 bits.
    numbers = {
        number: sympy.Float(number, _DIGITS)
        for number in expression.atoms(sympy.Float, sympy.Integer)
        if number.is_Float or abs(number) >= 2**53
    }
    special = import_extra("jax.scipy.special", "sympy")
    modules = ["jax", {name: getattr(special, name) for name in ("erf", "erfc", "gamma")}]
    function = sympy.lambdify([*dummies.values()], expression.xreplace(numbers), modules, cse=True)

    def h(z: Any, *args: Any) -> Array:
        if len(args) != len(parameters):
            raise PbnfError(f"Expected args for {list(parameters)}, but got {len(args)}.")
        return jnp.asarray(
            function(*jnp.unstack(as_points(z, len(variables), "z"), axis=-1), *args)
        )

    return h
