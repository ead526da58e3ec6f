"""Whether the light fades with distance, and its times scatter, as the response model says."""

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.evidence.assessment import is_lit_stretch, surveys_of
from nemo_reco.reconstruction.evidence.survey import Seen, SeenByHit, SeenByPmt, Survey
from nemo_reco.response.classes import CELL_DISTANCE_M, INCIDENCE_CELLS, LIGHT_DISTANCES_M
from nemo_reco.response.hit_probability import light_score, no_noise_probability, visibility
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.tables import LINE, Pdf
from nemo_reco.settings.reconstruction import CalibrationError, added_variance
from nemo_reco.tables.health import ModelFigures

JITTERS_NS = np.array([0, 0.7, 1, 1.4, 2, 2.8, 4, 5.6, 8, 11, 16])
_SHIFTS_NS = np.array([-6, -3, -1.5, 0, 1.5, 3, 6])
TRACK_SCORES = np.dtype(
    [
        ("score", "f8"),
        ("information", "f8"),
        ("is_bundle", "?"),
        ("timing", "f8", len(JITTERS_NS)),
    ]
)
_NEAREST_M = 15.0
"""Closer in, the width of a bundle decides the light."""
_TRACK_SCATTER = 0.3
"""Of the rate of fading, from track to track. It keeps a few bright ones from deciding."""
_FADING_OF_BUNDLES = 0.07
"""The light of a simulated bundle seems to fade faster by about so much."""
_UNABSORBED = 0.7
"""Of the calibration errors, at most so much shows as jitter; the track takes up the rest."""
_SHARPEST_HITS = 40  # of a track, that test the timing
_SHARP_NS = 6.0  # the largest width of those


def fading_per_m(model: ResponseModel) -> float:
    """The rate at which a muon's light falls, beyond its 1/d, between 16 and 80 m."""
    near, far = np.searchsorted(LIGHT_DISTANCES_M, [16, 80])
    logs = model.log_light[[near, far], -1] + np.log(LIGHT_DISTANCES_M[[near, far]])
    return float((logs[0] - logs[1]) / (LIGHT_DISTANCES_M[far] - LIGHT_DISTANCES_M[near]))


def track_scores(batch: Batch, tracks: Array) -> Array:
    scores = np.zeros(len(tracks), TRACK_SCORES)
    mixtures = batch.response.mixtures.reshape(-1, Pdf.N_QUANTITIES)
    for row, (track, survey) in enumerate(surveys_of(batch, tracks)):
        score, information = _fading_score(track, batch.prepared.noise_per_ns[track.event], survey)
        hits = survey.seen[LINE, :, : survey.sizes.hits]
        scores[row] = score, information, track.is_bundle, _timing_log_likelihoods(hits, mixtures)
    return scores


def _fading_score(track: Record, noise_per_ns: float, survey: Survey) -> tuple[float, float]:
    """The score and the information of a further e^(−a·d) on the light, at any brightness."""
    hits = survey.seen[LINE, : SeenByPmt.COUNT + 1, : survey.sizes.hits]
    rows = np.hstack([hits, survey.pmts[LINE, : SeenByPmt.COUNT + 1, : survey.sizes.pmts[LINE]]])
    is_hit = np.arange(rows.shape[1]) < hits.shape[1]
    distance_m = CELL_DISTANCE_M[rows[Seen.CELL].astype(int) // INCIDENCE_CELLS]
    counts = (
        is_lit_stretch(track, rows[Seen.EMISSION])
        & (distance_m > _NEAREST_M)
        & (rows[Seen.LIGHT] > 0)
    )
    seen = visibility(LINE, track.brightness * rows[Seen.LIGHT].astype(float))
    pmts, lit = np.where(is_hit, 0, rows[SeenByPmt.COUNT]) * counts, is_hit * counts
    score, information = light_score(seen, pmts, lit, no_noise_probability(noise_per_ns))
    beyond_m = distance_m - information @ distance_m / (information.sum() + 1e-9)
    return -score @ beyond_m, information @ beyond_m**2


def _timing_log_likelihoods(hits: Array, mixtures: Array) -> Array:
    """Of the sharpest hits, with each of `JITTERS_NS` added, at the time that then suits them."""
    pdfs = mixtures[hits[SeenByHit.CLASS].astype(int)]
    rows = np.flatnonzero(pdfs[:, Pdf.WIDTH] < _SHARP_NS)
    rows = rows[np.argsort(pdfs[rows, Pdf.WIDTH], kind="stable")[:_SHARPEST_HITS]]
    weight, mean, variance = np.split(pdfs[rows, : Pdf.PEAK], 3, axis=1)
    variance = variance + (JITTERS_NS**2).astype(np.float32)[:, None, None, None]
    late_ns = (
        hits[SeenByHit.RESIDUAL_NS, rows, None]
        - mean
        - _SHIFTS_NS.astype(np.float32)[:, None, None]
    )
    gaussians = np.exp(np.maximum(-0.5 * late_ns**2 / variance, -30))
    density = (weight / np.sqrt(2 * np.pi * variance) * gaussians).sum(axis=-1)
    return np.asarray(np.log1p(hits[SeenByHit.SIGNAL_NS, rows] * density).sum(axis=-1).max(axis=-1))


def model_figures(
    scores: Array, charges: Array, model: ResponseModel, errors: CalibrationError
) -> ModelFigures:
    """How much faster the light fades, as a share of the model's rate; and the jitter to add."""
    usual = fading_per_m(model)
    weight = 1 / (1 + scores["information"] * (_TRACK_SCATTER * usual) ** 2)
    total = weight @ scores["information"] + 1e-9
    rate = weight @ scores["score"] / total
    error = np.linalg.norm(weight * (scores["score"] - rate * scores["information"])) / total
    of_bundles = weight @ (scores["information"] * scores["is_bundle"]) / total
    gains = scores["timing"] - scores["timing"][:, :1]
    jitter_ns = (
        np.median(JITTERS_NS[gains[gains.any(axis=1)].argmax(axis=1)]) if gains.any() else 0.0
    )
    return ModelFigures(
        n_tracks=len(scores),
        extra_fading=round(float(rate / usual - _FADING_OF_BUNDLES * of_bundles), 3),
        extra_fading_error=round(float(error / usual), 3),
        extra_jitter_ns=round(float(jitter_ns), 1),
        faint_charge=round(float(np.quantile(charges, 0.25)), 3) if len(charges) else 1.0,
        allowed_jitter_ns=round(_UNABSORBED * added_variance(errors) ** 0.5, 2),
    )
