"""What a watcher has done, as a line of JSON for each file. A restart goes on from it, and the
shift's page shows it."""

import json
import os
from collections import Counter, deque
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco.alerts.arrivals import Stamp
from nemo_reco.graphics.markup import render
from nemo_reco.graphics.style import house_style
from nemo_reco.report.figures.conditions import against_time
from nemo_reco.tables.events import concatenate_columns

Entry = dict[str, Any]
_COUNTED = ("n_events", "n_candidates", "n_alerts")
_RECENT_FILES, _RECENT_EVENTS = 100, 15
_MOST_ROWS = 15
_OF_FILES = {"file": "File", "done": "Done (UTC)", "n_events": "Events", "rate_hz": "Rate (Hz)"}
_OF_FILES |= {"n_candidates": "Neutrino candidates", "n_alerts": "Alerts", "state": "Health"}
_STATES = {"alarm": "faulty", "sound": "sound", "unchecked": "not checked"}
_OF_CANDIDATES = {"file": "File", "event_id": "Event", "utc": "Time (UTC)", "ra": "RA (°)"}
_OF_CANDIDATES |= {"dec": "Dec (°)", "error": "68% error (°)", "energy": "Energy (TeV)"}


class Journal:
    """Only the last entries stay in memory."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.stamps: dict[str, Stamp] = {}
        self.owners: dict[str, str] = {}
        """The input of each result."""
        self.totals: Counter[str] = Counter()
        self.files: deque[Entry] = deque(maxlen=_RECENT_FILES)
        self.latest: Entry = {k: deque(maxlen=_RECENT_EVENTS) for k in ("candidates", "alerts")}
        self._counts: dict[str, tuple[int, ...]] = {}
        with suppress(FileNotFoundError), path.open("rb") as file:
            for line in file:
                with suppress(ValueError):  # cut short by a kill, so its file is done again
                    self._note(json.loads(line))

    def add(self, entry: Entry) -> None:
        with self._path.open("a+b") as file:
            file.seek(max(file.tell() - 1, 0))
            start = b"" if file.read() in (b"", b"\n") else b"\n"
            file.write(start + json.dumps(entry).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())
        self._note(entry)

    def _note(self, entry: Entry) -> None:
        """A file that is done again counts once."""
        name = entry["file"]
        self.stamps[name] = entry["stamp"]
        for earlier in [noted for noted in self.files if noted["file"] == name]:
            self.files.remove(earlier)
        self.files.append(entry)
        if "error" in entry:
            return
        # What an earlier release did not note.
        entry.setdefault("state", "alarm" if entry["problems"] else "sound")
        entry.setdefault("conditions", {})
        entry.setdefault("lasting", [])
        self.owners[entry["result"]] = name
        self.totals.subtract(dict(zip(_COUNTED, self._counts.get(name, ()), strict=False)))
        self._counts[name] = tuple(entry[key] for key in _COUNTED)
        self.totals.update({key: entry[key] for key in _COUNTED})
        self.totals["n_files"] = len(self._counts)
        for kind, recent in self.latest.items():
            recent.extend([item for item in entry[kind] if item not in recent])


def shift_page(folder: str, journal: Journal, status: str, picture: bytes = b"") -> str:
    """Rates, the detector's health, and the latest candidates."""
    files, latest = list(journal.files), journal.latest
    fitted = [entry for entry in files if "error" not in entry]
    return render(
        "alerts/shift_page.html",
        title=f"Watching {folder}",
        status=status,
        totals=journal.totals,
        last=fitted[-1] if fitted else None,
        alerts=latest["alerts"],
        candidate_headings=_OF_CANDIDATES.values(),
        candidates=_newest_rows(list(latest["candidates"]), _OF_CANDIDATES),
        rates_hz=[entry["rate_hz"] or 0 for entry in fitted],
        file_headings=_OF_FILES.values(),
        files=_newest_rows(
            [entry | {"state": _STATES[entry["state"]]} for entry in fitted], _OF_FILES
        ),
        conditions=picture,
        errors=[entry["error"] for entry in files[::-1] if "error" in entry][:_MOST_ROWS],
    )


def conditions_picture(journal: Journal) -> bytes:
    """Of the latest files, as a PNG; empty if nothing was measured. A fault that an earlier file
    had at its end is not marked again."""
    tables, lasting = [], []
    for entry in (entry for entry in journal.files if entry.get("conditions")):
        table = {
            name: np.array(column, object if name == "faults" else float)
            for name, column in entry["conditions"].items()
        }
        table["faults"][0] = "; ".join(
            mark for mark in table["faults"][0].split("; ") if mark not in lasting
        )
        tables.append(table)
        lasting = entry["lasting"]
    if not tables:
        return b""
    with house_style():
        against_time(concatenate_columns(tables)).savefig(png := BytesIO(), format="png", dpi=80)
    return png.getvalue()


def _newest_rows(entries: list[Entry], headings: dict[str, str]) -> list[list[str]]:
    def cell(value: object) -> str:
        return "–" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)

    return [[cell(entry[key]) for key in headings] for entry in entries[::-1][:_MOST_ROWS]]
