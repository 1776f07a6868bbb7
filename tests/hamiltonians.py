"""Hamiltonians that several test modules share, so that they share compilations too."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm


def pendulum(z, mass=1.0, weight=1.0):
    return z[1] ** 2 / (2 * mass) + weight * (1 - jnp.cos(z[0]))


def kepler(z, mass, momentum, strength):
    return z[1] ** 2 / (2 * mass) + momentum**2 / (2 * mass * z[0] ** 2) - strength / z[0]


def morse(z, mass, depth, steepness, length):
    return z[1] ** 2 / (2 * mass) + depth * (1 - jnp.exp(-steepness * (z[0] - length))) ** 2


def henon_heiles(z, first=1.0, second=1.0):
    """With the two frequencies as parameters."""
    x, y, px, py = z
    return (first * (px**2 + x**2) + second * (py**2 + y**2)) / 2 + x**2 * y - y**3 / 3


def restricted(z, mu):
    """The restricted three-body problem, planar or spatial."""
    q, p = jnp.split(z, 2)
    across = q[1:] @ q[1:]
    pull = (1 - mu) / jnp.sqrt((q[0] + mu) ** 2 + across)
    pull += mu / jnp.sqrt((q[0] - 1 + mu) ** 2 + across)
    return p @ p / 2 + q[1] * p[0] - q[0] * p[1] - pull


def symplectic_form(d):
    return np.kron([[0, 1], [-1, 0]], np.eye(d))


def plant(kinds, rates, order, seed=0, mixing=0.3, units=1.0):
    """The args of `planted`, and the coefficients that it hides. Kinds are letters of "sfgc"."""
    rng, d = np.random.default_rng(seed), len(kinds)
    powers = [a for a in itertools.product(range(order // 2 + 1), repeat=d) if 2 * sum(a) <= order]
    expected = {a: rates[a.index(1)] if sum(a) == 1 else rng.uniform(-1, 1) for a in powers}
    forms = np.zeros((d, 2 * d, 2 * d))
    for k, kind in enumerate(kinds):
        pairs = {
            "s": [(k, d + k, 1)],
            "f": [(k, d + k, 1), (k + 1, d + k + 1, 1)],
            "g": [(k - 1, d + k, 1), (k, d + k - 1, -1)],
            "c": [(k, k, 0.5), (d + k, d + k, 0.5)],
        }
        for i, j, weight in pairs[kind]:
            forms[k, i, j] = weight
    table = np.zeros((order // 2 + 1,) * d)
    for a, value in expected.items():
        table[a] = value
    random = rng.normal(size=(2 * d, 2 * d))
    basis = expm(mixing * symplectic_form(d) @ (random + random.T) / 2)
    basis = basis * np.repeat([1 / units, units], d)
    return (forms, table, basis, rng.uniform(-0.5, 0.5, (2, d, d))), expected


def planted(z, forms, table, basis, waves):
    """A polynomial in the actions, seen through a linear map, a kick and a drift."""
    q, p = jnp.split(basis @ z, 2)

    def bend(x, matrix):
        y = matrix @ x
        return (jnp.exp(y) - y - y**2 / 2).sum()

    p = p + jax.grad(bend)(q, waves[0])
    q = q + jax.grad(bend)(p, waves[1])
    w = jnp.concatenate([q, p])
    for action in forms @ w @ w:
        table = jnp.tensordot(jnp.stack([action**k for k in range(len(table))]), table, 1)
    return table
