import numpy as np
import pytest

from nemo_reco.kernels.vectors import even_directions
from nemo_reco.telescope.geometry import Detector


@pytest.fixture(scope="session")
def spheres():
    """A small block of 31-PMT modules."""
    centres = np.indices((3, 3, 6)).reshape(3, -1).T * [60.0, 60.0, 30.0]
    facing = np.tile(even_directions(31), (len(centres), 1))
    return Detector.from_arrays(np.repeat(centres, 31, axis=0) + 0.2 * facing, direction=facing)
