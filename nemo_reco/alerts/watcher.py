"""Follow a folder: fit each file as it arrives, write its alerts, and keep a page up to date."""

import gc
import hashlib
import logging
import os
import re
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain, count
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.errors import InputError, InputWarning, printable
from nemo_reco.alerts.alerting import Alerter
from nemo_reco.alerts.arrivals import Arrivals, Stamp, stamp_of
from nemo_reco.alerts.journal import MOST_SHOWN, Entry, Journal
from nemo_reco.alerts.naming import names_of
from nemo_reco.alerts.notice import Alert, AlertSettings
from nemo_reco.alerts.outbox import Outbox
from nemo_reco.alerts.shift_page import DISPLAYS, TITLE, charts_of, shift_page, summary_of
from nemo_reco.conditions.memory import Carrier
from nemo_reco.display.picture import write_picture
from nemo_reco.display.view import view_of
from nemo_reco.io.atomic import claimed, drafted
from nemo_reco.io.checkpoint import digest_of
from nemo_reco.io.detectors.registry import read_detector
from nemo_reco.io.events.registry import may_hold_events
from nemo_reco.io.events.source import EventSource
from nemo_reco.io.faults import reading
from nemo_reco.io.result_file import provenance_of, read_results, result_name
from nemo_reco.report.directory import PAGE, check_directory
from nemo_reco.run.files import identity_of, run
from nemo_reco.run.job import RunJob
from nemo_reco.run.memory import reconstruct
from nemo_reco.simulation.simulating import simulate
from nemo_reco.tables.results import Results, taken
from nemo_reco.telescope.dates import date_text

SETTLE_S = 0.5
_POLL_S, _PAGE_EVERY_S = 0.1, 30.0
_REDOING_S = 10.0
"""New files wait at most so long for old ones that are done again with other options."""
_JOURNAL, _EVIDENCE = "journal.jsonl", "conditions.npz"
_COMMAND = "nemo-reco watch"
"""As its results record it, by which it knows them for its own."""
_log = logging.getLogger("nemo_reco")


