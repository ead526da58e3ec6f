"""The sensitivity, against closed forms and pseudo-experiments."""

import numpy as np
import pytest
from check_sensitivity import discovery_of_toys, limit_of_toys
from scipy.stats import poisson

from nemo_reco.analysis import sensitivity
from nemo_reco.analysis.sample import Sample
from nemo_reco.report.tables.designs import design_ratios, verdict_sentences
from nemo_reco.report.tables.rows import rows_of, table_of
from nemo_reco.report.tables.sensitivity import FLUXES

SIGNAL = np.outer([0.3, 0.4, 0.3], [0.4, 0.3, 0.2, 0.1]).ravel()
BACKGROUND = np.outer([0.9, 0.095, 0.005], [0.01, 0.04, 0.2, 0.75]).ravel()


def test_one_bin_is_a_counting_experiment():
    one = np.ones(1)
    assert sensitivity.upper_limit(one, 1e-6 * one) == pytest.approx(np.log(10))
    limit = sensitivity.upper_limit(one, 5.9 * one)
    assert poisson.cdf(poisson.median(5.9), 5.9 + limit) == pytest.approx(0.1, abs=0.003)
    assert sensitivity.discovery_flux(2 * one, 1e6 * one) == pytest.approx(2500, rel=0.005)
    assert sensitivity.upper_limit(0 * one, one) == np.inf


@pytest.mark.parametrize("n_background", [0.3, 30, 3000])
def test_pseudo_experiments_agree(n_background):
    background = n_background * BACKGROUND
    limit = sensitivity.upper_limit(SIGNAL, background)
    assert limit == pytest.approx(limit_of_toys(SIGNAL, background), rel=0.15)
    discovery = sensitivity.discovery_flux(SIGNAL, background)
    assert discovery == pytest.approx(
        discovery_of_toys(SIGNAL, background, discovery, 5000), rel=0.15
    )


def test_a_source_is_below_the_horizon_for_its_share_of_the_day():
    latitude, declination = np.radians([36.3, -20])
    below = 1 - np.arccos(-np.tan(latitude) * np.tan(declination)) / np.pi
    shares = sensitivity.time_shares(latitude, declination, np.array([-1, 0, 1]))
    assert shares[0] == pytest.approx(below, abs=0.002)


@pytest.mark.parametrize(
    ("limit", "error", "verdict"),
    [
        (0.5, 0.1, "b is more sensitive. "),
        # 3σ needs (3 × 0.1414 / ln 1.2)² = 5.42 times the events.
        (1.2, 0.1, "About 8,900 more events of b and 4,500 of a would decide it"),
        (1.01, 0.1, "would show a difference of 5%"),
        (1.01, 0.005, "more events would not matter"),
    ],
)
def test_designs_are_told_apart_or_get_the_events_that_would(limit, error, verdict):
    rows = [
        {"method": name, "simulated": "νμ"}
        | dict.fromkeys(FLUXES, value)
        | {f"{k}_error": value * error for k in FLUXES}
        for name, value in [("a", 1.0), ("b", limit)]
    ]
    sizes = {"a": 1000, "b": 2000}
    samples = {
        name: Sample({}, {"event_id": np.arange(size)}, {}, neutrinos=None)
        for name, size in sizes.items()
    }
    tables = design_ratios({"sky_sensitivity": table_of(rows)}, samples)
    (note,) = verdict_sentences({name: rows_of(table) for name, table in tables.items()})
    assert verdict in note and f"{limit:.2f} ± {1.414 * error * limit:.2f}" in note
