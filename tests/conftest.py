import os
import tomllib
from pathlib import Path

import pytest
from hypothesis import settings

from nemo_reco._support.resources import bundled
from nemo_reco.detector.towers import TowerLayout, build_towers

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def nemo():
    layout = tomllib.loads(bundled("geometry/nemo.toml").read_text())
    return build_towers(TowerLayout.from_mapping(layout))


@pytest.fixture(scope="session")
def outside_data():
    """The folder of other people's files, which the project does not ship."""
    folder = os.environ.get("NEMO_RECO_TEST_DATA")
    if not folder:
        pytest.skip("NEMO_RECO_TEST_DATA is not set")
    return Path(folder)
