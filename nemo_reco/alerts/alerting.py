"""From results to the files of alerts."""

import os
import warnings
from collections.abc import Collection, Sequence
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arguments import check_arguments
from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco.alerts.as_neutrinos import results_as_neutrinos, sample_as_neutrinos
from nemo_reco.alerts.expected import Expected
from nemo_reco.alerts.naming import names_of
from nemo_reco.alerts.notice import Alert, AlertSettings
from nemo_reco.alerts.outbox import Outbox
from nemo_reco.alerts.selection import alert_energy_gev, is_eligible
from nemo_reco.analysis.joining import join, named_results
from nemo_reco.analysis.origin import detector_text
from nemo_reco.io.atomic import claimed
from nemo_reco.io.faults import optional_package, reading
from nemo_reco.io.result_file import Source, listed
from nemo_reco.report.directory import check_directory
from nemo_reco.tables.columns import Status
from nemo_reco.tables.events import offsets_of
from nemo_reco.tables.provenance import check_expected, known_site
from nemo_reco.tables.results import Results
from nemo_reco.telescope.dates import utc_of, utc_s_of
from nemo_reco.telescope.sky import GivenSite


def write_alerts(
    results: Source | Sequence[Source],
    directory: str | os.PathLike[str],
    *,
    event: int | None = None,
    expected: Source | Sequence[Source] = (),
    site: GivenSite = None,
    rotation_deg: float | None = None,
    date: str | None = None,
    overwrite: bool = True,
    **settings: Any,
) -> list[Path]:
    """Write a GCN notice, a sky map and a picture for each event worth it, as ``nemo-reco alert``.

    Nothing is sent. docs/alerts.md describes the files.

    Parameters
    ----------
    results : Results, str or path, or a sequence of them
        Their ``gsf`` tracks are used, or else the first method's.
    directory : str or path
        It is made if need be.
    event : int, optional
        The ``event_id`` of the one event to write, whatever it is worth.
    expected : Results, str or path, or a sequence of them
        Of neutrinos, and perhaps atmospheric muons, simulated in the same detector. They give
        ``p_astro`` and ``far``, and make the maps the neutrino's and not the muon's.
    site : str or (float, float), optional
        In place of that of the run; see `sky_coordinates`.
    rotation_deg : float, optional
        The same.
    date : str, optional
        The time of `event` in ISO 8601, if its file has none.
    overwrite : bool
        Whether an event's earlier notice may be followed by an update or a retraction.
    **settings : optional
        ``min_energy_gev``, ``max_far_hz``, ``pointing_error_deg``, ``tense``, ``mission``,
        ``map_url`` and ``neutrinos``.

    Returns
    -------
    list of Path
        The notices, the most energetic of each result first; and then any retractions.

    Examples
    --------
    >>> import nemo_reco
    >>> results = nemo_reco.reconstruct(nemo_reco.simulate(3, seed=1))
    >>> [path.suffix for path in nemo_reco.write_alerts(results, "alerts", event=0)]
    ['.json']
    """
    check_arguments(write_alerts, locals())
    outbox, alerter = Outbox(Path(directory)), Alerter(expected, AlertSettings.of(settings))
    check_directory(outbox.folder, overwrite=True)
    if date is not None and event is None:
        raise InputError("a date is that of one event", "Choose it with --event.")
    fits: dict[str, Alert | None] = {}
    for name, result in named_results(listed(results)):
        found = alerter.fits(result, name, outbox.names(), event, site, rotation_deg, date)
        _add(fits, found, name)
    if event is not None and not fits:
        raise InputError(f"there is no event {event}", "Give an event_id of these results.")
    alerts, withdrawn = (
        outbox.sorted_out(fits) if event is None else ([*filter(None, fits.values())], [])
    )
    changed = (a.name for a in alerts if outbox.notice(a.name) and not outbox.is_current(a))
    if not overwrite and (first := next(chain(withdrawn, changed), None)):
        cure = "Add --overwrite for an update or a retraction, or choose another folder."
        raise InputError(
            "this alert exists, with another fit or options", cure, outbox.path_of(first)
        )
    outbox.folder.mkdir(exist_ok=True)
    with claimed(outbox.folder / ".alerts") as drafts:
        for alert in alerts:
            outbox.publish(alert, drafts)
        for name in withdrawn:
            outbox.retract(name, drafts)
        outbox.draw(alerts, drafts)
    return [outbox.path_of(name) for name in [*(alert.name for alert in alerts), *withdrawn]]


def _add(fits: dict[str, Alert | None], found: dict[str, Alert | None], file: str) -> None:
    """An event that is given twice counts once, as it was given first."""
    for name, alert in found.items():
        first = fits.get(name)
        if first and alert and first.n_hits != alert.n_hits:
            cause = f"another input has other hits under the date, run and id of {name}"
            cure = "Give only one of them; or, if they are different events, their own run_id."
            raise InputError(cause, cure, file)
        fits[name] = first or alert


