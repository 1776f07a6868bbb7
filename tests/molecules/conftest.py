import pytest

import pbnf_jax as pb
from tests.molecules import models


@pytest.fixture(scope="session")
def water():
    return pb.Molecule(models.WATER_MASSES, models.WATER, models.water)


@pytest.fixture(scope="session")
def spectrum(water):
    return pb.vibrations(water)


@pytest.fixture(scope="session")
def field(water):
    """The masses, a turned and shifted geometry, and the force constants there."""
    geometry = water.geometry @ models.rotation(1) + 2.0
    return water.masses, geometry, *models.force_constants(models.water, geometry)