class Watcher:
    """A file counts as done once the journal has it. All that comes before can be repeated."""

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
        _check_is_a_watchers(output)
        job.check_named_files()
        self._job, self._alerter, self._say, self._of_run = job, alerter, say, of_run
        self._arrivals = Arrivals(self._folder, self._output, settle_s)
        self._outbox = Outbox(self._output / "alerts")
        self._settle_s, self._shown_at = settle_s, 0.0

    def follow(self, once: bool) -> None:
        self._outbox.folder.mkdir(parents=True, exist_ok=True)
        with claimed(self._output / ".watch", holder="watcher") as self._drafts:
            self._recall()
            try:
                self._show()
                if once:
                    self._do_what_is_there()
                else:
                    self._keep_watching()
            finally:
                self._show("Stopped")

    def _recall(self) -> None:
        identity = identity_of(self._job)
        self._carrier = Carrier(self._output / _EVIDENCE, digest_of(identity))
        # An upgrade is no reason to go through the archive, nor a default that it changes.
        identity |= {"program version": None, "rows": self._job.rows[:2]}
        identity["settings"] = self._job.settings.model_dump(exclude_defaults=True)
        self._options = digest_of([identity, self._alerter.options])
        try:
            self._journal = Journal(self._output / _JOURNAL)
        except (KeyError, TypeError):
            cause = "this is not a watcher's journal"
            raise InputError(cause, "Choose another output.", self._output / _JOURNAL) from None
        self._done = self._journal.done_with(self._options)
        for name in [name for name in self._journal.errors if not stamp_of(self._folder / name)]:
            del self._journal.errors[name]
        self._charts = charts_of(self._journal)
        if outdated := [
            *filter(self._is_as_noted, filter(self._is_outdated, self._journal.fitted))
        ]:
            self._say(f"the options have changed, so {len(outdated):,} files are done again")

    def _is_outdated(self, name: str) -> bool:
        fitted = self._journal.fitted.get(name)
        return bool(fitted and fitted.options not in (self._options, None))

    def _do_what_is_there(self) -> None:
        self._take_finished()
        if self._waiting():
            time.sleep(self._settle_s)
            self._take_finished()
        for name in self._waiting():
            self._say(f"{printable(name)} is still being written, and waits")

    def _waiting(self) -> list[str]:
        stamps = {
            self._arrivals.name_of(k): stamp for k, (stamp, _) in self._arrivals.waiting.items()
        }
        return [name for name, stamp in stamps.items() if self._done.get(name) != stamp]

    def _keep_watching(self) -> None:
        self._take_finished(_REDOING_S)
        if not self._waiting():
            _warm_up(self._job)
        self._say(f"watching {self._folder}; the page is {self._output / PAGE}")
        while True:
            start = time.monotonic()
            if not self._take_finished(_REDOING_S):
                time.sleep(max(_POLL_S, 2 * (time.monotonic() - start)))
            if time.monotonic() - self._shown_at > _PAGE_EVERY_S:
                self._show()

    def _take_finished(self, redoing_s: float = np.inf) -> bool:
        finished = self._arrivals.finished(self._done)
        is_old = {path: self._is_outdated(self._arrivals.name_of(path)) for path, _ in finished}
        end = time.monotonic() + redoing_s
        for path, stamp in sorted(finished, key=lambda file: is_old[file[0]]):
            self._take(path, stamp)
            gc.collect()  # a run leaves megabytes in cycles, which the commands seldom collect
            if is_old[path] and time.monotonic() > end:
                break
        if finished:  # they take a second, for which no alert should wait
            self._charts = charts_of(self._journal)
            self._show()
        return bool(finished)

    def _take(self, path: Path, stamp: Stamp) -> None:
        name, remembered = self._arrivals.name_of(path), self._carrier.memory
        try:
            entry = self._entry_for(path, stamp) if may_hold_events(path) else {}
        except Exception as error:  # whatever one file does, the next must get its alerts
            if (
                isinstance(error, InputError)
                and Path(error.file or "") in self._job.opener.named_files
            ):
                raise
            entry = {"error": self._described(error, name)}
        is_unchanged = stamp_of(path) == stamp
        if "error" in entry or not is_unchanged:
            self._carrier.memory = remembered
        if is_unchanged:
            self._done[name] = stamp
        is_told = "error" in entry and entry["error"] == self._journal.errors.get(name)
        if (
            entry
            and not is_told
            and (is_unchanged or entry.get("alerts") or entry.get("retracted"))
        ):
            self._note(name, stamp, entry)
            if self._carrier.memory is not remembered:
                with drafted(self._carrier.path, self._drafts, durable=False) as draft:
                    self._carrier.write(draft)

    def _note(self, name: str, stamp: Stamp, entry: Entry) -> None:
        copies = {*self._journal.copies}
        self._journal.add({"file": name, "stamp": stamp, "done": _now()} | entry)
        for lost in {*copies, entry.get("was")} - {*self._journal.copies, name}:
            self._done.pop(lost or "", None)
        self._show()
        if "error" in entry:
            _log.warning("%s Skipped until it changes, or a restart: %s", _now(), entry["error"])
        elif "result" in entry:
            counts = "{n_events:,} events, {n_candidates:,} candidates, {n_alerts:,} alerts"
            counts += f", {len(entry['retracted']):,} retracted" * bool(entry["retracted"])
            self._say(f"{_now()} {printable(name)}: {counts.format(**entry)}")
        elif (known := entry.get("copy_of", entry.get("was"))) != name and self._is_as_noted(name):
            self._say(printable(f"{_now()} {name}: done already, as {known}"))

    def _described(self, error: Exception, name: str) -> str:
        """For the page and the journal, and so without this machine's folders."""
        text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        for folder in (self._output, self._folder):
            text = text.replace(f"{folder}{os.sep}", "")
        text = re.sub(r"(?<![\w.)])/(?:[^\s/]+/)+", "", text)
        return printable(text if text.startswith(name) else f"{name}: {text}")

    def _entry_for(self, path: Path, stamp: Stamp) -> Entry:
        """A file whose content is known, under whatever name, is not fitted again."""
        name, digest, journal = self._arrivals.name_of(path), _digest(path), self._journal
        is_changed = name in journal.fitted and journal.fitted[name].digest != digest
        if is_changed and (self._has_moved(name) or not self._is_continued(path)):
            earlier = (f"{name} (earlier, {k})" for k in count(1))
            aside = next(other for other in earlier if other not in journal.stamps)
            self._note(aside, journal.stamps[name], {"was": name})
        for known in [name] if name in journal.fitted else journal.fitted:
            noted = journal.fitted[known].digest  # an earlier release noted none
            if noted == digest or (not noted and journal.stamps[known] == stamp):
                if known != name and self._is_as_noted(known):
                    return {"copy_of": known}
                if not self._is_outdated(known):
                    return {"was": known}
                self._note(name, stamp, {"was": known})
                break
        entry = self._fitted(path, stamp, is_changed)
        return entry | {"digest": digest, "options": self._options}

    def _is_as_noted(self, name: str) -> bool:
        return stamp_of(self._folder / name) == self._journal.stamps[name]

    def _is_continued(self, path: Path) -> bool:
        """Whether a file that has changed begins with a run and an id that it had before. If not,
        its name is used again for other events, and the earlier ones keep their result."""
        result = self._output / self._journal.fitted[self._arrivals.name_of(path)].result
        if not result.exists() or not len(earlier := read_results(result)):
            return True
        with self._opened(path) as source:
            first = source.read(0, 1).table
        keys = [key for key in ("run_id", "event_id") if key in first and key in earlier.events]
        return bool(np.all([np.isin(earlier.events[key], first[key]) for key in keys], 0).any())

    @contextmanager
    def _opened(self, path: Path) -> Iterator[EventSource]:
        """Its warnings come with its fit."""
        with (
            warnings.catch_warnings(action="ignore", category=InputWarning),
            self._job.opener.open(path) as source,
        ):
            yield source

    def _fitted(self, path: Path, stamp: Stamp, is_changed: bool) -> Entry:
        name = self._arrivals.name_of(path)
        result = self._result_for(name)
        (self._output / result).parent.mkdir(parents=True, exist_ok=True)
        job = replace(self._job, inputs=(path,))
        run(job, self._output / result, command=_COMMAND, carrier=self._carrier, **self._of_run)
        results = read_results(self._output / result)
        n_hits = dict(zip(names_of(results.events), results.events["n_hits"].tolist(), strict=True))
        entry = summary_of(results, self._alerter.taken(results, name)[0], name)
        entry |= {"result": result, "alerts": [], "n_alerts": 0, "retracted": []}
        entry |= {"first_event": next(iter(n_hits), None), "n_hits": sum(n_hits.values())}
        try:
            if stamp_of(path) == stamp and not self._is_part_of_another(name, entry):
                alerts, retracted = self._announce(results, name, n_hits, is_changed)
                entry |= {"alerts": [alert.name for alert in alerts], "n_alerts": len(alerts)}
                entry["retracted"] = retracted
                self._draw(alerts, path, results)
        except Exception as error:  # the journal must still get the notices that are out
            cause = self._described(error, name).removeprefix(f"{name}: ").rstrip(".")
            lacking = "pictures" if entry["alerts"] else "alerts"
            entry["problems"].append(f"there are no {lacking}: {cause}")
        for problem in entry["problems"]:
            _log.warning("WARNING: %s: %s.", printable(name), problem)
        return entry

    def _is_part_of_another(self, name: str, entry: Entry) -> bool:
        """Of a file that begins with the same event and has more hits. That one's fits stand."""
        for other, fit in self._journal.fitted.items():
            is_alike = other != name and fit.first_event and fit.first_event == entry["first_event"]
            if (
                is_alike
                and (fit.n_hits or 0) > entry["n_hits"]
                and fit.n_events >= entry["n_events"]
            ):
                entry["problems"].append(f"it is a part of {other}, and the fuller one counts")
                return True
        return False

    def _result_for(self, name: str) -> str:
        """A name that neither another input has, as a.csv beside a.h5, nor a file of the user's."""
        fitted = self._journal.fitted
        of_others = {fit.result for other, fit in fitted.items() if other != name}
        first = fitted[name].result if name in fitted else result_name(Path(name)).as_posix()
        choices = chain([first, f"{name}.reco.h5"], (f"{name}.{k}.reco.h5" for k in count(2)))
        return next(k for k in choices if k not in of_others and _is_free(self._output / k))

    def _announce(
        self, results: Results, name: str, n_hits: dict[str, int], is_changed: bool
    ) -> tuple[list[Alert], list[str]]:
        """Bring the notices into line with this fit. Of several files that hold an event, the one
        with most of its hits decides; or else the first that is still there."""
        outbox, owners = self._outbox, self._journal.alerts
        fits = self._alerter.fits(results, name, outbox.names())
        for event in [*fits]:
            if (owner := owners.get(event)) and owner != name:
                most = outbox.notice(event).get("n_hits", 0)
                if most > n_hits[event] or (most == n_hits[event] and self._is_as_noted(owner)):
                    del fits[event]
        alerts, retracted = outbox.sorted_out(fits)
        if is_changed:
            retracted += [key for key, file in owners.items() if file == name and key not in n_hits]
        for alert in alerts:
            outbox.publish(alert, self._drafts)
        for event in retracted:
            outbox.retract(event, self._drafts)
        return alerts, retracted

    def _has_moved(self, name: str) -> bool:
        """Whether what the file held before is still there, under another name."""
        journal = self._journal
        if any(of == name and self._is_as_noted(copy) for copy, of in journal.copies.items()):
            return True
        others = [self._folder / other for other in self._waiting() if other != name]
        alike = [path for path in others if stamp_of(path)[:1] == journal.stamps[name][:1]]
        return any(_digest(path) == journal.fitted[name].digest for path in alike)

    def _draw(self, alerts: list[Alert], path: Path, results: Results) -> None:
        """The event displays of as many as the page can show, and all maps."""
        latest = sorted(self._outbox.undrawn(alerts), key=lambda alert: alert.name)[-MOST_SHOWN:]
        if latest:
            (self._output / DISPLAYS).mkdir(exist_ok=True)
            with self._opened(path) as source:
                for alert in latest:
                    row, fit = results.events["input_row"][alert.row], np.array([alert.row])
                    view = view_of(source.read(row, row + 1), taken(results, fit), None, alert.name)
                    picture = self._output / DISPLAYS / f"{alert.name}.png"
                    with drafted(picture, self._drafts) as draft:
                        write_picture(view, draft)
                    gc.collect()  # a figure refers to itself, and this one holds 25 MB
        self._outbox.draw(alerts, self._drafts)

    def _show(self, state: str = "Running") -> None:
        status = f"{state} at {_now()} UTC."
        page = shift_page(self._folder.name, self._journal, self._outbox, status, self._charts)
        with drafted(self._output / PAGE, self._drafts, durable=False) as draft:
            draft.write_text(page, encoding="utf-8", errors="backslashreplace")
        self._shown_at = time.monotonic()


