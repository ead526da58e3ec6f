"""The columns of the tables of fits, their status codes, and the selections made on them."""

from collections.abc import Collection
from enum import IntEnum

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vectors
from nemo_reco._support.errors import InputError, suggest
from nemo_reco.telescope.coordinates import source_angles


class Status(IntEnum):
    """The ``status`` of a track: whether the event was fitted, or why not.

    Attributes
    ----------
    FITTED
        It has a track, as noise and showers do too.
    TOO_FEW_HITS
        Fewer than five usable hits.
    NO_TRACK_FOUND
        No track explains five hits.
    FIT_FAILED
        The fit left its range, or its covariance is not positive definite.

    Examples
    --------
    >>> import nemo_reco
    >>> nemo_reco.Status(1).name
    'TOO_FEW_HITS'
    """

    FITTED = 0
    TOO_FEW_HITS = 1
    NO_TRACK_FOUND = 2
    FIT_FAILED = 3


Layout = dict[str, tuple[str, str, str]]
"""Each column's type, unit and meaning."""
TRACK_COLUMNS: Layout = {
    "event_id": ("i8", "", "the input's id of the event"),
    "status": ("i2", "", "0 if fitted; otherwise the reason, and the results are NaN"),
    "pos_x": ("f8", "m", "a point on the track, at the mean emission point of its hits"),
    "pos_y": ("f8", "m", "a point on the track, at the mean emission point of its hits"),
    "pos_z": ("f8", "m", "a point on the track, at the mean emission point of its hits"),
    "dir_x": ("f8", "", "unit vector of travel"),
    "dir_y": ("f8", "", "unit vector of travel"),
    "dir_z": ("f8", "", "unit vector of travel"),
    "time": ("f8", "ns", "when the muon passes pos"),
    "zenith": ("f8", "rad", "where it came from; above pi/2 if it goes up"),
    "azimuth": ("f8", "rad", "where it came from, from +x towards +y"),
    "angular_error": ("f8", "rad", "radius that holds the true direction 68% of the time"),
    "quality": ("f8", "", "log-likelihood ratio of this track to noise alone"),
    "n_hits_used": ("i4", "", "hits that are more likely the muon's than noise"),
    "energy": ("f8", "GeV", "muon energy where it enters the detector, or starts"),
    "energy_error": ("f8", "", "standard deviation of log10(energy)"),
    "n_strings": ("i4", "", "strings with a hit that is surely the muon's"),
    "brightness": ("f8", "", "light yield, in units of a bare muon's"),
    "noise_rate": ("f8", "Hz", "background rate per PMT, measured in this event"),
    "selected": ("?", "", "passes the recommended selection"),
    "angular_error_90": ("f8", "rad", "radius that holds the true direction 90% of the time"),
    "start_x": ("f8", "m", "where the lit track begins"),
    "start_y": ("f8", "m", "where the lit track begins"),
    "start_z": ("f8", "m", "where the lit track begins"),
    "length": ("f8", "m", "of the lit track"),
    "is_starting": ("?", "", "the muon was born among the PMTs"),
    "vertex_energy": ("f8", "GeV", "of the hadrons at a starting track's vertex"),
    "track_score": ("f8", "", "from 0 for a shower to 1 for a track"),
    "neutrino_candidate": ("?", "", "passes the selection of up-going neutrinos"),
    "n_hypotheses": ("i4", "", "the event's rows in the table of hypotheses"),
    "ra": ("f8", "rad", "right ascension of where it came from (ICRS)"),
    "dec": ("f8", "rad", "declination of where it came from (ICRS)"),
    "multiplicity": ("f8", "", "estimated number of muons; 1 unless it comes from above"),
    "shower_energy": ("f8", "GeV", "of an electron as bright as the shower fitted with the track"),
    "shower_distance": ("f8", "m", "from pos along the track to where that shower begins"),
    "fit_probability": ("f8", "", "small if the hits' times do not look like the model's"),
    "energy_is_upper_limit": ("?", "", "the light is too faint to give more than that"),
}
_ANGLES = ("dir_x", "dir_y", "dir_z", "zenith", "azimuth", "ra", "dec", "angular_error")
HYPOTHESIS_COLUMNS: Layout = {
    "event_id": TRACK_COLUMNS["event_id"],
    "weight": ("f8", "", "probability that this is the right one of the event's hypotheses"),
    **{name: TRACK_COLUMNS[name] for name in _ANGLES},
    "cov_11": ("f8", "rad2", "variance of the tilt along the polar angle of travel"),
    "cov_12": ("f8", "rad2", "covariance of the two tilts"),
    "cov_22": ("f8", "rad2", "variance of the tilt along the azimuth of travel"),
}
SHOWER_COLUMNS: Layout = {
    **{name: TRACK_COLUMNS[name] for name in ("event_id", "status")},
    **dict.fromkeys(("pos_x", "pos_y", "pos_z"), ("f8", "m", "the vertex")),
    "time": ("f8", "ns", "of the interaction"),
    **{name: TRACK_COLUMNS[name] for name in (*_ANGLES, "angular_error_90")},
    "position_error": ("f8", "m", "radius that holds the true vertex 68% of the time"),
    "time_error": ("f8", "ns", "standard deviation of the time"),
    "energy": ("f8", "GeV", "of an electron that would give as much light"),
    "energy_error": TRACK_COLUMNS["energy_error"],
    "quality": ("f8", "", "log-likelihood ratio of this shower to noise alone"),
    "n_hits_used": ("i4", "", "hits that are more likely the shower's than noise"),
    "selected": ("?", "", "a well reconstructed shower among the PMTs"),
}
NEUTRINO_TABLE: Layout = {
    **{name: TRACK_COLUMNS[name] for name in ("event_id", "status")},
    "is_track": ("?", "", "the best hypothesis has a muon; or else it is a shower"),
    "neutrino_score": ("f8", "", "from 0 for an atmospheric muon or noise to 1; cut at 0.5"),
    **{name: TRACK_COLUMNS[name] for name in (*_ANGLES, "angular_error_90")},
    "time": ("f8", "ns", "that of the track, or of the shower"),
    "energy": ("f8", "GeV", "of the neutrino: the median, if its flux falls as E^-3"),
    "energy_low": ("f8", "GeV", "the energy is under this 16% of the time"),
    "energy_high": ("f8", "GeV", "and over this 16% of the time"),
    "inelasticity": ("f8", "", "the hadrons' share of the energy, if a track starts at a shower"),
}
MIN_NEUTRINO_SCORE = 0.5
NEUTRINO_INDEX = 3.0
"""The neutrinos' energies and errors hold for a flux ∝ E^−index of as many νe as νμ."""
LAYOUTS = {"tracks": TRACK_COLUMNS, "hypotheses": HYPOTHESIS_COLUMNS, "showers": SHOWER_COLUMNS}
"""The groups of a result that have a table for each method."""
ALL_LAYOUTS = LAYOUTS | {"neutrinos": NEUTRINO_TABLE}
_SELECTIONS = {
    "all": ("tracks", None),
    "selected": ("tracks", "selected"),
    "candidates": ("tracks", "neutrino_candidate"),
    "showers": ("showers", "selected"),
    "all-showers": ("showers", None),
    "neutrinos": ("neutrinos", "neutrino_score"),
    "all-neutrinos": ("neutrinos", None),
}
_RUN_AGAIN = "Run the events again."
NO_NEUTRINOS = "results of an earlier release have no table of neutrinos", _RUN_AGAIN
RADIUS_68_SIGMA = 1.5096
"""The ``angular_error`` of a round Gaussian, in its σ."""
USUAL_RADIUS_RATIO = 1.8
"""Of the 90% to the 68% error, where rivals hide the best hypothesis's own."""
RESIDUAL_EDGES_NS = np.r_[
    -100, -60, -35, -20, -12, -8:10:2, 11, 15, 20, 27, 35, 45, 60, 80, 110, 150, 210, 300
]
RESIDUAL_REACH_M = 100.0


