"""What a watcher has done, as a line of JSON for each file. A restart goes on from it."""

import json
import os
from collections import Counter, deque
from contextlib import suppress
from pathlib import Path
from typing import Any

from nemo_reco.alerts.arrivals import Stamp

Entry = dict[str, Any]
_COUNTED = ("n_events", "n_candidates", "n_alerts")
_RECENT_FILES, _RECENT_EVENTS = 100, 15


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
        self.owners[entry["result"]] = name
        self.totals.subtract(dict(zip(_COUNTED, self._counts.get(name, ()), strict=False)))
        self._counts[name] = tuple(entry[key] for key in _COUNTED)
        self.totals.update({key: entry[key] for key in _COUNTED})
        self.totals["n_files"] = len(self._counts)
        for kind, recent in self.latest.items():
            recent.extend([item for item in entry[kind] if item not in recent])
