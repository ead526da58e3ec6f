"""How far each fitted track lies from the true one."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vectors
from nemo_reco._support.errors import InputError, suggest
from nemo_reco.analysis.statistics import Estimate, median_with_error
from nemo_reco.tables.results import Results
from nemo_reco.tables.tracks import Tracks, separation, track_offsets
from nemo_reco.telescope.coordinates import angle_between, source_angles


class Misses(NamedTuple):
    """Fitted minus true, for each event."""

    angle: Array
    """Radians; π for a failed fit."""
    distance_m: Array
    """From the fitted point to the true track; infinite for a failed fit."""
    zenith: Array
    """Radians. This and the rest are NaN for a failed fit."""
    x_m: Array
    """The x component of `distance_m`."""
    offsets: Array
    """In the frame of the covariance; shape (events, 5)."""


def has_truth(truth: Columns, n_events: int) -> Array:
    if "dir_x" not in truth:
        return np.zeros(n_events, bool)
    return np.asarray(np.linalg.norm(vectors(truth, "dir"), axis=1) > 0)


def misses(tracks: Array, truth: Columns) -> Misses:
    """Meaningful only in the rows where `has_truth`."""
    fitted, true = Tracks.of(tracks), Tracks.of(truth).normalised()
    shift, _ = separation(fitted, true)
    distance = np.linalg.norm(shift, axis=1)
    return Misses(
        angle_between(fitted.direction, true.direction),
        np.where(np.isnan(distance), np.inf, distance),
        tracks["zenith"] - source_angles(true.direction)[0],
        shift[:, 0],
        track_offsets(fitted, true),
    )


def tracks_of(results: Results, method: str) -> Array:
    if method not in results.tracks:
        raise InputError(f"there are no tracks of '{method}'", suggest(method, results.tracks))
    return results.tracks[method]


def angular_resolution(
    results: Results, method: str = "gsf", *, where: Array | None = None
) -> Estimate:
    """The median angle to the true direction.

    A failed fit counts as π, and events without truth are left out.

    Parameters
    ----------
    results : Results
        Of events with truth.
    method : str
        Whose tracks.
    where : ndarray of bool, optional
        The events to use, as in ``results.truth["energy"] > 1e4``.

    Returns
    -------
    value, error : float
        The median and its bootstrap error, in radians.

    Raises
    ------
    InputError
        If there is no truth, or no such method.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(40, seed=1)
    >>> median, error = nemo_reco.angular_resolution(nemo_reco.reconstruct(events))
    >>> median < 0.01
    True
    """
    tracks, is_used = tracks_of(results, method), has_truth(results.truth, len(results))
    if not is_used.any():
        raise InputError("the events have no truth", "A resolution needs simulated events.")
    if where is not None:
        if np.shape(where) != is_used.shape or np.asarray(where).dtype != bool:
            raise InputError("where is not a mask", f"Give {len(results)} booleans, one per event.")
        is_used &= where
    return median_with_error(misses(tracks, results.truth).angle[is_used])
