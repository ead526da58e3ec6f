"""What a reconstruction gives: its tables, their columns and their status codes."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from typing import TYPE_CHECKING, Any

import numpy as np

from nemo_reco._support.arguments import check_arguments
from nemo_reco._support.arrays import Array, Columns, take, vectors
from nemo_reco._support.errors import InputError, suggest
from nemo_reco._support.read_from import ReadFrom
from nemo_reco.tables.conditions import Periods
from nemo_reco.tables.events import concatenate_columns, take_ragged
from nemo_reco.tables.provenance import Provenance
from nemo_reco.tables.trials import (
    has_trials,
    job_numbers,
    rows_of_selection,
    selected_inputs,
    spare_share,
    with_trials_kept,
)
from nemo_reco.tables.users_table import tracks_by_event
from nemo_reco.telescope.coordinates import source_angles
from nemo_reco.telescope.dates import utc_of
from nemo_reco.telescope.sky import equatorial

if TYPE_CHECKING:
    from pandas import DataFrame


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


WHOLE_TABLES = ("modules", *Periods._fields)
"""They are of the whole run, and not of its events."""


def no_neutrinos(event_id: Array | tuple[()] = ()) -> Array:
    """For the events of an earlier release. Their scores are NaN."""
    return track_table(np.asarray(event_id, int), {}, NEUTRINO_TABLE)


@dataclass(frozen=True, eq=False)
class Results(ReadFrom):
    """What `reconstruct` returns and a result file holds. Rows follow the input's events.

    ``results[mask]`` applies your own cut to all tables, and keeps the trials and the live time, so
    that rates stay right. Row numbers do the same; a slice has only its share of them.

    Attributes
    ----------
    tracks : dict of ndarray
        A structured array for each method, in metres, nanoseconds, radians and GeV. Among its
        columns are ``status``, ``pos_x/y/z``, ``dir_x/y/z``, ``time``, ``zenith``, ``azimuth``,
        ``angular_error``, ``energy`` and ``selected``; docs/results.md has them all.
    covariance : dict of ndarray
        Shape (events, 5, 5) for each of our methods, at ``pos``: displacements (m) along the axes
        on which the polar angle and the azimuth of travel grow, time (ns), and tilts (rad) towards
        those axes.
    events : dict of ndarray
        The input's columns, and ``n_hits``.
    truth : dict of ndarray
        The input's, if it has any.
    loss_profile : dict of ndarray
        On request, the light along each track: ``events["n_profile"]`` rows for each event.
    seconds : dict of float
        Processor time of each stage (``search``, ``energy``, ``neutrinos``, ``showers``, each
        method), summed over events.
    metadata : dict
        Provenance. It can be written as JSON.
    hypotheses : dict of ndarray
        For each of our methods, the posterior on the direction: ``n_hypotheses`` rows for each
        track, with ``weight``, ``dir_x/y/z`` and a covariance, the likeliest first.
    showers : dict of ndarray
        With the setting ``showers``, every event fitted as one: ``gsf``, ``likelihood`` if it is
        run, and ``jpp`` if stored.
    residuals : dict of ndarray
        For the first method, each event's histogram of the time residuals of first hits within
        100 m of the track; docs/results.md has the bins.
    modules : dict of ndarray
        A row for each module: ``module_id``, ``string_id``, ``n_hits``, its noise ``rate_hz`` and
        more. ``metadata["health"]`` has what the checks found.
    conditions, string_conditions : dict of ndarray
        The current, the light, and each string's clock and lean, as they were measured and
        corrected in each period of the run. docs/results.md has the columns.
    neutrinos : ndarray
        Each event taken as a neutrino: its ``neutrino_score``, direction and energy, with their
        errors. It has no rows in the results of earlier releases.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(3, seed=1)
    >>> results = nemo_reco.reconstruct(events)
    >>> results.tracks["gsf"]["zenith"].shape, results.covariance["gsf"].shape
    ((3,), (3, 5, 5))
    """

    tracks: dict[str, Array]
    covariance: dict[str, Array]
    events: Columns
    truth: Columns = field(default_factory=dict)
    loss_profile: Columns = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    hypotheses: dict[str, Array] = field(default_factory=dict)
    showers: dict[str, Array] = field(default_factory=dict)
    residuals: dict[str, Array] = field(default_factory=dict)
    modules: Columns = field(default_factory=dict)
    conditions: Columns = field(default_factory=dict)
    string_conditions: Columns = field(default_factory=dict)
    neutrinos: Array = field(default_factory=no_neutrinos)

    def __len__(self) -> int:
        return len(self.events["event_id"])

    def __repr__(self) -> str:
        return f"<Results: {len(self)} events, methods {', '.join(self.tracks)}>"

    def to_pandas(self, method: str | None = None, table: str = "tracks") -> "DataFrame":
        """One of the tables, with the columns of its events and their truth beside it.

        Parameters
        ----------
        method : str, optional
            Whose fits; by default those of ``gsf``, or else of the first method.
        table : str
            ``"tracks"``, ``"showers"`` and ``"neutrinos"`` have a row for each event. The others
            are ``"hypotheses"``, ``"loss_profile"``, ``"conditions"``, ``"string_conditions"`` and
            ``"modules"``.

        Returns
        -------
        pandas.DataFrame
            The truth is in the columns ``true_*``. ``angle_to_truth`` is in radians: π for a failed
            fit, and NaN without a truth. It is to the muon for tracks and hypotheses, and to the
            neutrino for the other two. ``utc`` is the date.

        Examples
        --------
        >>> import nemo_reco
        >>> results = nemo_reco.reconstruct(nemo_reco.simulate(3, seed=1))
        >>> bool(results.to_pandas()["angle_to_truth"].median() < 0.01)
        True
        >>> len(results.to_pandas(table="neutrinos"))
        3
        """
        from nemo_reco.tables.frames import frame_of

        check_arguments(Results.to_pandas, locals())
        return frame_of(self, method, table)

    def with_tracks(self, name: str, tracks: Any) -> "Results":
        """These results with your own tracks as one more method, for the report or for a file.

        Parameters
        ----------
        name : str
            What to call your method.
        tracks : structured array, dict of arrays, or a table of pandas or Astropy
            It needs ``dir_x/y/z``, or ``zenith`` and ``azimuth``. Other columns of our tracks are
            used if it has them, such as ``pos_x/y/z``, ``angular_error``, ``energy`` and
            ``selected``. Rows are matched by ``event_id`` and ``run_id``, or else by their order.
            An event without a row, or with a ``status`` other than 0, counts as a failed fit.

        Returns
        -------
        Results

        Examples
        --------
        >>> import nemo_reco
        >>> results = nemo_reco.reconstruct(nemo_reco.simulate(3, seed=1))
        >>> results.with_tracks("upwards", {"zenith": [3.14] * 3, "azimuth": 0})
        <Results: 3 events, methods gsf, upwards>
        """
        check_arguments(Results.with_tracks, locals())
        if name in (*self.tracks, *ALL_LAYOUTS) or not re.fullmatch(r"\w[\w .+-]*", name):
            cure = "Give a new name, of letters, digits, spaces and hyphens."
            raise InputError(f"the tracks cannot be called '{name}'", cure)
        events, provenance = self.events, self.provenance
        own = track_table(events["event_id"], tracks_by_event(tracks, TRACK_COLUMNS, events))
        for number, record in enumerate(provenance.inputs):
            is_its = events.get("input_index", 0) == number
            utc_s = np.where(is_its, utc_of(events, own["time"]), np.nan)
            if site := provenance.site_of(record, None, None):
                ra, dec = equatorial(site, own["zenith"], own["azimuth"], utc_s)
                own["ra"], own["dec"] = np.where(is_its, [ra, dec], [own["ra"], own["dec"]])
        metadata = provenance.changed(methods=[*provenance.methods, name]).as_json()
        return replace(self, tracks=self.tracks | {name: own}, metadata=metadata)

    def table_of(self, group: str, method: str) -> Array:
        """One table of fits. It is for nemo-reco's own use, and may change."""
        if group == "neutrinos":  # which are always those of gsf
            tables = {"gsf": self.neutrinos} if len(self.neutrinos) == len(self) else {}
        else:
            tables = getattr(self, group)
        check_has_fits(tables, group, method)
        return tables[method]

    @property
    def main_method(self) -> str:
        """``gsf``, or else the first. It is for nemo-reco's own use, and may change."""
        return "gsf" if "gsf" in self.tracks else next(iter(self.tracks), "gsf")

    @property
    def provenance(self) -> Provenance:
        """`metadata` as a typed record. It is for nemo-reco's own use, and may change."""
        return Provenance.of(self.metadata)

    @property
    def periods(self) -> Periods:
        """The two tables of conditions together. It is for nemo-reco's own use, and may change."""
        return Periods(self.conditions, self.string_conditions)

    @property
    def _spare_share(self) -> float:
        provenance = self.provenance
        whole = provenance.whole_size
        if whole is None:
            whole = sum(record.n_events for record in provenance.inputs)
        return spare_share(len(self), whole)

    def __getitem__(self, selection: int | slice | Array | Sequence[int]) -> "Results":
        rows, selects = rows_of_selection(selection, len(self))
        part, events = taken(self, rows), self.events
        if not selects:
            return part
        provenance = self.provenance
        if not has_trials(events) and provenance.health and provenance.health.livetime_s:
            share_s = self._spare_share * provenance.health.livetime_s / max(len(self), 1)
            events = events | {"livetime_s": np.full(len(self), share_s)}
        if not has_trials(events):
            return part
        origins = selected_inputs(events, rows, provenance.origins, self._spare_share)
        inputs = [
            record.changed(metadata=origin)
            for record, origin in zip(provenance.inputs, origins, strict=True)
        ]
        return replace(
            part,
            events=with_trials_kept(events, rows, job_numbers(events, provenance.origins)),
            metadata=provenance.changed(inputs=inputs, whole_size=len(rows)).as_json(),
        )


