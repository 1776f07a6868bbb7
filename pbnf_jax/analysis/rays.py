"""A series along rays from the equilibrium, where it is a polynomial in the radius."""

import dataclasses

import numpy as np

from pbnf_jax.normalization.transform import Series, Transform
from pbnf_jax.polynomial.monomials import degrees_up_to


def along_rays(transform: Transform, series: Series, directions: np.ndarray) -> np.ndarray:
    """The coefficients of r^k in series(r · direction), with axes (k, direction, ...)."""
    coefficients = np.asarray(series.coefficients)
    degrees = degrees_up_to(directions.shape[-1], series.order)
    parts = (
        dataclasses.replace(series, coefficients=(coefficients.T * (degrees == k)).T)
        for k in range(series.order + 1)
    )
    return np.array([transform.apply(part, directions, "w") for part in parts])


def on_sphere(rng: np.random.Generator, count: int, n: int) -> np.ndarray:
    """Uniform random unit vectors, with axes (vector, component)."""
    points = rng.normal(size=(count, n))
    return points / np.linalg.norm(points, axis=1, keepdims=True)
