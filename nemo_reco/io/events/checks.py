"""Look at a sample of events for the mistakes that would otherwise give wrong tracks in silence."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vectors
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import USUAL_CHARGES_PE
from nemo_reco.io.events.reader import is_whole
from nemo_reco.io.faults import warn
from nemo_reco.tables.events import POSITION, VERTEX, Events
from nemo_reco.telescope.cherenkov import C_M_PER_NS, Medium, expected_time, track_coordinates
from nemo_reco.telescope.geometry import Detector

_WIDEST_DETECTOR_M = 10_000.0
_NARROWEST_DETECTOR_M = 5.0
_ON_TIME_NS = (-10.0, 20.0)
_EARLY_WINDOWS = 5
_COARSEST_FLOAT_STEP_NS = 2
_TOO_COARSE_NS, _FEWEST_STEPS = 8, 12  # a digitiser may have steps of 5 ns
_NEAR_TRACK_M = 120.0
_FAINTEST_MUON_GEV = 10.0
_LEAST_SHARE_ON_TIME = 0.3
_LEAST_SHARE_CAUSAL = 0.7
_FEWEST_CHARGES = 500
_KEEP_DIGITS = "Write the original times as float64 or int64, or subtract each event's start first."
_CHECK_DETECTOR = "Check that the detector file is the one of this run."


def check_sample(
    sample: Events, path: Path, medium: Medium, *, detector_is_given: bool, stored: Detector | None
) -> None:
    """Timing is checked only where a separate detector file could be at fault. `stored` is
    the one in the file itself."""
    _check_ids(sample, path)
    _check_positions(sample.detector)
    _check_durations(sample)
    _check_steps(sample)
    fits, finding = timing_evidence(sample, medium) if detector_is_given else (None, "")
    if fits is False:
        cause = f"the detector matches by id but not by timing: {finding}"
        if stored and stored.is_complete and not _is_in_place(stored, sample.detector):
            raise InputError(cause, "Leave out --geometry: the file has its own detector.")
        # A detector that is moved as a whole fails this too, and its directions are right.
        warn(path, f"{cause}. {_CHECK_DETECTOR}")
    if len(sample.charge) >= _FEWEST_CHARGES:
        usual = float(np.quantile(sample.charge, 0.25))
        if not USUAL_CHARGES_PE[0] <= usual <= USUAL_CHARGES_PE[1]:
            warn(
                path, f"a faint hit has the charge {usual:.3g}. Are the charges in photoelectrons?"
            )


def _is_in_place(stored: Detector, given: Detector) -> bool:
    return np.allclose(given.position[given.rows(stored.pmt_id)], stored.position, atol=1.0)


def check_time_precision(stored_times: Array) -> None:
    if stored_times.dtype.kind == "f" and np.isfinite(stored_times).any():
        typical = np.median(abs(stored_times[np.isfinite(stored_times)]))
        step_ns = np.spacing(stored_times.dtype.type(typical))
        if step_ns > _COARSEST_FLOAT_STEP_NS:
            cause = f"times near {typical:.2g} ns are stored as {stored_times.dtype}"
            raise InputError(f"{cause}, in steps of {step_ns:g} ns", _KEEP_DIGITS)


def _check_steps(sample: Events) -> None:
    """Times that once went through too short a float show it, however they are stored."""
    gaps = (np.diff(np.unique(sample.time[hits])) for hits in _hit_ranges(sample))
    steps_ns = [
        np.gcd.reduce(gaps_ns.round().astype(np.int64)) if is_whole(gaps_ns) else 0
        for gaps_ns in (gaps_ns[gaps_ns < 1e9] for gaps_ns in gaps)
        if len(np.unique(gaps_ns)) > 1 and len(gaps_ns) >= _FEWEST_STEPS
    ]
    if steps_ns and (step_ns := np.median(steps_ns)) >= _TOO_COARSE_NS:
        raise InputError(f"times come in steps of {step_ns:g} ns, as floats' do", _KEEP_DIGITS)


def _check_ids(sample: Events, path: Path) -> None:
    unknown = int(sample.table["n_unknown_hits"].sum())
    total = unknown + len(sample.time) + int(sample.table["n_disabled_hits"].sum())
    cause = f"{unknown:,} of the first {total:,} hits are on PMTs that the detector does not have"
    if unknown > total / 2:
        raise InputError(cause, _CHECK_DETECTOR, path)
    if unknown:
        warn(path, f"{cause}, and are left out. {_CHECK_DETECTOR}")


def _span(values: Array) -> float:
    """The extent of the bulk of some numbers or vectors, which a stray one does not change."""
    low, high = np.percentile(values, [15, 85], axis=0, method="nearest")
    return float(np.hypot.reduce(np.append(high - low, 0.0))) / 0.7


def _check_positions(detector: Detector) -> None:
    width_m = _span(detector.position) if len(detector) else 0.0
    # A few modules on a bench are small too.
    n_places = len(np.unique(detector.position, axis=0)) if width_m < _NARROWEST_DETECTOR_M else 0
    is_crowded = n_places > (100 if detector.is_complete else 31)
    if width_m > _WIDEST_DETECTOR_M or is_crowded:
        raise InputError(
            f"the detector is about {width_m:,.1f} m across", "Give positions in metres."
        )


def _hit_ranges(sample: Events) -> Iterator[slice]:
    return map(slice, sample.offsets[:-1], sample.offsets[1:])


def _check_durations(sample: Events) -> None:
    """An event lasts about as long as light takes to cross it, or some times longer with noise."""
    position = sample.hit_position
    spans = [
        (_span(sample.time[hits]), _span(position[hits]))
        for hits in _hit_ranges(sample)
        if hits.stop - hits.start >= 8
    ]
    spans = [(duration, width) for duration, width in spans if width > _NARROWEST_DETECTOR_M]
    if not spans:
        return
    duration_ns, width_m = np.median(spans, axis=0)
    crossings = duration_ns * C_M_PER_NS / width_m
    if crossings < 0.05 or (crossings > 200 and duration_ns > 50_000):
        cause = f"a typical event is {width_m:,.0f} m across but lasts {duration_ns:.3g} ns"
        raise InputError(cause, "Give times in nanoseconds, and positions in metres.")


def timing_evidence(sample: Events, medium: Medium) -> tuple[bool | None, str]:
    """Whether the hits' times agree with their positions (None if nothing can tell), and why."""
    # A stored fit was made with the right detector, so it is a surer witness than the truth.
    witnesses = [*(("stored", t) for t in sample.other_tracks.values()), ("true", sample.truth)]
    for kind, tracks in witnesses:
        share = share_on_time(sample, tracks, medium, is_truth=kind == "true")
        if share is not None:
            finding = f"the hits agree with the file's {kind} tracks in only {share:.0%}"
            return share >= _LEAST_SHARE_ON_TIME, f"{finding} of the first events"
    share = share_causal(sample, medium)
    if share is None:
        return None, ""
    finding = f"light could connect only {share:.0%} of the pairs of triggered modules"
    return share >= _LEAST_SHARE_CAUSAL, finding


