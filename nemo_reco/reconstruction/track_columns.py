"""From a posterior to the columns of a result: calibrated errors, ends, energy and selections."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vector_columns
from nemo_reco.detector.geometry import Detector, knows_dark_pmts
from nemo_reco.detector.volume import Cylinder, Prism
from nemo_reco.reconstruction.hits.prepared import event_hits
from nemo_reco.reconstruction.hits.telescope import DetectorIndex
from nemo_reco.reconstruction.track.candidates import TrackCandidates
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.reconstruction.track.cuts import (
    MIN_TRACK_SCORE,
    is_neutrino_candidate,
    is_selected,
    largest_error,
)
from nemo_reco.reconstruction.track.energy import (
    LossProfile,
    energy_and_error,
    entry_yield,
    loss_profile,
)
from nemo_reco.reconstruction.track.light_profile import LightProfile
from nemo_reco.reconstruction.track.likelihood_ratio import assess_tracks
from nemo_reco.reconstruction.track.solutions import Posterior, Solutions
from nemo_reco.reconstruction.track.starting_energy import starting_energy
from nemo_reco.reconstruction.track.uncertainty import (
    COVERAGE,
    WIDE_COVERAGE,
    angular_error,
    containment_radius,
    scaled_covariance,
    unknown_bearing_radius,
)
from nemo_reco.response.error_model import ErrorFactors, error_factors
from nemo_reco.response.model import ResponseModel, vertex_response
from nemo_reco.showers import hadronic_energy_gev
from nemo_reco.tracks import TILTS, Tracks

_MOST_LIT_SHARE = 0.5
"""Of a detector known only from its hits; beyond it too few dark PMTs are known for an energy."""
_EDGE_M = 5.0
"""So far beyond the outermost modules still counts as among them."""
_START_EVIDENCE, _START_EVIDENCE_ALONE = 2.0, 8.0
"""A muon starts inside if one from outside is so much less likely: with a shower, and without."""


class Frame(NamedTuple):
    """The detector about the kernels' origin."""

    origin: Array
    volume: Cylinder
    instrumented: Prism
    is_complete: bool
    knows_dark_pmts: bool
    n_pmts: int

    @classmethod
    def of(cls, detector: Detector, index: DetectorIndex) -> "Frame":
        telescope, origin = index.telescope, index.origin
        volume = Cylinder.around(detector) if len(detector) else Cylinder(np.zeros(3), 0.0, 0.0)
        volume = volume._replace(centre=volume.centre - origin)
        modules = np.column_stack([telescope.module_x, telescope.module_y, telescope.module_z])
        prism = Prism.around(modules, _EDGE_M)
        return cls(
            origin, volume, prism, detector.is_complete, knows_dark_pmts(detector), len(detector)
        )

    @property
    def largest_error(self) -> float:
        return largest_error(np.hypot(2 * self.volume.radius_m, self.volume.height_m))

    def entry_m(self, tracks: Tracks) -> Array:
        """From each track's reference point to where it enters the PMTs' cylinder."""
        return self.volume.crossing(tracks.position, tracks.direction)[0]

    def tells_energy(self, n_hits: Array) -> Array:
        is_known = (n_hits <= _MOST_LIT_SHARE * self.n_pmts) & self.knows_dark_pmts
        return np.asarray(is_known | self.is_complete)

    def outward(self, batch: BatchContext, event: Array, tracks: Tracks) -> Tracks:
        """In the input's frame and on its clock."""
        return tracks.shifted(self.origin, batch.prepared.time_offset[event])


def factors_of(solutions: Solutions, model: ResponseModel, method: str) -> ErrorFactors:
    through_going, starting = (
        error_factors(scales.get(method), solutions.features, solutions.own_shares)
        for scales in (model.error_scales, vertex_response(model).error_scales)
    )
    return ErrorFactors(*np.where(solutions.has_vertex, starting, through_going))


