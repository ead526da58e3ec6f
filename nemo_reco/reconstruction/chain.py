"""The reconstruction of a batch of events: search once, then fit, judge and measure per method."""

import copy
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.detector.geometry import Detector
from nemo_reco.detector.volume import Cylinder
from nemo_reco.events import Events, vector_columns
from nemo_reco.reconstruction import energy, errors
from nemo_reco.reconstruction.fitters.registry import FITTERS
from nemo_reco.reconstruction.frames import fitted_tracks, is_positive_definite, own_covariance
from nemo_reco.reconstruction.hits import prepare
from nemo_reco.reconstruction.light_profile import light_profile
from nemo_reco.reconstruction.recommended import is_selected
from nemo_reco.reconstruction.road import Road
from nemo_reco.reconstruction.search.strategy import MIN_HITS, N_HYPOTHESES, search
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.starts import Scene, Starts, Verdicts, judge, pose_problem
from nemo_reco.reconstruction.telescope import Layout
from nemo_reco.response.model import ResponseModel, kernel_tables
from nemo_reco.response.tables import ResponseTables
from nemo_reco.results import Results, Status, angle_between, track_table

_SMALL_STEP = np.array([0.5, 0.5, 2.0, 2e-3, 2e-3])
"""A fit that moves its start by less has no need of another pass."""
_MOST_LIT_SHARE = 0.5
"""Of a detector known only from its hits; beyond it too few dark PMTs are known for an energy."""


class Fitted(NamedTuple):
    """The best hypothesis of each event that has one, with its uncalibrated covariance."""

    tracks: Starts
    covariance: Array
    verdicts: Verdicts
    rival_angles: Array
    """From the best to each of the event's hypotheses; shape (tracks, `N_HYPOTHESES`)."""
    rival_weights: Array

    def error_features(self) -> Array:
        radius = errors.containment_radius(self.covariance)
        return errors.features(radius, self.tracks.track[:, 3:6], self.verdicts)