class Alerter:
    """Finds the alerts of one result after another."""

    def __init__(self, expected: Source | Sequence[Source], settings: AlertSettings) -> None:
        optional_package("astropy_healpix", "alerts")
        is_given = isinstance(expected, Results) or bool(expected)
        simulated = join([*named_results(listed(expected))]) if is_given else None
        if simulated is not None and settings.neutrinos:
            simulated = sample_as_neutrinos(simulated)
        self._settings, self._simulated = settings, simulated
        self._expected = cache(lambda deg: None if simulated is None else Expected(simulated, deg))
        """By the detector's latitude."""
        self._expected(0.0)  # to refuse at once what gives no rates

    @property
    def options(self) -> list[Any]:
        """All that decides a notice, but for the event's fit."""
        samples = [self._simulated, self._simulated and self._simulated.background]
        sums = [float(np.nansum(sample.tracks["zenith"])) for sample in samples if sample]
        return [self._settings.model_dump(exclude_defaults=True), sums]

    def taken(self, results: Results, file: str) -> tuple[Array, Array]:
        """The tracks from which alerts are made, and their hypotheses."""
        method = _main_method(results, file)
        if self._settings.neutrinos:
            with reading(Path(file)):
                return results_as_neutrinos(results, method)
        return results.tracks[method], results.hypotheses[method]

    def fits(
        self,
        results: Results,
        file: str,
        announced: Collection[str] = (),
        event: int | None = None,
        site: GivenSite = None,
        rotation_deg: float | None = None,
        date: str | None = None,
    ) -> dict[str, Alert | None]:
        """By name: the one `event`; or else those worth an alert, the most energetic first, and
        those that have been `announced`. The last are None if they have no track."""
        (tracks, hypotheses), provenance = self.taken(results, file), results.provenance
        inputs = provenance.inputs
        if self._simulated is not None:
            check_expected([*inputs, *self._simulated.inputs], file)
        given_s = None if date is None else utc_s_of(date, needs_time=True)
        names, offsets = names_of(results.events, given_s), offsets_of(tracks["n_hypotheses"])
        utc_s = utc_of(results.events, tracks["time"])
        n_hits = results.events.get("n_hits", tracks["n_hits_used"])

        def alert_of(row: int) -> Alert:
            record = inputs[results.events["input_index"][row] if len(inputs) > 1 else 0]
            place = known_site(provenance.site_of(record, site, rotation_deg), file)
            if not names[row]:
                cure = (
                    "Give the hits a column utc_s with Unix times, or give --event and its --date."
                )
                raise InputError("the events have no date", cure, file)
            return Alert(
                name=names[row],
                row=int(row),
                n_hits=int(n_hits[row]),
                track=tracks[row].copy(),
                hypotheses=hypotheses[offsets[row] : offsets[row + 1]].copy(),
                site=place,
                utc_s=given_s or float(utc_s[row]),
                instrument=detector_text([record]),
                is_recorded=record.metadata.is_recorded,
                expected=self._expected(place.latitude_deg),
                settings=self._settings,
                neutrino=results.neutrinos[row].copy() if self._settings.neutrinos else None,
            )

        if event is not None:
            return {names[row]: alert_of(row) for row in _rows_of(event, tracks, file)}
        eligible = map(alert_of, _eligible_rows(tracks, file))
        found: dict[str, Alert | None] = {a.name: a for a in eligible if a.is_worthwhile}
        for row, name in enumerate(names):
            if name in announced and name not in found:
                found[name] = alert_of(row) if tracks["status"][row] == Status.FITTED else None
        return found


def _main_method(results: Results, name: str) -> str:
    if not results.hypotheses:
        raise InputError("these results have no posterior", "Run the events again.", name)
    return "gsf" if "gsf" in results.hypotheses else next(iter(results.hypotheses))


def _eligible_rows(tracks: Array, file: str) -> Array:
    energy_gev = alert_energy_gev(tracks)
    if count := np.sum(tracks["neutrino_candidate"] & np.isnan(energy_gev)):
        message = f"{count:,} candidates have no energy, and so no alert. Run with --geometry."
        warnings.warn(f"{file}: {message}", InputWarning, stacklevel=2)
    rows = np.flatnonzero(is_eligible(tracks) & (energy_gev > 0))
    return np.asarray(rows[np.argsort(-energy_gev[rows])])


def _rows_of(event: int, tracks: Array, file: str) -> Array:
    rows = np.flatnonzero(tracks["event_id"] == event)
    if len(rows) and np.all(tracks["status"][rows] != Status.FITTED):
        raise InputError(f"event {event} has no track", "Choose one whose status is 0.", file)
    return np.asarray(rows[tracks["status"][rows] == Status.FITTED])