def track_columns(
    batch: BatchContext, frame: Frame, posterior: Posterior, factors: ErrorFactors, scores: Array
) -> tuple[Columns, Array]:
    """Of each event's best, with its covariance. `factors` are those of all solutions."""
    best, own = posterior.best, ErrorFactors(*(one[posterior.first] for one in factors))
    columns = frame.outward(batch, best.event, best.tracks).columns()
    for name, coverage, factor in [
        ("angular_error", COVERAGE, own.radius),
        ("angular_error_90", WIDE_COVERAGE, own.radius_90),
    ]:
        radius = angular_error(
            containment_radius(best.covariance, coverage) * factor, posterior.rivals, coverage
        )
        for row in np.flatnonzero(best.n_strings < 2):
            if _strings_hit(batch, best.event[row]) == 1:
                radius[row] = max(
                    radius[row], unknown_bearing_radius(best.tracks.direction[row], coverage)
                )
        columns[name] = np.maximum(radius, columns.get("angular_error", 0.0))
    starts_inside = is_starting(best, frame)
    columns |= {
        "quality": best.log_ratio,
        "n_hits_used": best.n_hits,
        "n_strings": best.n_strings,
        "brightness": best.brightness,
        "noise_rate": batch.prepared.noise_per_ns[best.event] * 1e9,
        **vector_columns("start", best.tracks.advanced(best.first_m).position + frame.origin),
        "length": np.maximum(best.last_m - best.first_m, 0.0),
        "is_starting": starts_inside,
        "vertex_energy": np.where(starts_inside, hadronic_energy_gev(best.shower_gev), np.nan),
        "track_score": scores[best.event],
        "n_hypotheses": posterior.sums(np.ones(len(posterior.weight))).astype(int),
    }
    columns["selected"] = (columns["track_score"] > MIN_TRACK_SCORE) & is_selected(
        best.log_ratio,
        best.n_strings,
        columns["angular_error"],
        posterior.rivals,
        frame.largest_error,
    )
    down_going = posterior.sums(posterior.weight * (posterior.solutions.tracks.direction[:, 2] < 0))
    columns["neutrino_candidate"] = is_neutrino_candidate(columns, down_going, frame.largest_error)
    return columns, scaled_covariance(best.covariance, own)


def hypothesis_columns(posterior: Posterior, factors: ErrorFactors) -> Columns:
    covariance, direction = posterior.solutions.covariance, posterior.solutions.tracks.direction
    (first, mixed), (_, second) = np.moveaxis(
        scaled_covariance(covariance, factors)[:, TILTS, TILTS], 0, -1
    )
    return {
        "weight": posterior.weight,
        **vector_columns("dir", direction),
        "angular_error": np.minimum(containment_radius(covariance) * factors.radius, np.pi),
        **{"cov_11": first, "cov_12": mixed, "cov_22": second},
    }


def is_starting(best: Solutions, frame: Frame) -> Array:
    needed = np.where(best.has_vertex, _START_EVIDENCE, _START_EVIDENCE_ALONE)
    return np.asarray(
        (best.start_evidence > needed)
        & frame.instrumented.holds(best.tracks.advanced(best.first_m).position)
    )


def energy_columns(
    batch: BatchContext,
    frame: Frame,
    best: Solutions,
    model: ResponseModel,
    vertex_factor: Array,
    with_losses: bool,
) -> tuple[Columns, LossProfile | None]:
    """From the light along the track; or, if it starts at a shower, from the fit with that."""
    profile = light_profile(batch, best)
    is_told = frame.tells_energy(batch.prepared.n_hits[best.event])
    profile.information[~is_told] = 0.0
    origin_m = np.where(is_starting(best, frame), best.first_m, frame.entry_m(best.tracks))
    gev, error = energy_and_error(entry_yield(profile, origin_m, model.energy), model.energy)
    own_gev, own_error = starting_energy(best, model.energy)
    has_own = starts_at_vertex(best) & is_told
    columns = {
        "energy": np.where(has_own, own_gev, gev),
        "energy_error": np.where(has_own, own_error * vertex_factor, error),
    }
    return columns, loss_profile(profile, model.energy) if with_losses else None


def light_profile(batch: BatchContext, best: Solutions) -> LightProfile:
    """A fit with a vertex has none yet."""
    stacked, own = best.profile.copy(), best.take(best.has_vertex)
    tracks = TrackCandidates(own.event, own.tracks, own.brightness, own.is_bundle)
    stacked[best.has_vertex] = assess_tracks(batch, tracks).profile
    return LightProfile.of(stacked)


def starts_at_vertex(best: Solutions) -> Array:
    return np.asarray(best.has_vertex & np.isfinite(best.start_evidence))


def _strings_hit(batch: BatchContext, event: int) -> int:
    return len(np.unique(batch.telescope.module_string[event_hits(batch.prepared, event).module]))
