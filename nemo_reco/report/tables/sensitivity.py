"""A design's sensitivity against the declination, and the ratio of two designs'."""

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
from nemo_reco.report.tables.rows import Row, stacked, table_of, with_error
from nemo_reco.tables.generation import NEUTRINOS

FLUXES = ("limit_gev_per_cm2_s", "discovery_gev_per_cm2_s")
_SINES = np.linspace(-1, 1, 11)
_RESAMPLES = 30
_SEED = 0
_DISTINCT_SIGMAS = 2.0
_EDGE_DECADES, _MOST_AT_AN_EDGE = 0.5, 0.25
"""A signal is cut off if it has so much of its events so near to an end of the range."""
_UNLIKE = "the sensitivities are to different neutrinos, and cannot be compared"


def sensitivity_tables(sample: Sample) -> dict[str, DataFrame]:
    """By declination and for the whole sky, from the up-going neutrino candidates."""
    site = first_site(sample.inputs)
    if sample.exposure is None or sample.primary != NEUTRINOS or not site:
        return {}
    neutrinos, generations = _candidates(sample, sample.uses_neutrinos), sample.exposure.generations
    if has_gap(generations, FROM_BELOW) or not neutrinos.exposure.atmospheric_hz().any():
        return {}
    index = 2.0 if sample.spectral_index is None else sample.spectral_index
    muons = (
        None if sample.background is None else _candidates(sample.background, sample.uses_neutrinos)
    )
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


def sensitivity_ratios(tables: dict[str, DataFrame]) -> DataFrame:
    """Each compared design's fluxes over the first's. Their simulations count as independent."""
    if "sky_sensitivity" not in tables:
        return DataFrame()
    skies = [tables["sky_sensitivity"].assign(sky="whole sky")]
    if (bands := tables.get("sensitivity")) is not None:
        names = bands.apply("sin δ {0.low:.1f} to {0.high:.1f}".format, axis=1)
        skies.append(bands.assign(sky=names))
    first, *others = (design for _, design in stacked(skies).groupby("method", sort=False))
    return stacked(
        _ratios(other.merge(first, on="sky", suffixes=("", "_first"))) for other in others
    )


def ratio_notes(ratios: list[Row]) -> list[str]:
    return [
        f"Over the whole sky the limit of {row['method']} is {row['limit_ratio']:.2f} ± "
        f"{row['limit_ratio_error']:.2f} times that of {row['minus']}: {row['verdict']}."
        if row["verdict"] != _UNLIKE
        else f"Of {row['method']} and {row['minus']}, {_UNLIKE}."
        for row in ratios
        if row["sky"] == "whole sky"
    ]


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


def _ratios(pairs: DataFrame) -> DataFrame:
    table = DataFrame({"method": pairs["method"], "minus": pairs["method_first"]})
    are_alike = pairs["simulated"] == pairs["simulated_first"]
    for flux, name in zip(FLUXES, ("limit_ratio", "discovery_ratio"), strict=True):
        errors = (pairs[f"{flux}_error{end}"] / pairs[flux + end] for end in ("", "_first"))
        table[name] = (pairs[flux] / pairs[f"{flux}_first"]).where(are_alike)
        table[f"{name}_error"] = table[name] * np.hypot(*errors)
    ratio = table["limit_ratio"]
    differ = abs(np.log(ratio)) > _DISTINCT_SIGMAS * table["limit_ratio_error"] / ratio
    winner = table["method"].where(ratio < 1, table["minus"]) + " is more sensitive"
    verdict = winner.where(differ, "they cannot be told apart").where(are_alike, _UNLIKE)
    return table.assign(verdict=verdict, sky=pairs["sky"])
