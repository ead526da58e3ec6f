import os
from collections import defaultdict
from pathlib import Path

import pytest
from hypothesis import settings

import nemo_reco

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Quick files come last, so that the workers end together."""
    order = {"reconstruction": 0, "analysis": 1, "tests": 2, "conditions": 3, "run": 3, "alerts": 3}
    items.sort(key=lambda item: order.get(item.path.parent.name, 4))


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a report's time, and the tests of `analysis/` look at the figures."""
    monkeypatch.setattr("nemo_reco.report.page.save_figures", lambda *_: defaultdict(bool))


@pytest.fixture(scope="session")
def nemo():
    return nemo_reco.read_detector("nemo")


@pytest.fixture(scope="session")
def muons():
    """The default sample. The shipped models were calibrated on other seeds."""
    return nemo_reco.simulate(200, seed=11)


@pytest.fixture(scope="session")
def outside_data():
    """The folder of other people's files, which the project does not ship."""
    folder = os.environ.get("NEMO_RECO_TEST_DATA")
    if not folder:
        pytest.skip("NEMO_RECO_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def event_file(muons, tmp_path_factory):
    path = tmp_path_factory.mktemp("events") / "events.h5"
    nemo_reco.write_events(muons, path)
    return path
