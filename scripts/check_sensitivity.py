"""Check the sensitivity of `nemo-reco study` against pseudo-experiments and between samples, and
the responses of `nemo-reco irf` in Gammapy against the events' own rates.

    nemo-reco simulate -n 30000 -o numu.h5 --geometry arca --set source.kind=neutrinos
    nemo-reco run numu.h5
    python scripts/check_sensitivity.py numu.reco.h5
"""

import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm

import nemo_reco
from nemo_reco._support.arrays import Array
from nemo_reco.analysis import sensitivity
from nemo_reco.analysis.exposure import Exposure
from nemo_reco.analysis.fluxes import YEAR_S
from nemo_reco.analysis.instrument_response import Observed
from nemo_reco.analysis.joining import join
from nemo_reco.report.tables.sensitivity import FLUXES, sensitivity_tables


def log_likelihoods(counts: Array, signal: Array, background: Array, strengths: Array) -> Array:
    means = background[:, None] + np.outer(signal, strengths)
    return np.asarray(counts @ np.log(means) - means.sum(axis=0))


def limit_of_toys(signal: Array, background: Array, n_toys: int = 4000) -> float:
    """Neyman's construction with the profile likelihood ratio, for the median experiment."""

    def margin(strength: float) -> float:
        rng, scan = np.random.default_rng(1), np.linspace(0, strength, 40)
        ratios = []
        for true in (0, strength):
            counts = rng.poisson(background + true * signal, (n_toys, len(signal)))
            scanned = log_likelihoods(counts, signal, background, scan)
            ratios.append(scanned.max(axis=1) - scanned[:, -1])
        return float(np.mean(ratios[1] >= np.median(ratios[0]) - 1e-9) - 0.1)

    least = sensitivity.UNSEEN_EVENTS / signal.sum()
    return float(least if margin(least) < 0 else brentq(margin, least, 300 * least, rtol=0.005))


def discovery_of_toys(
    signal: Array, background: Array, guess: float, n_toys: int = 20_000
) -> float:
    """The tail of the background is reached by weighting experiments that have a source."""
    rng, scan = np.random.default_rng(2), np.append(0, guess * np.geomspace(0.05, 5, 40))

    def drawn(strength: float) -> tuple[Array, Array]:
        counts = rng.poisson(background + strength * signal, (n_toys, len(signal)))
        scanned = log_likelihoods(counts, signal, background, np.append(scan, strength))
        return scanned.max(axis=1) - scanned[:, 0], np.exp(scanned[:, 0] - scanned[:, -1])

    ratio, weight = drawn(guess)
    order = np.argsort(-ratio)
    threshold = ratio[order][np.searchsorted(np.cumsum(weight[order]) / n_toys, norm.sf(5))]
    return float(
        brentq(lambda one: np.median(drawn(one)[0]) - threshold, guess / 2, 2 * guess, rtol=0.01)
    )


def against_toys(results: nemo_reco.Results) -> None:
    fits = results.tracks["gsf"]
    observed = Observed.of(Exposure.of(results), fits, results.truth, fits["neutrino_candidate"])
    latitude = np.radians(results.metadata["inputs"][0]["site"]["latitude_deg"])
    shares = sensitivity.time_shares(latitude, np.radians(-30))[None]
    (expected,) = sensitivity.SkyResponse(observed, None, 2.0).expectations(shares)
    is_used = (expected.signal > 0) & (expected.background > 0)
    print("years  background within 1°  ours over the toys': limit, discovery")
    for years in (0.03, 0.3, 1, 10, 30):
        signal, background = (years * one[is_used] for one in expected)
        discovery = sensitivity.discovery_flux(signal, background)
        near = years * expected.background[:, sensitivity.ANGLE_EDGES_DEG[1:] < 1].sum()
        limit = sensitivity.upper_limit(signal, background) / limit_of_toys(signal, background)
        discovery /= discovery_of_toys(signal, background, discovery)
        print(f"{years:5g}  {near:20.2f}  {limit:26.2f} {discovery:10.2f}")


def between_samples(results: nemo_reco.Results, n_samples: int = 10) -> None:
    edges = np.linspace(0, len(results), n_samples + 1).astype(int)
    samples = [join([("", results[start:stop])]) for start, stop in pairwise(edges)]
    tables = [sensitivity_tables(sample) for sample in samples]
    for kind, name in ((kind, name) for kind in tables[0] for name in FLUXES):
        n_rows = min(len(one[kind]) for one in tables)
        values, errors = (
            np.array([one[kind][key][:n_rows] for one in tables]) for key in (name, f"{name}_error")
        )
        ratio = np.log(values).std(axis=0, ddof=1) / (errors / values).mean(axis=0)
        print(f"{kind}, {name}: scatter over band {np.round(ratio, 2)}")
    for years in (1, 10):
        whole = sensitivity_tables(replace(join([("", results)]), years=years))["sensitivity"]
        for name in FLUXES:
            print(f"{years} years, {name}:", *(f"{flux:.3g}" for flux in whole[name]))


def gammapy_by_band(
    results: nemo_reco.Results, folder: str | Path, selection: str = "selected"
) -> Iterator[tuple[float, float, float]]:
    """For six bands of zenith and for signal and background: Gammapy's count, ours, its error."""
    import astropy.units as u
    from gammapy_counts import power_law, stacked

    path, tracks = Path(folder, "irf.fits"), results.tracks["gsf"]
    nemo_reco.write_irf(results, path, selection=selection)
    is_kept = tracks["neutrino_candidate" if selection == "candidates" else "selected"]
    signal, background = (
        YEAR_S * nemo_reco.event_rates(results, flux, selection=is_kept)
        for flux in (lambda gev, _: 1e-5 / gev**2, "atmospheric")
    )
    for low, high in pairwise(np.linspace(*Exposure.of(results).span("cos_zenith"), 7)):
        zeniths = np.arccos(np.linspace(low, high, 17)[1::2]) * u.rad
        band = stacked(path, zeniths, 1, 180 * u.deg, power_law())
        band_sr = 2 * np.pi * (high - low)
        for found, cosine, counts in [
            (band.npred_signal().data.sum(), -results.truth["neutrino_dir_z"], signal),
            (band.npred_background().data.sum() / (4 * np.pi), -tracks["dir_z"], background),
        ]:
            own = counts[(cosine >= low) & (cosine < high)]
            yield found * band_sr, own.sum(), np.sqrt(np.sum(own**2))


if __name__ == "__main__":
    neutrinos = nemo_reco.read_results(sys.argv[1])
    against_toys(neutrinos)
    between_samples(neutrinos)
    with tempfile.TemporaryDirectory() as scratch:
        # Without atmospheric muons, only the three bands from below have a background.
        bands = gammapy_by_band(neutrinos[:3000], scratch, "candidates")
        counted = np.array([*bands]).reshape(6, 2, 3)[:3]
    for what, (theirs, ours, error) in zip(
        ("signal", "background"), counted.T.swapaxes(0, 1), strict=True
    ):
        print(
            f"Gammapy over the events, {what}:",
            *(f"{a:.2f}±{b:.2f}" for a, b in zip(theirs / ours, error / ours, strict=True)),
        )
