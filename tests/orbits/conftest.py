import pytest

import pbnf_jax as pb
from tests.orbits.checks import MU, restricted


@pytest.fixture(scope="session")
def l1():
    return pb.normal_form(restricted, pb.systems.lagrange_point(1, MU), 6, (MU,), [(0, 1, -1)])
