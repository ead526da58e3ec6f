"""Follow a folder: fit each file as it arrives, write its alerts, and keep a page up to date."""

import logging
import math
import os
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco.alerts.alerting import Alerter, main_method, write_files
from nemo_reco.alerts.arrivals import Arrivals, Stamp, stamp_of
from nemo_reco.alerts.journal import Entry, Journal, conditions_picture, shift_page
from nemo_reco.alerts.notice import AlertSettings
from nemo_reco.alerts.selection import is_eligible
from nemo_reco.conditions.memory import Carrier
from nemo_reco.conditions.timeline import mark_of, timeline_of
from nemo_reco.conditions.verdict import Verdict, problems
from nemo_reco.io.atomic import claimed, drafted
from nemo_reco.io.checkpoint import digest_of
from nemo_reco.io.detectors.registry import read_detector
from nemo_reco.io.events.registry import Opener, may_hold_events
from nemo_reco.io.result_file import Source, read_results, result_name
from nemo_reco.reconstruction.fit.registry import parse_methods
from nemo_reco.report.directory import PAGE, check_directory
from nemo_reco.run.files import identity_of, run
from nemo_reco.run.job import RunJob
from nemo_reco.run.memory import reconstruct
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.simulation.simulating import simulate
from nemo_reco.tables.results import Results
from nemo_reco.telescope.dates import date_text, utc_of

SETTLE_S = 0.5
_POLL_S, _PAGE_EVERY_S, _CANDIDATES_KEPT = 0.1, 30.0, 15
_log = logging.getLogger("nemo_reco")


def watch(
    folder: str | os.PathLike[str],
    directory: str | os.PathLike[str],
    *,
    once: bool = False,
    expected: Source | Sequence[Source] = (),
    methods: str | Iterable[str] = "gsf",
    geometry: str | os.PathLike[str] | None = None,
    model: str | os.PathLike[str] | None = None,
    alignment: str | os.PathLike[str] | None = None,
    settings: ReconstructionSettings | Mapping[str, Any] | None = None,
    jobs: int | None = None,
    **alert_settings: Any,
) -> None:
    """Fit each file of a folder as it arrives, and write its alerts, as ``nemo-reco watch`` does.

    Parameters
    ----------
    folder : str or path
        Where the files of events arrive.
    directory : str or path
        It gets ``STEM.reco.h5`` for each, ``alerts/``, and ``index.html``.
    once : bool
        Do what is there, and return. Otherwise it runs until it is interrupted.
    expected : Results, str or path, or a sequence of them
        As for `write_alerts`.
    methods, settings, jobs : optional
        As for `reconstruct`.
    geometry, model, alignment : str or path, optional
        Their files.
    **alert_settings : optional
        As for `write_alerts`.

    Examples
    --------
    >>> import nemo_reco, pathlib
    >>> pathlib.Path("incoming").mkdir()
    >>> nemo_reco.write_events(nemo_reco.simulate(3, seed=1), "incoming/first.h5")
    >>> nemo_reco.watch("incoming", "shift", once=True)
    >>> len(nemo_reco.read_results("shift/first.reco.h5"))
    3
    """
    chosen = ReconstructionSettings.of(settings)
    opener = Opener(geometry, None, chosen.medium, Path(alignment) if alignment else None)
    job = RunJob((), parse_methods(methods), chosen, opener, Path(model) if model else None)
    alerter = Alerter(expected, AlertSettings.of(alert_settings))
    Watcher(
        Path(folder), Path(directory), job, alerter, command="nemo_reco.watch", jobs=jobs
    ).follow(once)


