"""SciPy's view of an orbit."""

import functools

import jax
import numpy as np
from scipy.integrate import solve_ivp

import pbnf_jax as pb

MU = 0.01215058560962404
restricted = pb.systems.restricted_three_body


@functools.cache
def _gradient(h):
    return jax.jit(jax.grad(h))


def flow(h, z, times, *args):
    def field(_, z):
        by_q, by_p = np.split(np.asarray(_gradient(h)(z, *args)), 2)
        return np.append(by_p, -by_q)

    span = 0, float(times[-1])
    return solve_ivp(field, span, np.asarray(z), "DOP853", times, rtol=3e-14, atol=1e-15).y.T


def assert_closes(orbit, h, *args):
    times = np.linspace(0, float(orbit.period), 7)
    path = flow(h, orbit.z, times, *args)
    np.testing.assert_allclose(path[-1], orbit.z, rtol=0, atol=1e-9)
    np.testing.assert_allclose(path, orbit(times), rtol=0, atol=1e-9)
