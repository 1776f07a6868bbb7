"""Groups and systems that several tests share, so that they also share compilations."""

import jax.numpy as jnp
import numpy as np

import pbnf_jax as pb


def kepler(mass=1.0):
    return pb.MechanicalSystem(lambda q: [[q[0], 0]], lambda q: -1 / q[0], pb.SO2(), mass)


def se3():
    generators = np.zeros((6, 4, 4))
    generators[:3, :3, :3] = pb.SO3().generators
    generators[3:, :3, 3] = np.eye(3)
    return pb.LieGroup(generators, affine=True)


def su3():
    unit = np.eye(3)
    pairs = [np.outer(unit[i], unit[j]) for i, j in [(0, 1), (0, 2), (1, 2)]]
    diagonal = [1j * np.diag([1, -1, 0]), 1j * np.diag([1, 1, -2]) / np.sqrt(3)]
    return pb.LieGroup([e - e.T for e in pairs] + [1j * (e + e.T) for e in pairs] + diagonal)


def lambert_chart(w, r):
    """Lambert's equal-area chart about the z axis of the sphere."""
    action = w @ w / 2
    stretch = jnp.sqrt(r - action / 2)
    return jnp.stack([stretch * w[1], stretch * w[0], r - action])