class Watcher:
    """A file counts as done once the journal has it. All that comes before can be repeated: a
    result is replaced, and a notice that exists is left alone."""

    def __init__(
        self,
        folder: Path,
        output: Path,
        job: RunJob,
        alerter: Alerter,
        settle_s: float = SETTLE_S,
        say: Callable[[str], None] = _log.info,
        **of_run: Any,
    ) -> None:
        if not folder.is_dir():
            raise InputError("there is no such folder", "Check the path.", folder)
        self._folder, self._output = folder.resolve(), output.resolve()
        if self._folder.is_relative_to(self._output):
            raise InputError("the output holds the watched folder", "Choose another.", output)
        check_directory(output, overwrite=True)
        job.check_named_files()
        self._job, self._alerter, self._say, self._of_run = job, alerter, say, of_run
        self._arrivals = Arrivals(self._folder, self._output, settle_s)
        self._settle_s, self._shown_at = settle_s, 0.0

    def follow(self, once: bool) -> None:
        (self._output / "alerts").mkdir(parents=True, exist_ok=True)
        with claimed(self._output / ".watch", holder="watcher") as self._drafts:
            self._journal = Journal(self._output / "journal.jsonl")
            self._carrier = Carrier(
                self._output / "conditions.npz", digest_of(identity_of(self._job))
            )
            self._picture = conditions_picture(self._journal)
            try:
                self._show()
                if once:
                    self._do_what_is_there()
                else:
                    self._keep_watching()
            finally:
                self._show("Stopped")

    def _do_what_is_there(self) -> None:
        self._take_finished()
        if self._arrivals.waiting:
            time.sleep(self._settle_s)
            self._take_finished()
        for path in self._arrivals.waiting:
            self._say(f"{self._arrivals.name_of(path)} is still being written, and waits")

    def _keep_watching(self) -> None:
        self._take_finished()
        if not self._arrivals.waiting:
            _warm_up(self._job)
        self._say(f"watching {self._folder}; the page is {self._output / PAGE}")
        while True:
            start = time.monotonic()
            if not self._take_finished():
                time.sleep(max(_POLL_S, 2 * (time.monotonic() - start)))
            if time.monotonic() - self._shown_at > _PAGE_EVERY_S:
                self._show()

    def _take_finished(self) -> bool:
        finished = self._arrivals.finished(self._journal.stamps)
        for path, stamp in finished:
            self._take(path, stamp)
        if finished:  # it takes a second, for which no alert should wait
            self._picture = conditions_picture(self._journal)
            self._show()
        return bool(finished)

    def _take(self, path: Path, stamp: Stamp) -> None:
        name = self._arrivals.name_of(path)
        if not may_hold_events(path):
            self._journal.stamps[name] = stamp
            return
        remembered = self._carrier.memory
        try:
            entry = self._fitted(path, stamp)
        except InputError as error:
            if error.file and Path(error.file) in self._job.opener.named_files:
                raise
            entry = {"error": str(error) if error.file else f"{name}: {error}"}
        is_unchanged = stamp_of(path) == stamp
        if "error" in entry or not is_unchanged:
            self._carrier.memory = remembered
        if is_unchanged:
            self._journal.add({"file": name, "stamp": stamp, "done": _now()} | entry)
            if self._carrier.memory is not remembered:
                with drafted(self._carrier.path, self._drafts, durable=False) as draft:
                    self._carrier.write(draft)
            self._show()
            if "error" in entry:
                _log.warning("%s Skipped until it changes: %s", _now(), entry["error"])
            else:
                counts = "{n_events:,} events, {n_candidates:,} candidates, {n_alerts:,} alerts"
                self._say(f"{_now()} {name}: {counts.format(**entry)}")

    def _fitted(self, path: Path, stamp: Stamp) -> Entry:
        name = self._arrivals.name_of(path)
        result = result_name(Path(name)).as_posix()
        if self._journal.owners.get(result, name) != name:  # as a.csv beside a.h5
            result = f"{name}.reco.h5"
        (self._output / result).parent.mkdir(parents=True, exist_ok=True)
        run(
            replace(self._job, inputs=(path,)),
            self._output / result,
            carrier=self._carrier,
            **self._of_run,
        )
        results = read_results(self._output / result)
        entry: Entry = {"result": result} | _summary(results, name)
        try:
            alerts = self._alerter.alerts(results, name) if stamp_of(path) == stamp else []
        except InputError as error:
            alerts = []
            entry["problems"].append(f"there are no alerts: {error}".rstrip("."))
        for problem in entry["problems"]:
            _log.warning("WARNING: %s: %s.", name, problem)
        write_files(alerts, self._output / "alerts", self._drafts, overwrite=False)
        return entry | {"alerts": [alert.name for alert in alerts], "n_alerts": len(alerts)}

    def _show(self, state: str = "Running") -> None:
        page = shift_page(
            self._folder.name, self._journal, f"{state} at {_now()} UTC.", self._picture
        )
        with drafted(self._output / PAGE, self._drafts, durable=False) as draft:
            draft.write_text(page, encoding="utf-8")
        self._shown_at = time.monotonic()


def _summary(results: Results, name: str) -> Entry:
    tracks, health = results.tracks[main_method(results, name)], results.provenance.health
    assert health is not None
    rows, utc_s = np.flatnonzero(is_eligible(tracks)), utc_of(results.events, tracks["time"])
    candidates = []
    for row in rows[np.argsort(utc_s[rows], kind="stable")][-_CANDIDATES_KEPT:]:
        track, utc = tracks[row], date_text(utc_s[row], "s") if np.isfinite(utc_s[row]) else None
        ra, dec, error = (np.degrees(track[column]) for column in ("ra", "dec", "angular_error"))
        numbers = {"ra": ra, "dec": dec, "error": error, "energy": track["energy"] / 1e3}
        shown = {key: float(x) if np.isfinite(x) else None for key, x in numbers.items()}
        candidates.append({"file": name, "event_id": int(track["event_id"]), "utc": utc} | shown)
    found, verdict = problems(health), Verdict.of(health)
    timeline = timeline_of(results.periods, health, [Path(name).name])
    return {
        "n_events": len(results),
        "rate_hz": health.event_rate_hz,
        "state": verdict.state,
        "problems": found,
        "health": verdict.sentences[len(found) :],
        "conditions": {
            key: [_storable(x) for x in column.tolist()] for key, column in timeline.items()
        },
        "lasting": [
            mark_of(fault)
            for part in health.examinations
            for fault in part.faults
            if fault.is_at_end
        ],
        "n_candidates": len(rows),
        "candidates": candidates,
    }


def _storable(value: object) -> object:
    """JSON has no NaN."""
    return (
        (round(value, 3) if math.isfinite(value) else None) if isinstance(value, float) else value
    )


def _warm_up(job: RunJob) -> None:
    """So that the first file finds the kernels loaded, and the libraries too."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        events = simulate(
            30, detector=read_detector("arca"), settings={"source": {"kind": "neutrinos"}}
        )
        results = reconstruct(events, job.methods, settings={"showers": job.settings.showers})
        for alert in Alerter((), AlertSettings(min_energy_gev=0)).alerts(results, "")[:1]:
            alert.map_file()
            alert.sky_map.as_png("")


def _now() -> str:
    return date_text(time.time(), "s")
