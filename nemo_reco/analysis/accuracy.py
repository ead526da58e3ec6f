"""How far each fitted track lies from the true one."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arguments import Name, check_arguments, loaded
from nemo_reco._support.arrays import Array, Columns, vectors
from nemo_reco._support.errors import InputError
from nemo_reco.analysis.statistics import Estimate, median_with_error
from nemo_reco.io.result_file import read_results
from nemo_reco.tables.cuts import as_mask
from nemo_reco.tables.results import Results
from nemo_reco.tables.tracks import Tracks, separation, track_offsets
from nemo_reco.telescope.coordinates import angle_between, source_angles


class Misses(NamedTuple):
    """Fitted minus true, for each event."""

    angle: Array
    """Radians; π for a failed fit."""
    distance_m: Array
    """From the fitted point to the true track; infinite for a failed fit, and NaN if a user's
    tracks have only directions."""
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
    has_places = not np.isfinite(tracks["dir_x"]).any() or np.isfinite(tracks["pos_x"]).any()
    return Misses(
        angle_between(fitted.direction, true.direction),
        np.where(np.isnan(distance) & has_places, np.inf, distance),
        tracks["zenith"] - source_angles(true.direction)[0],
        shift[:, 0],
        track_offsets(fitted, true),
    )


def angular_resolution(
    results: Results | Name, method: str = "gsf", *, where: ArrayLike | None = None
) -> Estimate:
    """The median angle to the true direction.

    A failed fit counts as π, and events without truth are left out.

    Parameters
    ----------
    results : Results, str or path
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
    check_arguments(angular_resolution, locals())
    results = loaded(results, read_results)
    tracks, is_used = results.table_of("tracks", method), has_truth(results.truth, len(results))
    if not is_used.any():
        raise InputError("the events have no truth", "A resolution needs simulated events.")
    if where is not None:
        is_used &= as_mask(where, len(results), "where")
    return median_with_error(misses(tracks, results.truth).angle[is_used])