def check_has_fits(methods: Collection[str], group: str, method: str) -> None:
    """`methods` are those that the group holds."""
    if not methods:
        if group == "neutrinos":
            raise InputError(*NO_NEUTRINOS)
        cure = "Showers need nemo-reco run --showers." * (group == "showers")
        raise InputError(f"there are no {group}", cure)
    if method not in methods:
        raise InputError(f"there are no {group} of '{method}'", suggest(method, methods))


def concatenate_results(chunks: Sequence[Results]) -> Results:
    """The tables that follow the events, and the seconds."""
    seconds: Counter[str] = Counter()
    for chunk in chunks:
        seconds.update(chunk.seconds)
    others = {"seconds", "metadata", "read_from", *WHOLE_TABLES}
    names = {part.name for part in fields(Results)} - others
    tables = {
        name: concatenate_columns([getattr(chunk, name) for chunk in chunks]) for name in names
    }
    return Results(**tables, seconds=dict(seconds))


def taken(results: Results, rows: Array) -> Results:
    """Those rows of every table, with the metadata as it is."""
    by_event = ("tracks", "covariance", "events", "truth", "showers", "residuals")
    tables = {group: take(getattr(results, group), rows) for group in by_event}
    if len(results.neutrinos):
        tables["neutrinos"] = results.neutrinos[rows]
    tables["hypotheses"] = {
        method: take_ragged(table, results.tracks[method]["n_hypotheses"], rows)
        for method, table in results.hypotheses.items()
    }
    if profile := results.loss_profile:
        tables["loss_profile"] = take_ragged(profile, results.events["n_profile"], rows)
    share = len(rows) / max(len(results), 1)
    return replace(results, **tables, seconds={k: s * share for k, s in results.seconds.items()})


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
