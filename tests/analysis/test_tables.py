from dataclasses import replace

import numpy as np
import pytest

import nemo_reco
from nemo_reco.analysis.joining import join
from nemo_reco.report.tables import comparison, distributions, profiles
from nemo_reco.report.tables.acceptance import acceptance
from nemo_reco.report.tables.rows import rows_of
from nemo_reco.settings.simulation import Source
from nemo_reco.simulation.primaries import throw
from nemo_reco.tables.columns import track_table
from nemo_reco.telescope.volume import Cylinder

RAYLEIGH_MEDIAN = np.sqrt(2 * np.log(2))
RADIUS_M = 300.0


def test_known_errors_are_recovered(smeared):
    sample = join([("a", smeared(8000))])
    (row,), (pulls,) = rows_of(comparison.methods(sample)), rows_of(comparison.pulls(sample))
    assert row["median_angle_deg"] == pytest.approx(np.degrees(1e-3 * RAYLEIGH_MEDIAN), rel=0.03)
    assert row["median_position_m"] == pytest.approx(0.5 * RAYLEIGH_MEDIAN, rel=0.03)
    assert (row["fit_ms"], row["search_and_fit_ms"]) == pytest.approx((1, 3))
    assert pulls["share_covered"] == pytest.approx(0.68, abs=0.02)
    assert [pulls[f"pull_width_{n}"] for n in comparison.PULLS] == pytest.approx([1] * 5, abs=0.04)
    energy = profiles.energy_accuracy(sample).iloc[0]
    assert (energy["bias_decades"], energy["spread_decades"]) == pytest.approx((0.1, 0.3), abs=0.02)


def test_ratios_to_the_likelihood_stand_beside_the_papers(smeared):
    worse = smeared(500, tilt=3e-3, shift_m=1.0, method="kfs")
    both = join([("a", worse), ("b", smeared(500, method="likelihood"))])
    kfs, _ = rows_of(comparison.paper(both))
    assert (kfs["angle_ratio"], kfs["x_ratio"]) == pytest.approx((3, 2), rel=1e-3)
    assert kfs["paper_angle_ratio"] == pytest.approx(12.3 / 1.95)


def test_failed_fits_count_and_events_without_truth_do_not(smeared):
    results = smeared(100)
    results.tracks["gsf"][:40] = track_table(np.arange(40), {})
    for values in results.truth.values():
        values[70:] = np.nan
    sample = join([("a", results)])
    (row,) = rows_of(comparison.methods(sample))
    assert row["median_angle_deg"] == 180
    assert row["share_within_1deg"] == pytest.approx(30 / 70)
    assert comparison.outcomes(sample)["n_no_track_found"].item() == 40
    assert nemo_reco.angular_resolution(results).value == np.pi
    assert nemo_reco.angular_resolution(results, where=np.arange(100) >= 40).value < 0.01


def test_a_resolution_needs_truth_a_known_method_and_a_mask(smeared):
    results = smeared(10)
    with pytest.raises(nemo_reco.InputError, match="no truth"):
        nemo_reco.angular_resolution(replace(results, truth={}))
    with pytest.raises(nemo_reco.InputError, match="Did you mean 'gsf'"):
        nemo_reco.angular_resolution(results, "gfs")
    with pytest.raises(nemo_reco.InputError, match="not one true or false for each"):
        nemo_reco.angular_resolution(results, where=np.arange(10))


def seen_by_a_sphere(smeared, **source):
    """Thrown muons that cross a sphere, whose effective area is πR² from every side."""
    source, surface = Source(**source).resolved(), Cylinder(np.zeros(3), 320.0, 700.0)
    rng = np.random.default_rng(1)
    thrown = [throw(source, surface, rng)[:2] for _ in range(12_000)]
    position, direction, energy, _ = map(np.array, zip(*(m[0] for m, _ in thrown), strict=True))
    rows = np.flatnonzero(np.linalg.norm(np.cross(position, direction), axis=1) < RADIUS_M)
    record = {"settings": {"source": source.model_dump()}, "generation_surface": surface._asdict()}
    metadata = {"inputs": [{"path": "a", "metadata": {"simulation": record}}]}
    results = smeared(len(rows), metadata=metadata)
    results.events["weight"] = np.array([weight for _, weight in thrown])[rows]
    results.events["n_thrown"] = np.diff(rows, prepend=-1)
    results.truth["generated_energy"] = energy[rows]
    results.truth.update(zip(("dir_x", "dir_y", "dir_z"), direction[rows].T, strict=True))
    results.tracks["gsf"]["selected"] = np.arange(len(rows)) % 2
    return join([("a", results)])


@pytest.mark.parametrize(
    ("source", "index"),
    [
        ({}, None),
        ({"index": 2, "energy_max_gev": 2e3, "zenith_min_deg": 40}, 1.5),
        ({"energy_max_gev": 100, "zenith_min_deg": 120, "zenith_max_deg": 120}, None),
    ],
)
def test_the_effective_area_of_a_sphere(smeared, source, index):
    sample = seen_by_a_sphere(smeared, **source)
    table = acceptance(sample if index is None else sample.reweighted(index))
    for stage, kept in [("trigger", 1.0), ("gsf", 0.5)]:
        rows = table[table["method"] == stage]
        area, error = rows[["effective_area_m2", "effective_area_m2_error"]].to_numpy().T
        assert area == pytest.approx(kept * np.pi * RADIUS_M**2, abs=4 * error.max())
        assert area.mean() == pytest.approx(kept * np.pi * RADIUS_M**2, rel=0.04)
        assert np.all((rows["efficiency"] > 0.4 * kept) & (rows["efficiency"] < 1))


def test_reweighting_gives_the_spectrum_asked_for(smeared):
    sample = seen_by_a_sphere(smeared, energy_max_gev=1e4).reweighted(2)
    below = np.average(sample.truth["generated_energy"] < 200, weights=sample.weights)
    assert below == pytest.approx((1 / 100 - 1 / 200) / (1 / 100 - 1 / 1e4), abs=0.03)


def test_events_without_weights_cannot_be_reweighted(smeared):
    with pytest.raises(nemo_reco.InputError, match="cannot be weighted"):
        join([("a", smeared(5))]).reweighted(2)


def test_the_residual_densities_are_normalised(muons):
    table = distributions.residuals(nemo_reco.reconstruct(muons[0]).provenance.response_model[0])
    widths = table["high_ns"] - table["low_ns"]
    for name in ("measured", "smoothed", "gaussian", "mixture"):
        assert table[f"{name}_per_ns"] @ widths == pytest.approx(1, abs=0.07)
