"""Hold a model's fits against the truth, and from that calibrate errors, energy and track score."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.calibration.energy_scale import fit_energy_scale
from nemo_reco.calibration.error_scales import ErrorSample, fit_error_scales
from nemo_reco.calibration.true_tracks import has_vertex_light, path_inside_m, true_showers
from nemo_reco.reconstruction.posteriors import Findings
from nemo_reco.reconstruction.shower_columns import raw_errors
from nemo_reco.reconstruction.track.light_profile import LightProfile
from nemo_reco.reconstruction.track.multiplicity import (
    fit_multiplicity,
    may_be_bundle,
    multiplicity_features,
)
from nemo_reco.reconstruction.track.solutions import Posterior
from nemo_reco.reconstruction.track.starting_energy import starting_energy
from nemo_reco.reconstruction.track_columns import Frame, light_profile, starts_at_vertex
from nemo_reco.reconstruction.vertex.fits import METHODS as VERTEX_METHODS
from nemo_reco.reconstruction.vertex.fits import as_solutions
from nemo_reco.response.model import ResponseModel, vertex_response
from nemo_reco.tracks import Tracks

_TRACK_M, _TRACK_SHARE = 200.0, 0.4
"""A muon counts as a track if it goes this far among the PMTs, or this share of their height."""
_LEAST_OF_EACH, _SHOWER_WEIGHT = 200, 2.0
"""Showers weigh so much more than tracks in the score's fit, which keeps the tracks pure."""


class Verdict(NamedTuple):
    """What a batch of events showed."""

    through_going: dict[str, list[ErrorSample]]
    with_vertex: dict[str, list[ErrorSample]]
    lights: list[tuple[Array, ...]]
    """Of single muons: their `LightProfile`, where they enter, and their true energy."""
    scores: list[tuple[Array, Array]]
    """The features, and whether each event is a track."""
    bundles: list[tuple[Array, Array]]
    """Of tracks from above: the features, and the true number of muons."""


def judge(
    found: Findings,
    frame: Frame,
    truth: Columns,
    is_judged: Array,
    methods: Sequence[str],
    model: ResponseModel,
) -> Verdict:
    verdict, batch = Verdict(defaultdict(list), defaultdict(list), [], [], []), found.batch
    true = Tracks.of(truth).normalised().shifted(-frame.origin, -batch.prepared.time_offset)
    true_gev, is_clean = (
        truth.get("energy", np.full(len(is_judged), np.nan)),
        ~has_vertex_light(truth, frame),
    )
    for method in dict.fromkeys([*methods, "gsf"]):
        posterior = found.posterior(found.through_going(method), method)
        best, sample = posterior.best, ErrorSample.of(posterior, true.take(posterior.best.event))
        is_muon = (is_judged & true.are_finite())[best.event]
        if method in VERTEX_METHODS and method in methods:
            gev, error = starting_energy(best, model.energy)
            with np.errstate(divide="ignore", invalid="ignore"):
                pulls = np.where(
                    starts_at_vertex(best), np.log10(gev / true_gev[best.event]) / error, np.nan
                )
            verdict.with_vertex[method].append(
                sample._replace(energy_pulls=pulls[:, None]).take(is_muon & best.has_vertex)
            )
        if method in methods:
            # A method that knows no showers would have all its errors widened by them.
            is_fair = is_clean[best.event] | (method in VERTEX_METHODS)
            verdict.through_going[method].append(sample.take(is_muon & ~best.has_vertex & is_fair))
        if method == "gsf":
            is_single = is_clean & (true_gev > 0) & (truth.get("n_muons", 1) == 1)
            own = best.take(is_muon & is_single[best.event] & ~starts_at_vertex(best))
            profile = light_profile(batch, own)
            verdict.lights.append((*profile, frame.entry_m(own.tracks), true_gev[own.event]))
            own = best.take(is_muon & may_be_bundle(best))
            n_muons = truth.get("n_muons", np.zeros(len(is_judged)))[own.event]
            verdict.bundles.append((multiplicity_features(own), n_muons))

    showers = true_showers(truth, batch, frame.origin)
    showers = showers[
        is_judged[showers["event"]] & frame.instrumented.holds(Tracks.of(showers).position)
    ]
    for method in set(methods) & set(VERTEX_METHODS) if len(showers) else ():
        verdict.with_vertex[f"{method} shower"].append(
            _shower_errors(found.showers(method), showers)
        )
    if "energy" in truth:
        event = found.vertices.showers["event"]
        is_track = path_inside_m(truth, frame)[event] > min(
            _TRACK_M, _TRACK_SHARE * frame.volume.height_m
        )
        rows = (is_track & is_judged[event]) | np.isin(event, showers["event"])
        verdict.scores.append((found.vertices.score_features[rows], is_track[rows]))
    return verdict


def _shower_errors(fitted: Array, true: Array) -> ErrorSample:
    fitted = fitted[np.isin(fitted["event"], true["event"])]
    true, solutions = true[np.searchsorted(true["event"], fitted["event"])], as_solutions(fitted)
    errors, place, true_place = raw_errors(fitted, solutions), solutions.tracks, Tracks.of(true)
    distance_m = np.linalg.norm(place.position - true_place.position, axis=1)
    return ErrorSample.of(Posterior.of(solutions), true_place)._replace(
        position_pulls=(distance_m / errors["position"])[:, None],
        time_pulls=((place.time - true_place.time) / errors["time"])[:, None],
        energy_pulls=(np.log10(fitted["shower_gev"] / true["shower_gev"]) / errors["energy"])[
            :, None
        ],
    )


def with_accuracy(model: ResponseModel, verdicts: Iterable[Verdict]) -> ResponseModel:
    """What too few events bear on stays as it is."""
    verdicts, vertex = list(verdicts), vertex_response(model)
    through_going = _scales([one.through_going for one in verdicts], model.error_scales)
    with_vertex = _scales([one.with_vertex for one in verdicts], vertex.error_scales)
    *profile, entry_m, true_gev = map(
        np.concatenate, zip(*(one.lights[0] for one in verdicts), strict=True)
    )
    energy = (
        fit_energy_scale(LightProfile(*profile), entry_m, true_gev, model.energy)
        if len(true_gev)
        else model.energy
    )
    score = _track_score([part for one in verdicts for part in one.scores], vertex.track_score)
    vertex = vertex._replace(error_scales=with_vertex, track_score=score)
    features, n_muons = map(np.concatenate, zip(*(one.bundles[0] for one in verdicts), strict=True))
    counting = fit_multiplicity(features, n_muons, model.multiplicity)
    return replace(
        model, error_scales=through_going, energy=energy, vertex=vertex, multiplicity=counting
    )


def _scales(parts: list[dict[str, list[ErrorSample]]], base: dict[str, Array]) -> dict[str, Array]:
    names = sorted({name for part in parts for name in part})
    samples = {name: [one for part in parts for one in part.get(name, ())] for name in names}
    return base | {name: fit_error_scales(own, base.get(name)) for name, own in samples.items()}


def _track_score(parts: list[tuple[Array, Array]], base: Array) -> Array:
    from sklearn.linear_model import LogisticRegression

    if not parts:
        return base
    features, is_track = map(np.concatenate, zip(*parts, strict=True))
    if min(is_track.sum(), (~is_track).sum()) < _LEAST_OF_EACH:
        return base
    weights = {True: 1 / is_track.mean(), False: _SHOWER_WEIGHT / (1 - is_track.mean())}
    fitted = LogisticRegression(class_weight=weights, max_iter=1000).fit(features[:, 1:], is_track)
    return np.append(fitted.intercept_, fitted.coef_)
