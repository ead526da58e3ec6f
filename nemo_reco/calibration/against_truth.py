"""Hold a model's fits against the truth, and from that fit all that turns them into columns."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, take, vectors
from nemo_reco.calibration.energy_scale import fit_energy_scale, fit_starting_energy
from nemo_reco.calibration.error_scales import ErrorSample, fit_error_scales, fit_rival_odds
from nemo_reco.calibration.true_tracks import (
    FAINTEST_SHOWER_GEV,
    has_vertex_light,
    path_inside_m,
    true_vertices,
)
from nemo_reco.reconstruction.columns.energy_posterior import starting_energy
from nemo_reco.reconstruction.columns.frame import Frame, starts_at_vertex
from nemo_reco.reconstruction.columns.shower_columns import raw_errors, vertices_of
from nemo_reco.reconstruction.evidence.light_profile import LightProfile
from nemo_reco.reconstruction.findings import Findings
from nemo_reco.reconstruction.fit.registry import FULL_METHODS
from nemo_reco.reconstruction.posterior import Posterior
from nemo_reco.reconstruction.uncertainty import Rivals, probabilities
from nemo_reco.response.model import ResponseModel
from nemo_reco.tables.events import concatenate_columns
from nemo_reco.tables.tracks import Tracks
from nemo_reco.telescope.coordinates import angle_between

_TRACK_M = 200.0  # a muon counts as a track if it goes this far among the PMTs,
_TRACK_HEIGHT_SHARE = 0.4  # or this share of their height


class Judged(NamedTuple):
    """One method's best fits, beside the truth."""

    best: Array
    profile: LightProfile
    rivals: Rivals
    misses: Array
    """The angle of each of the rivals to the truth."""
    entry_m: Array
    true: Tracks
    true_gev: Array
    n_muons: Array
    is_clean: Array
    """No PMT sees a shower at the vertex."""


class Verdict(NamedTuple):
    """What a batch of events showed."""

    fits: dict[str, Judged]
    """By method, and as ``<method> shower``."""
    score_features: Array
    is_track: Array


def judge(
    findings: Findings, frame: Frame, truth: Columns, is_judged: Array, methods: Sequence[str]
) -> Verdict:
    everyone, is_clean = np.arange(len(is_judged)), ~has_vertex_light(truth, frame)
    n_muons, true_gev = (
        truth.get(name, np.full(len(everyone), np.nan)) for name in ("n_muons", "energy")
    )

    def beside_truth(posterior: Posterior, true: Tracks, gev: Array, is_wanted: Array) -> Judged:
        best, true = posterior.best, frame.inward(findings.batch, everyone, true)
        angles = angle_between(
            vectors(posterior.solutions, "dir"), true.direction[posterior.solutions["event"]]
        )
        misses, event = np.full(posterior.rivals.angle.shape, np.inf), best["event"]
        misses[np.isfinite(posterior.rivals.log_ratio)] = angles
        judged = Judged(
            best,
            posterior.profile,
            posterior.rivals,
            misses,
            frame.entry_m(Tracks.of(best)),
            true.take(event),
            *(column[event] for column in (gev, n_muons, is_clean)),
        )
        return take(judged, (is_wanted & true.are_finite())[event])

    fits = {
        method: beside_truth(findings.posterior(method), Tracks.of(truth), true_gev, is_judged)
        for method in dict.fromkeys([*methods, "gsf"])
    }
    vertices, visible_gev = true_vertices(truth)
    is_shower = is_judged & np.isnan(truth["dir_x"]) & (visible_gev > FAINTEST_SHOWER_GEV)
    is_shower &= frame.instrumented.holds(vertices.position - frame.origin)
    for method in set(methods) & set(FULL_METHODS) if is_shower.any() else ():
        fits[f"{method} shower"] = beside_truth(
            findings.showers(method), vertices, visible_gev, is_shower
        )
    least_m = min(_TRACK_M, _TRACK_HEIGHT_SHARE * frame.volume.height_m)
    is_track = is_judged & (path_inside_m(truth, frame) > least_m if "energy" in truth else False)
    rows = (is_track | is_shower)[findings.score_events]
    return Verdict(fits, findings.score_features[rows], is_track[findings.score_events][rows])