def best_origin(sample: Events, origins: list[Array], medium: Medium) -> Array:
    """The first origin of the truth that puts it on the hits, or else the first."""
    for origin in origins if len(origins) > 1 and sample.truth else ():
        share = share_on_time(sample, shifted_columns(sample.truth, origin), medium, is_truth=True)
        if share is None or share >= _LEAST_SHARE_ON_TIME:
            return origin
    return origins[0]


def shifted_columns(tracks: Columns, offset_m: Array) -> Columns:
    steps = zip((*POSITION, *VERTEX), (*offset_m, *offset_m), strict=True)
    return tracks | {name: tracks[name] + step for name, step in steps if step and name in tracks}


def share_on_time(
    sample: Events, tracks: Columns, medium: Medium, *, is_truth: bool
) -> float | None:
    """The share of events whose hits show a peak at their track's direct light; None if no
    event has a track to judge by."""
    if not {"pos_x", "dir_x", "time"} <= set(tracks):
        return None
    position, direction = vectors(tracks, "pos"), vectors(tracks, "dir")
    is_judged = np.isfinite(position + direction).all(axis=1) & np.isfinite(tracks["time"])
    if is_truth and "energy" in tracks:
        is_judged &= ~(tracks["energy"] < _FAINTEST_MUON_GEV)
    hit_position, module = sample.hit_position, sample.detector.module_id[sample.pmt]
    has_peak = []
    for row, hits in enumerate(_hit_ranges(sample)):
        if is_judged[row] and len(np.unique(module[hits])) >= 8:
            track = hit_position[hits], position[row], direction[row]
            is_near = track_coordinates(*track)[1] < _NEAR_TRACK_M
            residual_ns = sample.time[hits] - expected_time(*track, tracks["time"][row], medium)
            has_peak.append(_has_peak(residual_ns[is_near], module[hits][is_near]))
    return float(np.mean(has_peak)) if has_peak else None


def _has_peak(residual_ns: Array, module: Array) -> bool:
    """Whether more modules are on time than in equal windows before, where only noise can be."""
    early, late = _ON_TIME_NS
    window = np.floor((residual_ns - early) / (late - early))
    on_time, *before = (len(np.unique(module[window == -k])) for k in range(_EARLY_WINDOWS + 1))
    noise = float(np.mean(before))
    return on_time >= max(3, noise + 3 * np.sqrt(noise))


def share_causal(sample: Events, medium: Medium) -> float | None:
    """In a typical event, the share of pairs of modules whose first triggered hits one particle
    could have caused. The trigger demanded that, with the right detector."""
    if "triggered" not in sample.hit_columns:
        return None
    position, module = sample.hit_position, sample.detector.module_id[sample.pmt]
    ns_per_m, shares = medium.group_index / C_M_PER_NS, []
    for hits in _hit_ranges(sample):
        rows = hits.start + np.flatnonzero(sample.hit_columns["triggered"][hits])
        rows = rows[np.argsort(sample.time[rows])]
        rows = rows[np.sort(np.unique(module[rows], return_index=True)[1])][:100]
        if len(rows) >= 3:
            first, second = rows[np.array(np.triu_indices(len(rows), 1))]
            reach_ns = np.linalg.norm(position[first] - position[second], axis=1) * ns_per_m
            gap_ns = abs(sample.time[first] - sample.time[second])
            shares.append(np.mean(gap_ns <= reach_ns + _ON_TIME_NS[1]))
    return float(np.median(shares)) if len(shares) >= 3 else None
