"""What a detector makes of neutrinos: their direction and energy, rates, and a sensitivity."""

from itertools import pairwise

import numpy as np

from nemo_reco._support.arrays import Array, vectors
from nemo_reco.coordinates import angle_between
from nemo_reco.generation import ATMOSPHERIC_MUONS, NEUTRINOS
from nemo_reco.study import statistics as stats
from nemo_reco.study.fluxes import STANDARD_FLUXES, atmospheric
from nemo_reco.study.instrument_response import SKY_EDGES, Observed
from nemo_reco.study.sample import Sample
from nemo_reco.study.tables.comparison import ANGLE_LEVELS
from nemo_reco.study.tables.rows import Row, Table, energy_edges_gev, filled_bins, with_error

TRIGGER, CANDIDATES, SHOWERS, KINEMATIC = "trigger", "candidates", "showers", "true muon"
YEAR_S = 3.15576e7
_CONES_DEG = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
_CM2_PER_M2 = 1e4
_HOUR_ANGLES = (np.arange(720) + 0.5) * np.pi / 720


def stages_of(sample: Sample) -> dict[str, Array]:
    """The events that trigger, and those that each selection keeps."""
    stages = {TRIGGER: np.ones(len(sample), bool)} | {
        label: fit.tracks["selected"]
        for label, fit in sample.fits.items()
        if fit.covariance is not None
    }
    tracks = sample.fits[sample.main_label].tracks
    if (
        sample.primary in (NEUTRINOS, ATMOSPHERIC_MUONS)
        and np.isfinite(tracks["track_score"]).any()
    ):
        stages[CANDIDATES] = tracks["neutrino_candidate"]
        if "gsf" in sample.showers:
            stages[SHOWERS] = sample.showers["gsf"]["selected"]
    return stages


def neutrino_angle(sample: Sample) -> Table:
    """Of each drawn method's selected events, and of the true muons of the main method's."""
    if "neutrino_energy" not in sample.truth:
        return []
    truth, main = sample.truth, _main_fits(sample)
    fitted = {label: sample.fits[label].tracks for label in sample.drawn_labels}
    fitted[sample.main_label] = main
    directions = {label: (vectors(one, "dir"), one["selected"]) for label, one in fitted.items()}
    if "jpp" in directions:  # it has no selection of its own
        directions["jpp"] = directions["jpp"][0], main["selected"]
    directions[KINEMATIC] = vectors(truth, "dir"), main["selected"] & np.isfinite(truth["dir_x"])
    table = []
    for label, (direction, is_kept) in directions.items():
        angle_deg = np.degrees(angle_between(direction, vectors(truth, "neutrino_dir")))
        for row, inside in _energy_bins(sample, is_kept):
            bands = stats.quantile_bands(
                angle_deg[inside], [*ANGLE_LEVELS.values()], sample.weights[inside]
            )
            for name, band in zip(ANGLE_LEVELS, bands, strict=True):
                row |= with_error(name, band)
            table.append({"method": label} | row)
    return table


def neutrino_energy(sample: Sample) -> Table:
    """The energy dispersion: the median reconstructed energy, and the central 68% of the events."""
    if "neutrino_energy" not in sample.truth:
        return []
    fits, table = _main_fits(sample), []
    for row, inside in _energy_bins(sample, fits["selected"] & (fits["energy"] > 0)):
        ratio = fits["energy"][inside] / sample.truth["neutrino_energy"][inside]
        for name, level in [
            ("energy_ratio", 0.5),
            ("energy_ratio_low", 0.16),
            ("energy_ratio_high", 0.84),
        ]:
            row[name] = stats.quantile(ratio, level, sample.weights[inside])
        table.append({"method": sample.main_label} | row)
    return table


def rates(sample: Sample) -> Table:
    stages = stages_of(sample)
    names = {
        TRIGGER: "triggered",
        sample.main_label: "selected",
        CANDIDATES: CANDIDATES,
        SHOWERS: SHOWERS,
    }
    table = []
    for flux, rates_hz in _rates_hz(sample, ("conventional", "prompt", "astrophysical")).items():
        row: Row = {"flux": flux}
        for stage in (stage for stage in names if stage in stages):
            row |= with_error(f"{names[stage]}_per_year", _per_year(rates_hz[stages[stage]]))
        table.append(row)
    return table


def spectra(sample: Sample) -> Table:
    """Selected events a year by their reconstructed energy: the background, and a signal."""
    fits = _main_fits(sample)
    estimate = np.where(fits["selected"] & (fits["energy"] > 0), fits["energy"], np.nan)
    return [
        {"method": flux, "variable": "estimate_gev"}
        | limits
        | with_error("per_year", _per_year(rates_hz[inside]))
        for flux, rates_hz in _rates_hz(sample, ("atmospheric", "astrophysical")).items()
        for limits, inside in filled_bins(estimate, energy_edges_gev(estimate))
    ]