def tracks_without(verdict: Verdict, is_left_out: Array) -> Verdict:
    """Only the ``gsf`` tracks, less those of some events."""
    fits = verdict.fits["gsf"]
    kept = take(fits, ~is_left_out[fits.best["event"]])
    return Verdict({"gsf": kept}, verdict.score_features[:0], verdict.is_track[:0])


def with_accuracy(
    model: ResponseModel, verdicts: Iterable[Verdict], methods: Sequence[str], is_stale: bool
) -> ResponseModel:
    """What too few events bear on stays as it is. The errors of `methods` come last, since they
    depend on the rest."""
    verdicts = list(verdicts)
    names = sorted({name for verdict in verdicts for name in verdict.fits})
    fits = {
        name: concatenate_columns(
            [verdict.fits[name] for verdict in verdicts if name in verdict.fits]
        )
        for name in names
    }
    model, vertex = _with_tracks_of_gsf(model, fits["gsf"]), model.vertex
    alone, with_point = dict(model.error_scales), dict(vertex.error_scales)
    fit = partial(fit_error_scales, offset_factor=model.offset_factor, is_stale=is_stale)
    for name, judged in fits.items():
        has_point = judged.best["shower_gev"] > 0
        if name.endswith(" shower"):
            with_point[name] = fit(_shower_errors(judged), with_point.get(name))
        elif name in methods:
            # A method that knows no showers would have all its errors widened by them.
            fair = take(judged, ~has_point & (judged.is_clean | (name in FULL_METHODS)))
            alone[name] = fit(_track_errors(fair, model), alone.get(name))
            if name in FULL_METHODS:
                sample = _track_errors(take(judged, has_point), model)
                with_point[name] = fit(sample, with_point.get(name))
    return replace(model, error_scales=alone, vertex=vertex._replace(error_scales=with_point))


def _with_tracks_of_gsf(model: ResponseModel, fits: Judged) -> ResponseModel:
    """The energies and the rivals' odds, which all methods share."""
    is_single = (fits.true_gev > 0) & ~(fits.n_muons > 1)
    tracks = take(fits, is_single & fits.is_clean & ~starts_at_vertex(fits.best))
    energy = fit_energy_scale(
        tracks.profile, tracks.entry_m, tracks.best["dir_z"], tracks.true_gev, model.energy
    )
    tracks = take(fits, is_single & starts_at_vertex(fits.best))
    form = fit_starting_energy(tracks.best, tracks.true_gev, energy, model.starting_energy)
    odds = fit_rival_odds(fits.rivals, fits.misses, model.rivals)
    return replace(model, energy=energy, starting_energy=form, rivals=odds)


def _track_errors(fits: Judged, model: ResponseModel) -> ErrorSample:
    rivals = fits.rivals._replace(probability=probabilities(fits.rivals.log_ratio, model.rivals))
    sample = ErrorSample.of(fits.best, fits.true, rivals, fits.n_muons)
    rows = starts_at_vertex(fits.best) & (fits.true_gev > 0)
    gev, error = starting_energy(fits.best[rows], model.energy, model.starting_energy)
    sample.energy_pulls[rows, 0] = np.log10(gev / fits.true_gev[rows]) / error
    return sample


def _shower_errors(fits: Judged) -> ErrorSample:
    errors, vertices = raw_errors(fits.best), vertices_of(fits.best)
    distance_m = np.linalg.norm(vertices.position - fits.true.position, axis=1)
    alone = Rivals(*(np.full((len(distance_m), 1), value) for value in (0.0, 1.0, 0.0)))
    return ErrorSample.of(fits.best, fits.true, alone, fits.n_muons)._replace(
        position_pulls=(distance_m / errors["position"])[:, None],
        time_pulls=((vertices.time - fits.true.time) / errors["time"])[:, None],
        energy_pulls=(np.log10(fits.best["shower_gev"] / fits.true_gev) / errors["energy"])[
            :, None
        ],
    )
