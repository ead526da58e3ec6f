"""What a reconstruction gives: its tables together, and how they are cut and joined."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nemo_reco._support.arguments import check_arguments
from nemo_reco._support.arrays import Array, Columns, take
from nemo_reco._support.errors import InputError
from nemo_reco._support.read_from import ReadFrom
from nemo_reco.tables.columns import (
    ALL_LAYOUTS,
    TRACK_COLUMNS,
    check_has_fits,
    no_neutrinos,
    track_table,
)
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
from nemo_reco.telescope.dates import utc_of
from nemo_reco.telescope.sky import put_on_sky

if TYPE_CHECKING:
    from pandas import DataFrame


WHOLE_TABLES = ("modules", *Periods._fields)
"""They are of the whole run, and not of its events."""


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
        utc_s, index = utc_of(events, own["time"]), events.get("input_index", np.zeros(len(own)))
        for number, record in enumerate(provenance.inputs):
            part = own[rows := index == number]
            put_on_sky(part, utc_s[rows], provenance.site_of(record, None, None))
            own[rows] = part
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