def _check_is_a_watchers(output: Path) -> None:
    """Refuse a folder that has another's page, or another's results and no journal."""
    page, others = output / PAGE, []
    if page.exists() and f"<title>{TITLE} ".encode() not in page.read_bytes():
        others.append(page)
    if not (output / _JOURNAL).exists():
        others += [path for path in output.glob("*.reco.h5") if not _is_free(path)]
    if others:
        cure = "Give the watcher a folder of its own."
        raise InputError("this is in the output folder, and no watcher wrote it", cure, others[0])


def _is_free(result: Path) -> bool:
    """Whether there is no such file, or one that a watcher wrote."""
    if not os.path.lexists(result):
        return True
    with suppress(InputError):
        return provenance_of(result).command.startswith((_COMMAND, "nemo_reco.watch"))
    return False


def _digest(path: Path) -> str:
    with reading(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def _warm_up(job: RunJob) -> None:
    """So that the first file finds the kernels loaded, and the libraries too."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        events = simulate(
            30, detector=read_detector("arca"), settings={"source": {"kind": "neutrinos"}}
        )
        results = reconstruct(events, job.methods, settings={"showers": job.settings.showers})
        fits = Alerter((), AlertSettings(min_energy_gev=0)).fits(results, "")
        if alert := next(iter(fits.values()), None):
            alert.notice_and_map()
            alert.picture()


def _now() -> str:
    return date_text(time.time(), "s")
