"""Λ and the hits' residuals for tracks that the user gives."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nemo_reco._support.arguments import Name, check_arguments, loaded
from nemo_reco._support.arrays import Array
from nemo_reco.conditions.calibration_errors import with_errors
from nemo_reco.conditions.measuring import Measurement
from nemo_reco.conditions.model_choice import model_for
from nemo_reco.conditions.sample import Sample
from nemo_reco.conditions.stretch import Part, Stretch
from nemo_reco.io.alignment_file import read_alignment
from nemo_reco.io.events.registry import read_events
from nemo_reco.io.model_file import read_model
from nemo_reco.parallel.chunks import chunk_ranges
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.given import given_hypotheses
from nemo_reco.reconstruction.hit_table import HIT_COLUMNS, hit_table
from nemo_reco.response.model import ResponseModel
from nemo_reco.run.given_tracks import given_of
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.tables.alignment import Alignment, aligned
from nemo_reco.tables.events import Events
from nemo_reco.tables.health import SILENT
from nemo_reco.telescope.layout import Layout


def log_likelihood_ratio(
    events: Events | Name,
    tracks: Any,
    *,
    showers: bool = False,
    model: ResponseModel | Name | None = None,
    settings: ReconstructionSettings | Mapping[str, Any] | None = None,
    alignment: Alignment | Name | None = None,
) -> Array:
    """Λ of given tracks, as in the column ``quality``: ln of their likelihood over that of noise.

    Each keeps its place, direction and time. Its light, and where it starts and stops, are those
    that suit it best.

    Parameters
    ----------
    events : Events, str or path
        With a single event, `tracks` may have any number of rows: a scan.
    tracks : structured array, dict of arrays, or another table
        A row for each event, with ``pos_x/y/z`` (m), ``dir_x/y/z`` and ``time`` (ns), such as
        ``results.tracks["gsf"]`` or ``events.truth``. A column may be one number for all rows. A
        row with a ``shower_distance`` also has a shower, which begins so many metres from ``pos``.
    showers : bool
        The rows are showers alone, with ``pos`` their vertex, as in ``results.showers["gsf"]``.
    model : ResponseModel, str or path, optional
        By default the one for the detector's module and water.
    settings : ReconstructionSettings or dict, optional
        Of these, Λ depends only on ``medium``.
    alignment : Alignment, str or path, optional
        It corrects the hits, as in `reconstruct`.

    Returns
    -------
    ndarray
        One value for each row; NaN for one that is not finite or has no direction.

    Raises
    ------
    InputError
        If the table lacks a column, or has the wrong number of rows.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(3, seed=1)
    >>> true = nemo_reco.log_likelihood_ratio(events, events.truth)
    >>> late = events.truth | {"time": events.truth["time"] + 30}
    >>> bool((true > nemo_reco.log_likelihood_ratio(events, late)).all())
    True
    """
    check_arguments(log_likelihood_ratio, locals())
    events = loaded(events, read_events)
    given = given_of(tracks, len(events), "tracks", showers, may_scan=True)
    events, chain = _with_chain(events, model, ReconstructionSettings.of(settings), alignment)
    values = np.full(len(given.brightness), np.nan)
    for first, end in chunk_ranges(events.n_hits, 0, len(events)):
        rows = slice(first, end) if len(events) > 1 else slice(None)
        event = np.arange(len(values[rows])) % (end - first)
        found = given_hypotheses(
            chain.prepare(events[first:end]), chain.frame, event, given.take(rows)
        )
        values[rows] = np.where(np.isfinite(found["log_ratio"]), found["log_ratio"], np.nan)
    return values


def hit_residuals(
    events: Events | Name,
    tracks: Any,
    *,
    showers: bool = False,
    model: ResponseModel | Name | None = None,
    settings: ReconstructionSettings | Mapping[str, Any] | None = None,
    alignment: Alignment | Name | None = None,
) -> Array:
    """How each hit lies to its event's track.

    Parameters
    ----------
    events : Events, str or path
        All their hits count, noise too.
    tracks : structured array, dict of arrays, or another table
        A row for each event, as for `log_likelihood_ratio`.
    showers, model, settings, alignment : optional
        As for `log_likelihood_ratio`.

    Returns
    -------
    structured array
        A row for each hit, in the order of ``events.time``. Beside ``event_id`` it has
        ``residual``, the nanoseconds after the direct light; ``distance``, the metres from the
        track or from the centre of a shower's light; and ``probability``, that the hit is not
        noise. That is 0 on a disabled or blind PMT, and a hit within 100 ns after another on its
        PMT shares that one's. For a PMT's later hits it is too low. All three are NaN if the
        track is.

    Raises
    ------
    InputError
        If the table lacks a column, or has the wrong number of rows.

    Examples
    --------
    >>> import numpy as np, nemo_reco
    >>> events = nemo_reco.simulate(3, seed=1)
    >>> hits = nemo_reco.hit_residuals(events, events.truth)
    >>> near = hits[(hits["probability"] > 0.9) & (hits["distance"] < 30)]
    >>> bool(abs(np.percentile(near["residual"], 25)) < 5)
    True
    """
    check_arguments(hit_residuals, locals())
    events = loaded(events, read_events)
    given = given_of(tracks, len(events), "tracks", showers)
    events, chain = _with_chain(events, model, ReconstructionSettings.of(settings), alignment)
    parts = [np.zeros(0, HIT_COLUMNS)]
    for first, end in chunk_ranges(events.n_hits, 0, len(events)):
        chunk = events[first:end]
        batch = chain.prepare(chunk)
        found = given_hypotheses(
            batch, chain.frame, np.arange(len(chunk)), given.take(slice(first, end))
        )
        parts.append(hit_table(chunk, batch, chain.index, found))
    return np.concatenate(parts)


def _with_chain(
    events: Events,
    model: ResponseModel | Name | None,
    settings: ReconstructionSettings,
    alignment: Alignment | Name | None,
) -> tuple[Events, Reconstructor]:
    """The events, aligned, and what holds hypotheses against them."""
    events = events if alignment is None else aligned(events, loaded(alignment, read_alignment))
    model, detector = model_for(events.detector, loaded(model, read_model)), events.detector
    if settings.self_check and len(events) > 1 and len(events.time):
        detector = replace(detector, enabled=_working_pmts(events, model, settings))
    return events, Reconstructor(detector, model, with_errors(settings, events.origin))


def _working_pmts(events: Events, model: ResponseModel, settings: ReconstructionSettings) -> Array:
    """Those that are not silent throughout. A user's tracks are in the detector as it is stated, so
    nothing else is corrected."""
    detector, part = events.detector, Part(0, "", "", 0, len(events), len(events.time))
    stretch = Stretch((part,), Layout.of(detector))
    with Sample(stretch, lambda _, start, stop: events[start:stop], 1, most_events=1) as sample:
        found = Measurement(sample, model, settings, 1).conditions
    is_working, module = detector.enabled.copy(), stretch.layout.rows_of(detector)
    is_working[list(found.silent_pmts)] = False
    for spell in found.spells:
        if (spell.kind, spell.start, spell.stop) == (SILENT, 0, len(events)):
            is_working &= ~np.isin(module, spell.modules)
    return is_working
