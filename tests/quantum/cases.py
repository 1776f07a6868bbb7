"""Symbols for the quantum tests. Those of one size share an order, and so their compilations."""

import jax.numpy as jnp
import numpy as np

import pbnf_jax as pb

ONE, TWO = 12, 8  # the orders for one and for two degrees of freedom


def quartic(z, g):
    return z @ z / 2 + g * z[0] ** 4


def eckart(z, a, b):
    u = 1 / (1 + jnp.exp(-z[0]))
    return z[1] ** 2 / 2 + a * u + b * u * (1 - u)


def eckart_form(a, b, hbar=1.0):
    return pb.quantum_normal_form(eckart, [np.log((b + a) / (b - a)), 0], ONE, (a, b), hbar=hbar)


def eckart_transmission(energy, a, b, hbar=1.0):
    """Eckart, Physical Review 35 (1930) 1303."""
    first, second = np.sqrt(2 * energy) / hbar, np.sqrt(2 * (energy - a)) / hbar
    top = np.cosh(2 * np.pi * np.sqrt(2 * b / hbar**2 - 0.25))
    both = np.cosh(2 * np.pi * (first + second))
    return 2 * np.sinh(2 * np.pi * first) * np.sinh(2 * np.pi * second) / (both + top)


def cubic(z, second, xxy, yyy):
    """Hénon-Heiles for (1, 1, -1/3), and a Fermi pair for a second frequency near 2."""
    x, y, px, py = z
    return (px**2 + x**2 + second * (py**2 + y**2)) / 2 + xxy * x**2 * y + yyy * y**3


def cubic_eigenvalues(second, xxy, yyy, hbar, size=22):
    n = np.arange(size)
    q = np.diag(np.sqrt(hbar * n[1:] / 2), 1)
    q, number, one = q + q.T, np.diag(hbar * (n + 0.5)), np.eye(size)
    matrix = np.kron(number, one) + np.kron(one, second * number + yyy * q @ q @ q)
    return np.linalg.eigvalsh(matrix + xxy * np.kron(q @ q, q))


def assert_terms(form, expected, tolerance=1e-10):
    """Keys are the powers of the actions and of ħ. Each degree is judged by its largest term."""
    for key, value in expected.items():
        largest = max(abs(v) for k, v in expected.items() if sum(k) == sum(key))
        miss = abs(float(form.coefficient(key[:-1], key[-1])) - value)
        assert miss <= tolerance * largest, key
        assert miss <= 10 * form.error(key[:-1], key[-1]) + 2e-16 * abs(value), key
