"""A design's sensitivity against the declination."""

import warnings
from itertools import pairwise

import numpy as np
from pandas import DataFrame

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputWarning
from nemo_reco.analysis import sensitivity as method
from nemo_reco.analysis.coverage import FROM_BELOW, has_gap
from nemo_reco.analysis.exposure import Exposure
from nemo_reco.analysis.fluxes import YEAR_S
from nemo_reco.analysis.instrument_response import Observed
from nemo_reco.analysis.origin import coverage_text, energy_text, first_site
from nemo_reco.analysis.sample import Sample
from nemo_reco.analysis.statistics import ONE_SIGMA, Band
from nemo_reco.report.tables.rows import Row, table_of, with_error
from nemo_reco.tables.generation import NEUTRINOS

FLUXES = ("limit_gev_per_cm2_s", "discovery_gev_per_cm2_s")
_SINES = np.linspace(-1, 1, 11)
_RESAMPLES = 30
_SEED = 0
_EDGE_DECADES, _MOST_AT_AN_EDGE = 0.5, 0.25
"""A signal is cut off if it has so much of its events so near to an end of the range."""


def sensitivity_tables(sample: Sample) -> dict[str, DataFrame]:
    """By declination and for the whole sky, from the up-going neutrino candidates."""
    site = first_site(sample.inputs)
    if sample.exposure is None or sample.primary != NEUTRINOS or not site:
        return {}
    neutrinos, generations = _candidates(sample, sample.uses_neutrinos), sample.exposure.generations
    if has_gap(generations, FROM_BELOW) or not neutrinos.exposure.atmospheric_hz().any():
        return {}
    index = 2.0 if sample.spectral_index is None else sample.spectral_index
    muons = None
    if sample.background is not None and sample.background.exposure is not None:
        muons = _candidates(sample.background, sample.uses_neutrinos)
    response = method.SkyResponse(neutrinos, muons, index)
    declinations = np.arcsin((_SINES[1:] + _SINES[:-1]) / 2)
    shares = np.array([method.time_shares(np.radians(site.latitude_deg), d) for d in declinations])
    expected, rng = response.expectations(shares), np.random.default_rng(_SEED)
    resampled = (
        response.expectations(shares, rng.poisson(size=len(response))) for _ in range(_RESAMPLES)
    )
    fluxes = np.array([_fluxes(counts, sample.years) for counts in (expected, *resampled)])
    stated = {"method": sample.main_label, "years": sample.years, "spectral_index": index}
    low_gev, high_gev = sample.exposure.span("energy_gev")
    stated |= {"simulated": coverage_text(generations, FROM_BELOW)}
    stated |= {"energy_min_gev": low_gev, "energy_max_gev": high_gev}
    _warn_if_cut_off(neutrinos.exposure, index)
    by_declination = [
        stated
        | {"variable": "sin_declination", "low": low, "high": high}
        | {"n_events": len(neutrinos.angle_deg)}
        | _with_bands(fluxes[:, row])
        | _cone(expected[row])
        for row, (low, high) in enumerate(pairwise(_SINES))
        if np.isfinite(fluxes[0, row]).all()
    ]
    with np.errstate(divide="ignore"):
        whole_sky = 1 / np.mean(1 / fluxes, axis=1)
    return {
        "sensitivity": table_of(by_declination),
        "sky_sensitivity": table_of([stated | _with_bands(whole_sky)]),
    }


def sensitivity_note(sample: Sample, is_given: bool) -> str:
    """What it leaves out, or why a sample of neutrinos has none."""
    if sample.exposure is None or sample.primary != NEUTRINOS:
        return ""
    if has_gap(sample.exposure.generations, FROM_BELOW):
        return "A sensitivity needs one unbroken range of energy from every direction below."
    of_score = "The sensitivity is that of the tracks from below with a neutrino score over 0.5. "
    return of_score * sample.uses_neutrinos + _muon_note(sample) if is_given else ""


def _warn_if_cut_off(candidates: Exposure, index: float) -> None:
    signal = candidates.weight * candidates.energy_gev**-index
    for end_gev in candidates.span("energy_gev"):
        is_near = abs(np.log10(candidates.energy_gev / end_gev)) < _EDGE_DECADES
        if signal[is_near].sum() > _MOST_AT_AN_EDGE * signal.sum():
            message = f"the simulated range cuts the signal off at {energy_text(end_gev)}"
            outcome = "The sensitivity is to a source that ends there."
            warnings.warn(f"{message}. {outcome}", InputWarning, stacklevel=2)


def _muon_note(sample: Sample) -> str:
    """What is known of the atmospheric muons among the candidates."""
    if (muons := sample.background) is None or muons.exposure is None:
        return "The sensitivity leaves out atmospheric muons: add their results to include them."
    surviving = YEAR_S * _candidates(muons, sample.uses_neutrinos).exposure.weight
    if len(surviving):
        return (
            f"{len(surviving):,} simulated atmospheric muons are candidates. They stand for "
            f"{surviving.sum():.3g} a year, and are in the sensitivity's background."
        )
    weights = (muons.uncut or muons).exposure.weight  # type: ignore[union-attr]
    bound = YEAR_S * method.unseen_rate_hz(weights)
    return (
        f"None of the {len(weights):,} simulated atmospheric muons is a candidate. That shows only "
        f"that fewer than {bound:.3g} a year are (at 90%); the sensitivity takes it as none."
    )


def _candidates(sample: Sample, uses_neutrinos: bool) -> Observed:
    """Tracks from below, by their flag or by their score."""
    if not uses_neutrinos:
        return sample.observed(sample.tracks["neutrino_candidate"])
    fits = sample.neutrinos
    return sample.observed(sample.is_neutrino & fits["is_track"] & (fits["dir_z"] > 0), fits)


def _fluxes(expected: list[method.Expectation], years: float) -> list[list[float]]:
    solvers = method.upper_limit, method.discovery_flux
    return [[solve(years * s, years * b) for solve in solvers] for s, b in expected]


def _with_bands(fluxes: Array) -> Row:
    """The first row is the sample's own, and the others are its resamples."""
    row: Row = {}
    for name, (value, *resampled) in zip(FLUXES, fluxes.T, strict=True):
        logs = np.log(np.minimum(resampled, 100 * value))
        width = logs.std(ddof=1) if np.isfinite(value) else np.nan
        row |= with_error(name, Band(value, value * width, *value * np.exp([-width, width])))
    return row


def _cone(expected: method.Expectation) -> Row:
    """The one that holds 68% of the signal, and the background within it."""
    signal, background = (np.cumsum(counts.sum(axis=0)) for counts in expected)
    ring = np.searchsorted(signal, ONE_SIGMA * signal[-1])
    return {"cone_deg": method.ANGLE_EDGES_DEG[ring + 1], "background_per_year": background[ring]}
