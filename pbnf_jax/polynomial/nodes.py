"""Leja nodes, and the triangular matrices of interpolation on them in one variable."""

import functools
from typing import NamedTuple

import numpy as np


class Newton(NamedTuple):
    """Maps between values, Newton coefficients and monomial coefficients.

    Each matrix is triangular, so its leading block serves a shorter list of nodes.
    """

    nodes: np.ndarray
    from_values: np.ndarray
    to_values: np.ndarray
    from_monomials: np.ndarray
    to_monomials: np.ndarray
    derivative: np.ndarray  # Newton coefficients of f to those of f'


@functools.cache
def newton_basis(order: int, real: bool) -> Newton:
    """The basis Π_{i<k} (x - node_i), k ≤ order, built in extended precision."""
    nodes = _leja_nodes(order + 1, real).astype(np.longdouble if real else np.clongdouble)
    size = len(nodes)
    identity = np.eye(size, dtype=nodes.dtype)
    shift = np.roll(identity, 1, axis=0)
    gaps = nodes[:, None] - nodes[None, :]

    to_values = np.cumprod(np.column_stack([np.ones(size), gaps[:, :-1]]), axis=1)
    from_values = np.tril(1 / np.cumprod(gaps + identity, axis=1).T)
    to_monomials, from_monomials = identity.copy(), identity.copy()
    for k in range(1, size):
        to_monomials[:, k] = (shift - nodes[k - 1] * identity) @ to_monomials[:, k - 1]
        from_monomials[:, k] = (shift + np.diag(nodes)) @ from_monomials[:, k - 1]
    derivative = from_monomials @ np.diag(np.arange(1, size), 1) @ to_monomials
    parts = (nodes, from_values, to_values, from_monomials, to_monomials, derivative)
    return Newton(*(part.astype(float if real else complex) for part in parts))


def _leja_nodes(size: int, real: bool) -> np.ndarray:
    """Zero, then points of [-1, 1] or of the unit circle, each far from those before it.

    With zero first, a coefficient is recovered from points on which the variables that it does
    not contain vanish, so it is spared their rounding errors.
    """
    circle = np.exp(2j * np.pi * np.arange(4096) / 4096)
    candidates = np.round(circle.real if real else circle, 15)
    nodes = np.zeros(size, candidates.dtype)
    product = np.abs(candidates)
    for k in range(1, size):
        nodes[k] = candidates[np.argmax(product >= product.max() * (1 - 1e-9))]
        product = product * np.abs(candidates - nodes[k])
        product /= product.max()
    return nodes
