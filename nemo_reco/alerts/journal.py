"""What a watcher has done, as a line of JSON for each file. A restart goes on from it, and the
shift's page shows it."""

import json
import os
from collections import Counter, deque
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from nemo_reco.alerts.arrivals import Stamp

Entry = dict[str, Any]
"""It has `file` and `stamp`; and `error`, `copy_of`, `was` (its earlier name), or a `result`."""
_RECENT_FILES = 100
MOST_SHOWN = 15


class Fitted(NamedTuple):
    """What is remembered of every file. Earlier releases did not note the last four."""

    result: str
    n_events: int
    n_candidates: int
    n_hits: int | None
    digest: str | None
    options: str | None
    first_event: str | None
    """Its name, by which the same events are known in another file."""


class Journal:
    """Only the last entries stay in memory whole. All keys are paths within the watched folder."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.stamps: dict[str, Stamp] = {}
        self.fitted: dict[str, Fitted] = {}
        self.copies: dict[str, str] = {}
        """Each with its original."""
        self.errors: dict[str, str] = {}
        self.alerts: dict[str, str | None] = {}
        """By name, the file whose fit the notice gives; None once it is retracted."""
        self.recent: deque[Entry] = deque(maxlen=_RECENT_FILES)
        self.candidates: dict[str, list[Entry]] = {}
        with suppress(FileNotFoundError), path.open("rb") as file:
            for line in file:
                with suppress(ValueError):  # cut short by a kill, so its file is done again
                    self._note(json.loads(line))

    @property
    def totals(self) -> Counter[str]:
        """Events that several files hold count once, by the largest of those."""
        rising = sorted(self.fitted.items(), key=lambda item: item[1].n_events)
        files = {fit.first_event or fit.digest or name: fit for name, fit in rising}.values()
        return Counter(
            n_files=len(files),
            n_events=sum(fit.n_events for fit in files),
            n_candidates=sum(fit.n_candidates for fit in files),
            n_alerts=sum(map(bool, self.alerts.values())),
        )

    def done_with(self, options: str) -> dict[str, Stamp]:
        """The files that need nothing more. Those that failed get another try."""
        done = {name for name, fit in self.fitted.items() if fit.options in (options, None)}
        done |= {name for name, original in self.copies.items() if original in done}
        return {name: self.stamps[name] for name in done - set(self.errors)}

    def add(self, entry: Entry) -> None:
        with self._path.open("a+b") as file:
            file.seek(max(file.tell() - 1, 0))
            start = b"" if file.read() in (b"", b"\n") else b"\n"
            file.write(start + json.dumps(entry).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())
        self._note(entry)

    def _note(self, entry: Entry) -> None:
        name = entry["file"]
        self.stamps[name] = entry["stamp"]
        self.errors.pop(name, None)
        self.copies.pop(name, None)
        if "error" in entry:
            self.errors[name] = entry["error"]
        elif "copy_of" in entry:
            self.copies[name] = entry["copy_of"]
        elif "was" in entry:
            self._rename(entry["was"], name)
        else:
            self._note_fit(name, entry)

    def _rename(self, old: str, new: str) -> None:
        self.fitted[new] = self.fitted.pop(old)
        if old in self.candidates:
            self.candidates[new] = self.candidates.pop(old)
        self.copies |= {copy: new for copy, original in self.copies.items() if original == old}
        self.alerts |= {alert: new for alert, file in self.alerts.items() if file == old}
        for entry in (entry for entry in self.recent if entry["file"] == old):
            entry["file"] = new

    def _note_fit(self, name: str, entry: Entry) -> None:
        """It takes the place of the file's earlier fit, of which no other file is a copy now."""
        # What an earlier release did not note.
        entry.setdefault("state", "alarm" if entry["problems"] else "sound")
        entry.setdefault("conditions", {})
        entry.setdefault("lasting", [])
        if name in self.fitted:
            self.copies = {copy: of for copy, of in self.copies.items() if of != name}
            self.recent = deque((e for e in self.recent if e["file"] != name), _RECENT_FILES)
            self.candidates.pop(name, None)
        self.fitted[name] = Fitted._make(map(entry.get, Fitted._fields))
        self.recent.append(entry)
        self.alerts |= dict.fromkeys(entry["alerts"], name)
        self.alerts |= dict.fromkeys(entry.get("retracted", []))
        if entry["candidates"]:
            self.candidates = dict(
                [*self.candidates.items(), (name, entry["candidates"])][-MOST_SHOWN:]
            )