def sensitivity(sample: Sample) -> Table:
    """The mean 90% limit of one year's count of up-going candidates in the best of some cones, on
    a source with the spectrum E⁻². The background is that of atmospheric neutrinos."""
    site = next((one["site"] for one in sample.inputs if "site" in one), None)
    if sample.exposure is None or sample.primary != NEUTRINOS or not site:
        return []
    fits, (lowest, highest) = (
        sample.fits[sample.main_label].tracks,
        sample.exposure.span("cos_zenith"),
    )
    if lowest > -1 or highest < 0 or not fits["neutrino_candidate"].any():
        return []
    observed = Observed.of(sample.exposure, fits, sample.truth, fits["neutrino_candidate"])
    edges, exposure = np.sort(SKY_EDGES), observed.exposure

    def per_sr_year(cos_zenith: Array, rates_hz: Array) -> Array:
        return (
            YEAR_S
            * np.histogram(cos_zenith, edges, weights=rates_hz)[0]
            / (2 * np.pi * np.diff(edges))
        )

    # A flux of 1 GeV/(cm² s) in E²Φ, half of it neutrinos and half antineutrinos.
    signal_hz = exposure.rates_hz(lambda gev, *_: _CM2_PER_M2 / 2 / gev**2)
    signals = [
        per_sr_year(exposure.cos_zenith, signal_hz * (observed.angle_deg < one))
        for one in _CONES_DEG
    ]
    backgrounds = np.outer(
        2 * np.pi * (1 - np.cos(np.radians(_CONES_DEG))),
        per_sr_year(observed.fitted_cos_zenith, exposure.rates_hz(atmospheric)),
    )
    table, sines = [], np.linspace(-1, 1, 11)
    for low, high in pairwise(sines):
        shares = time_shares(np.radians(site["latitude_deg"]), np.arcsin((low + high) / 2), edges)
        if shares[edges[1:] <= 0].any():
            row = {
                "method": sample.main_label,
                "variable": "sin_declination",
                "low": low,
                "high": high,
            }
            best = _best_cone(np.dot(signals, shares), backgrounds @ shares)
            table.append(row | {"n_events": len(signal_hz)} | best)
    return table


def time_shares(latitude: float, declination: float, cos_zenith_edges: Array) -> Array:
    """The share of a day that a source spends in each band."""
    cosines = np.sin(latitude) * np.sin(declination)
    cosines = cosines + np.cos(latitude) * np.cos(declination) * np.cos(_HOUR_ANGLES)
    return np.asarray(np.histogram(cosines, cos_zenith_edges)[0] / len(cosines))


def _best_cone(signals: Array, backgrounds: Array) -> Row:
    counts = np.array([stats.mean_upper_limit(one) for one in backgrounds])
    best = int(np.argmax(signals / counts))
    return {
        "limit_gev_per_cm2_s": counts[best] / signals[best] if signals[best] else np.inf,
        "cone_deg": _CONES_DEG[best],
        "background_per_year": backgrounds[best],
    }


def _main_fits(sample: Sample) -> Array:
    """The showers, if more of those are selected than tracks."""
    tracks = sample.fits[sample.main_label].tracks
    showers = sample.showers.get("gsf", tracks)
    return showers if showers["selected"].sum() > tracks["selected"].sum() else tracks


def _energy_bins(sample: Sample, is_kept: Array) -> list[tuple[Row, Array]]:
    energy = np.where(sample.truth["neutrino_energy"] > 0, sample.truth["neutrino_energy"], np.nan)
    bins = filled_bins(np.where(is_kept, energy, np.nan), energy_edges_gev(energy))
    return [({"variable": "neutrino_energy_gev"} | limits, inside) for limits, inside in bins]


def _rates_hz(sample: Sample, fluxes: tuple[str, ...]) -> dict[str, Array]:
    if sample.exposure and sample.primary == ATMOSPHERIC_MUONS:
        return {"atmospheric muons": sample.exposure.weight}
    if sample.exposure and sample.primary == NEUTRINOS:
        return {name: sample.exposure.rates_hz(STANDARD_FLUXES[name]) for name in fluxes}
    return {}


def _per_year(rates_hz: Array) -> stats.Band:
    return stats.sum_band(YEAR_S * rates_hz.sum(), YEAR_S * np.sqrt(np.sum(rates_hz**2)))