class Reconstructor:
    """Reconstructs events of one detector. Threads may share it."""

    def __init__(
        self, detector: Detector, model: ResponseModel, settings: ReconstructionSettings
    ) -> None:
        self.detector, self.model, self.settings = detector, model, settings
        self._loaded: set[str] = set()
        self.layout = Layout.of(detector, settings.medium)
        self._volume = (
            Cylinder.around(detector) if len(detector) else Cylinder(np.zeros(3), 0.0, 0.0)
        )

    @property
    def tables(self) -> ResponseTables:
        return kernel_tables(self.model)

    def with_model(self, model: ResponseModel) -> "Reconstructor":
        other = copy.copy(self)
        other.model = model
        return other

    def reconstruct(self, events: Events, methods: Sequence[str]) -> Results:
        if len(events) and not self._loaded.issuperset(methods):
            self.reconstruct(events[:0], methods)  # so that compiling is not counted as fitting
            self._loaded.update(methods)
        seconds: dict[str, float] = defaultdict(float)
        with _timed(seconds, "search"):
            scene = self.scene(events)
            starts = search(scene, self.settings.search)
        results = Results({}, {}, {**events.table, "n_hits": events.n_hits}, events.truth)
        for method in methods:
            with _timed(seconds, method):
                fitted = self.fit(scene, starts, method)
                columns, covariance = self._describe(scene, fitted, method)
            with _timed(seconds, "energy"):
                columns |= self._measure_energy(scene, fitted.tracks, results, method == methods[0])
            rows = fitted.tracks.event
            columns = {name: _spread(values, rows, len(events)) for name, values in columns.items()}
            columns["status"] = _status(scene, starts, rows)
            results.tracks[method] = track_table(events.event_id, columns)
            results.covariance[method] = _spread(covariance, rows, len(events))
        for name, columns in events.other_tracks.items():
            results.tracks.setdefault(name, track_table(events.event_id, columns))
        results.seconds.update(seconds)
        return results

    def scene(self, events: Events) -> Scene:
        """All that a fit sees of the events: their hits, and no truth."""
        batch, telescope = (
            prepare(events, self.layout, self.model.noise_rate_hz),
            self.layout.telescope,
        )
        return Scene(batch, telescope, self.tables, Road.sized_for(batch, telescope))

    def fit(self, scene: Scene, starts: Starts, method: str) -> Fitted:
        """Fit every hypothesis, again with new hits if it moves; keep each event's best."""
        starts = starts._replace(track=starts.track.copy())
        covariance, rows = np.full((len(starts.event), 5, 5), np.nan), np.arange(len(starts.event))
        for _ in range(self.settings.passes):
            problem = pose_problem(scene, starts.take(rows), self.settings)
            fits = FITTERS[method](problem, self.model, self.settings)
            track = fitted_tracks(problem.frame, fits.state)
            new = own_covariance(problem.frame, track, fits.covariance)
            # A pass that fails leaves the previous pass's result standing.
            is_sound = is_positive_definite(new) & (np.diff(problem.offsets) >= MIN_HITS)
            covariance[rows[is_sound]], starts.track[rows[is_sound]] = (
                new[is_sound],
                track[is_sound],
            )
            rows = rows[is_sound & (abs(fits.state) > _SMALL_STEP).any(axis=1)]
            if not len(rows):
                break
        rows = np.flatnonzero(np.isfinite(covariance[:, 0, 0]))
        return _best_of_each_event(
            starts.take(rows), covariance[rows], judge(scene, starts.take(rows))
        )

    def entry_m(self, tracks: Starts) -> Array:
        """From each track's reference point to where it enters the PMTs' cylinder."""
        return self._volume.crossing(
            tracks.track[:, :3] + self.layout.centre, tracks.track[:, 3:6]
        )[0]

    def _describe(self, scene: Scene, fitted: Fitted, method: str) -> tuple[Columns, Array]:
        track, event, found = fitted.tracks.track, fitted.tracks.event, fitted.verdicts
        factors = errors.scale_factors(self.model.error_scales.get(method), fitted.error_features())
        radius = np.minimum(errors.containment_radius(fitted.covariance) * factors[:, -1], np.pi)
        radius = errors.radius_with_rivals(radius, fitted.rival_angles, fitted.rival_weights)
        for row in np.flatnonzero(found.n_strings < 2):
            if _strings_hit(scene, event[row]) == 1:
                radius[row] = max(radius[row], errors.unknown_bearing_radius(track[row, 3:6]))
        columns = {
            **vector_columns("pos", track[:, :3] + self.layout.centre),
            **vector_columns("dir", track[:, 3:6]),
            "time": track[:, 6] + scene.batch.time_offset[event],
            "angular_error": radius,
            "quality": found.log_ratio,
            "n_hits_used": found.n_hits.astype(int),
            "n_strings": found.n_strings.astype(int),
            "brightness": found.brightness,
            "noise_rate": scene.batch.noise_per_ns[event] * 1e9,
            "selected": is_selected(found, radius, fitted.rival_angles, fitted.rival_weights),
        }
        return columns, errors.scaled_covariance(fitted.covariance, factors)

    def _measure_energy(
        self, scene: Scene, tracks: Starts, results: Results, is_first: bool
    ) -> Columns:
        if not (self.settings.energy or self.settings.loss_profile):
            return {}
        profile, scale = light_profile(scene, tracks), self.model.energy
        if not self.detector.is_complete:
            lit_share = np.diff(scene.batch.offsets)[tracks.event] / max(len(self.detector), 1)
            profile.information[lit_share > _MOST_LIT_SHARE] = 0.0
        if self.settings.loss_profile and is_first:
            counts, rows = energy.loss_profile(profile, scale)
            results.events["n_profile"] = _spread(counts, tracks.event, len(results))
            results.loss_profile.update(
                {"event_id": np.repeat(results.events["event_id"][tracks.event], counts), **rows}
            )
        gev, error = energy.energy_and_error(
            energy.entry_yield(profile, self.entry_m(tracks), scale), scale
        )
        return {"energy": gev, "energy_error": error}


def _best_of_each_event(starts: Starts, covariance: Array, verdicts: Verdicts) -> Fitted:
    events, first, group = np.unique(starts.event, return_index=True, return_inverse=True)
    slots = group, np.arange(len(group)) - first[group]
    log_ratio = np.full((len(events), N_HYPOTHESES), -np.inf)
    log_ratio[slots] = verdicts.log_ratio
    best = first + log_ratio.argmax(axis=1)
    angles = np.zeros_like(log_ratio)
    angles[slots] = angle_between(starts.track[:, 3:6], starts.track[best[group], 3:6])
    tracks = starts._replace(brightness=verdicts.brightness, is_bundle=verdicts.is_bundle).take(
        best
    )
    kept = Verdicts(*(column[best] for column in verdicts))
    return Fitted(tracks, covariance[best], kept, angles, errors.rival_weights(log_ratio))


def _strings_hit(scene: Scene, event: int) -> int:
    modules = scene.batch.hits.module[slice(*scene.batch.offsets[event : event + 2])]
    return len(np.unique(scene.telescope.module_string[modules]))


def _status(scene: Scene, starts: Starts, fitted_rows: Array) -> Array:
    has_hits = np.diff(scene.batch.offsets) >= MIN_HITS
    status = np.where(has_hits, Status.NO_TRACK_FOUND, Status.TOO_FEW_HITS)
    status[starts.event] = Status.FIT_FAILED
    status[fitted_rows] = Status.FITTED
    return status


def _spread(values: Array, rows: Array, count: int) -> Array:
    """One row for every event: NaN, or zero for whole numbers, where there is no track."""
    full = np.full(
        (count, *values.shape[1:]), np.nan if values.dtype.kind == "f" else 0, values.dtype
    )
    full[rows] = values
    return full


@contextmanager
def _timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    start = time.thread_time()
    yield
    seconds[stage] += time.thread_time() - start
