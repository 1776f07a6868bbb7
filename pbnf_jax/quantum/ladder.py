"""The states below an energy, found by adding one quantum at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MOST_STATES = 200_000


class Ladder(NamedTuple):
    """States with axes (state, mode), from the ground state on.

    Attributes:
        energies: of each, without mixing.
        beyond: the states above the limit. Any that is not listed lies above one of these.
        edge: the states past which the series turns over, so that one more quantum lowers it.
    """

    states: np.ndarray
    energies: np.ndarray
    beyond: np.ndarray
    edge: np.ndarray


def climb(
    energies_of: Callable[[np.ndarray], np.ndarray], free: np.ndarray, limit: float
) -> Ladder | None:
    """Raise the ``free`` modes up to the limit. None means that the states are too many."""
    states, last = np.zeros((1, len(free)), np.int32), np.zeros(1, int)
    energies, layers, total = energies_of(states), [], 0
    while len(states):
        # A state is reached in one way only: by raising its modes in order.
        allowed = free[None] & (np.arange(len(free))[None] >= last[:, None])
        parents, last = np.nonzero(allowed & (energies <= limit)[:, None])
        if (total := total + len(parents)) > MOST_STATES:
            return None
        children = states[parents] + np.eye(len(free), dtype=np.int32)[last]
        higher = energies_of(children)
        rises = higher > energies[parents]
        edge = np.isin(np.arange(len(states)), parents[~rises])
        layers.append((states, energies, energies > limit, edge))
        states, energies, last = children[rises], higher[rises], last[rises]
    return Ladder(*map(np.concatenate, zip(*layers, strict=True)))
