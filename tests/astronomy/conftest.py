"""Made-up results, whose directions, errors and dates are known exactly."""

import numpy as np
import pytest

import nemo_reco
from nemo_reco._support.arrays import vector_columns
from nemo_reco.tables.columns import HYPOTHESIS_COLUMNS, track_table
from nemo_reco.tables.results import Results
from nemo_reco.telescope.coordinates import transverse_axes
from nemo_reco.telescope.ephemeris import Course
from nemo_reco.telescope.site import SITES

START_S = 1_767_225_600  # 2026-01-01


class Sky:
    """Events in ARCA. An origin points to where one came from, along the detector's axes."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def dates(self, count, days=30.0):
        return START_S + 86400 * days * self.rng.random(count)

    def from_below(self, count):
        z, azimuth = -self.rng.random(count), 2 * np.pi * self.rng.random(count)
        flat = np.sqrt(1 - z**2)
        return np.column_stack([flat * np.cos(azimuth), flat * np.sin(azimuth), z])

    def towards(self, target, dates_s, rotation_deg=0.0):
        site = SITES["arca"]._replace(
            grid_bearing_deg=SITES["arca"].grid_bearing_deg - rotation_deg
        )
        target = target if isinstance(target, str) else tuple(np.radians(target))
        return Course(target, dates_s.min(), dates_s.max()).seen_from(site, dates_s)[0]

    def moved(self, origins, first, second):
        a, b = transverse_axes(origins)
        moved = origins + np.reshape(first, (-1, 1)) * a + np.reshape(second, (-1, 1)) * b
        return moved / np.linalg.norm(moved, axis=1, keepdims=True)

    def missed(self, origins, radius_deg):
        """As a Gaussian that holds 68% within the radius."""
        sigma = np.radians(radius_deg) / 1.5096
        return self.moved(origins, *sigma * self.rng.normal(size=(2, len(origins))))

    def results(self, origins, dates_s, radius_deg=0.5, rivals=None):
        """With `rivals`, those are the second hypotheses, and as likely as the first."""
        ids, radius = np.arange(len(origins)), np.radians(radius_deg) * np.ones(len(origins))
        columns = vector_columns("dir", -origins) | {"angular_error": radius, "selected": True}
        columns |= {"angular_error_90": 1.45 * radius, "neutrino_candidate": origins[:, 2] < 0}
        columns |= {"time": self.rng.random(len(ids)), "energy": 1e12, "track_score": 1.0}
        hypotheses = {}
        if rivals is not None:
            both = vector_columns("dir", -np.stack([origins, rivals], 1).reshape(-1, 3))
            both |= {"weight": 0.5, "angular_error": radius.repeat(2)}
            hypotheses["gsf"] = track_table(ids.repeat(2), both, HYPOTHESIS_COLUMNS)
            columns["n_hypotheses"] = 2
        fraction, whole = np.modf(dates_s)
        events = {
            "event_id": ids,
            "utc_s": whole.astype(int),
            "utc_ns": (1e9 * fraction).astype(int),
        }
        return Results(
            {"gsf": track_table(ids, columns)},
            {"gsf": np.zeros((len(ids), 5, 5))},
            events,
            hypotheses=hypotheses,
            metadata={"methods": ["gsf"], "settings": {"site": {"name": "arca"}}},
        )

    def background(self, count, days=30.0, radius_deg=0.5):
        return self.results(self.from_below(count), self.dates(count, days), radius_deg)

    def source(self, place, count, radius_deg=0.5):
        """So many events, from while it is below the horizon."""
        dates_s = self.dates(20 * count)
        origins = self.missed(self.towards(place, dates_s), radius_deg)
        rows = np.flatnonzero(origins[:, 2] < 0)[:count]
        return self.results(origins[rows], dates_s[rows], radius_deg)

    def moon(self, count, rotation_deg, radius_deg=0.3, stated_deg=0.3, disc_deg=0.26):
        dates_s = self.dates(5 * count)
        moon = self.towards("moon", dates_s, rotation_deg)
        rows = np.flatnonzero(moon[:, 2] > 0.3)[:count]
        offset = np.radians(3) * np.sqrt(self.rng.random(len(rows)))
        offset = offset * np.exp(2j * np.pi * self.rng.random(len(rows)))
        origins = self.missed(self.moved(moon[rows], offset.real, offset.imag), radius_deg)
        is_open = abs(offset) > np.radians(disc_deg)
        return self.results(origins[is_open], dates_s[rows][is_open], stated_deg)


@pytest.fixture
def sky():
    return Sky(1)


@pytest.fixture(scope="session")
def simulated_neutrinos():
    source = {"kind": "neutrinos", "zenith_min_deg": 90, "energy_max_gev": 1e6}
    return nemo_reco.reconstruct(nemo_reco.simulate(1200, seed=21, settings={"source": source}))
