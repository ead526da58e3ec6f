"""From results to the files of alerts."""

import os
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco.alerts.expected import Expected
from nemo_reco.alerts.notice import Alert, AlertSettings
from nemo_reco.alerts.selection import alert_energy_gev, is_eligible
from nemo_reco.analysis.joining import join, named_results
from nemo_reco.analysis.origin import detector_text
from nemo_reco.io.atomic import claimed, drafted
from nemo_reco.io.faults import optional_package
from nemo_reco.io.result_file import Source, listed
from nemo_reco.report.directory import check_directory
from nemo_reco.tables.events import offsets_of
from nemo_reco.tables.provenance import first_unlike
from nemo_reco.tables.results import Results, Status
from nemo_reco.telescope.dates import is_date, utc_of

Place = str | tuple[float, float] | None


def write_alerts(
    results: Source | Sequence[Source],
    directory: str | os.PathLike[str],
    *,
    event: int | None = None,
    expected: Source | Sequence[Source] = (),
    site: Place = None,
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
        Whether alerts of the same events may be replaced.
    **settings : optional
        ``min_energy_gev``, ``max_far_hz``, ``pointing_error_deg``, ``tense`` and ``mission``.

    Returns
    -------
    list of Path
        The notices, the most energetic of each result first.

    Examples
    --------
    >>> import nemo_reco
    >>> results = nemo_reco.reconstruct(nemo_reco.simulate(3, seed=1))
    >>> [path.suffix for path in nemo_reco.write_alerts(results, "alerts", event=0)]
    ['.json']
    """
    folder, alerter = Path(directory), Alerter(expected, AlertSettings.of(settings))
    check_directory(folder, overwrite=True)
    if date is not None and event is None:
        raise InputError("a date is that of one event", "Choose it with --event.")
    alerts = [
        alert
        for name, result in named_results(listed(results))
        for alert in alerter.alerts(result, name, event, site, rotation_deg, date)
    ]
    if event is not None and not alerts:
        raise InputError(f"there is no event {event}", "Give an event_id of these results.")
    alerts = [*{alert.name: alert for alert in alerts}.values()]
    notices = [folder / f"{alert.name}.json" for alert in alerts]
    if not overwrite and (there := [path for path in notices if path.exists()]):
        raise InputError(
            "this alert exists", "Add --overwrite, or choose another folder.", there[0]
        )
    folder.mkdir(exist_ok=True)
    with claimed(folder / ".alerts") as drafts:
        write_files(alerts, folder, drafts, overwrite=True)
    return notices


class Alerter:
    """Finds the alerts of one result after another."""

    def __init__(self, expected: Source | Sequence[Source], settings: AlertSettings) -> None:
        optional_package("astropy_healpix", "alerts")
        is_given = isinstance(expected, Results) or bool(expected)
        simulated = join([*named_results(listed(expected))]) if is_given else None
        self._settings, self._simulated = settings, simulated
        self._expected = cache(lambda deg: None if simulated is None else Expected(simulated, deg))
        """By the detector's latitude."""
        self._expected(0.0)  # to refuse at once what gives no rates

    def alerts(
        self,
        results: Results,
        name: str,
        event: int | None = None,
        site: Place = None,
        rotation_deg: float | None = None,
        date: str | None = None,
    ) -> list[Alert]:
        method, provenance = main_method(results, name), results.provenance
        inputs = provenance.inputs
        if self._simulated is not None and first_unlike([*inputs, *self._simulated.inputs]):
            cause = "the expected events were simulated in another detector"
            raise InputError(cause, "Simulate them with this one's --geometry.", name)
        tracks = results.tracks[method]
        utc_s, offsets = utc_of(results.events, tracks["time"]), offsets_of(tracks["n_hypotheses"])
        alerts = []
        for row in _rows(tracks, event, name):
            record = inputs[results.events["input_index"][row] if len(inputs) > 1 else 0]
            place = provenance.site_of(record, site, rotation_deg)
            if place is None:
                cure = "Give --site with its name, or with LATITUDE,LONGITUDE in degrees."
                raise InputError("the detector's site is not known", cure, name)
            hypotheses = results.hypotheses[method][offsets[row] : offsets[row + 1]]
            when_s, expected = _utc_s(utc_s[row], date, name), self._expected(place.latitude_deg)
            instrument = detector_text([record])
            alerts.append(
                Alert(tracks[row], hypotheses, place, when_s, instrument, expected, self._settings)
            )
        return [alert for alert in alerts if event is not None or alert.is_worthwhile]


def write_files(alerts: list[Alert], folder: Path, drafts: Path, overwrite: bool) -> None:
    """A notice appears whole and after its map. Pictures are slow, and wait for all notices."""

    def write(path: Path, content: bytes) -> None:
        with drafted(path, drafts) as draft:
            draft.write_bytes(content)

    for alert in alerts:
        if overwrite or not (folder / f"{alert.name}.json").exists():
            write(folder / f"{alert.name}.fits", alert.map_file())
            write(folder / f"{alert.name}.json", alert.notice_file())
    for alert in alerts:
        if overwrite or not (folder / f"{alert.name}.png").exists():
            title = f"{alert.name}: where the {alert.particle} came from"
            write(folder / f"{alert.name}.png", alert.sky_map.as_png(title))


def main_method(results: Results, name: str) -> str:
    if not results.hypotheses:
        raise InputError("these results have no posterior", "Run the events again.", name)
    return "gsf" if "gsf" in results.hypotheses else next(iter(results.hypotheses))


def _rows(tracks: Array, event: int | None, name: str) -> Array:
    """Of the event that is asked for, or of those that might be worth an alert."""
    if event is None:
        energy_gev = alert_energy_gev(tracks)
        if count := np.sum(tracks["neutrino_candidate"] & np.isnan(energy_gev)):
            message = f"{count:,} candidates have no energy, and so no alert. Run with --geometry."
            warnings.warn(f"{name}: {message}", InputWarning, stacklevel=2)
        rows = np.flatnonzero(is_eligible(tracks) & (energy_gev > 0))
        return np.asarray(rows[np.argsort(-energy_gev[rows])])
    rows = np.flatnonzero(tracks["event_id"] == event)
    if len(rows) and np.all(tracks["status"][rows] != Status.FITTED):
        raise InputError(f"event {event} has no track", "Choose one whose status is 0.", name)
    return np.asarray(rows[tracks["status"][rows] == Status.FITTED])


def _utc_s(stored_s: float, date: str | None, name: str) -> float:
    if date is None:
        if np.isnan(stored_s):
            cure = "Give the hits a column utc_s with Unix times, or give --event and its --date."
            raise InputError("the events have no date", cure, name)
        return float(stored_s)
    try:
        given = datetime.fromisoformat(date.strip().upper().removesuffix("UTC").strip())
        utc_s = given.replace(tzinfo=given.tzinfo or UTC).timestamp()
    except ValueError:
        utc_s = np.nan
    if not is_date(np.array(utc_s)) or ":" not in date:
        raise InputError(f"'{date}' is not a date with a time", "Write as in 2023-02-13T01:16:47Z.")
    return utc_s