def no_neutrinos(event_id: Array | tuple[()] = ()) -> Array:
    """For the events of an earlier release. Their scores are NaN."""
    return track_table(np.asarray(event_id, int), {}, NEUTRINO_TABLE)


def check_has_fits(methods: Collection[str], group: str, method: str) -> None:
    """`methods` are those that the group holds."""
    if not methods:
        if group == "neutrinos":
            raise InputError(*NO_NEUTRINOS)
        cure = "Showers need nemo-reco run --showers." * (group == "showers")
        raise InputError(f"there are no {group}", cure)
    if method not in methods:
        raise InputError(f"there are no {group} of '{method}'", suggest(method, methods))


def track_table(event_id: Array, columns: Columns, layout: Layout = TRACK_COLUMNS) -> Array:
    """A table of fits from the columns that are known; angles follow from the direction."""
    table = np.zeros(len(event_id), [(name, kind) for name, (kind, _, _) in layout.items()])
    for name, (kind, _, _) in layout.items():
        table[name] = columns.get(name, np.nan if kind == "f8" else 0)
    table["event_id"] = event_id
    direction = vectors(table, "dir")
    table["zenith"], table["azimuth"] = source_angles(direction)
    if "status" in layout and "status" not in columns:
        table["status"] = np.where(np.isfinite(direction[:, 0]), 0, Status.NO_TRACK_FOUND)
    return table


def has_neutrinos(table: Array) -> bool:
    return bool(len(table) and np.isfinite(table["neutrino_score"]).all())


def group_of(selection: str) -> str:
    """Whether a selection is of ``tracks``, of ``showers`` or of ``neutrinos``."""
    if selection not in _SELECTIONS:
        raise InputError(f"there is no selection '{selection}'", suggest(selection, _SELECTIONS))
    return _SELECTIONS[selection][0]


def passes(fits: Array, selection: str, method: str) -> Array:
    (group, column), is_fitted = _SELECTIONS[selection], fits["status"] == Status.FITTED
    if group == "neutrinos":
        if len(fits) and not has_neutrinos(fits):
            raise InputError(*NO_NEUTRINOS)
        return np.asarray(fits["neutrino_score"] > (MIN_NEUTRINO_SCORE if column else -1))
    if column and method == "jpp":
        raise InputError("Jpp's fits have no selection", "Take all of them.")
    if column == "neutrino_candidate" and np.isnan(fits["track_score"][is_fitted]).any():
        cause = "your own tracks, and the results of an earlier release, have no candidates"
        raise InputError(cause, "Choose another selection, or run the events again.")
    return fits[column] if column else np.ones(len(fits), bool)
