"""Find events that are counted twice, by their content: files are copied, and seeds forgotten."""

import zlib
from collections import defaultdict

import numpy as np

from nemo_reco._support.arrays import Array, Columns, row_hashes
from nemo_reco._support.errors import InputError
from nemo_reco.tables.events import Events
from nemo_reco.tables.provenance import Provenance
from nemo_reco.tables.results import Results
from nemo_reco.telescope.dates import dates_of

INSIST = "To count them twice, add --allow-repeats."
INSIST_ON_RESULTS = "To count them twice, join the results with nemo-reco merge --allow-repeats."
_SAME_DATE_S = 2.0  # formats differ in where an event's clock starts
_KEY = np.dtype([("key", "i8"), ("date_s", "f8"), ("id", "i8"), ("input", "i4")])


class Repeats:
    """Costs up to 84 bytes an event."""

    def __init__(self) -> None:
        self._keys: dict[str, list[Array]] = defaultdict(list)
        self._files: list[str] = []
        self._are_allowed = True

    def add_events(self, events: Events, file: object = "") -> None:
        from nemo_reco.tables.fingerprints import fingerprints  # results alone need no Numba

        self.add({**events.table, "fingerprint": fingerprints(events)}, events.truth, file)

    def add_results(self, results: Results, file: object = "") -> None:
        fits = next(iter(results.tracks.values()), None)
        self.add(results.events, results.truth, file, fits, results.provenance)

    def add(
        self,
        events: Columns,
        truth: Columns,
        file: object = "",
        fits: Array | None = None,
        provenance: Provenance | None = None,
    ) -> None:
        """Without a `file`, messages name the provenance's inputs."""
        count, inputs = len(events["event_id"]), provenance.inputs if provenance else []
        index = events.get("input_index", np.zeros(count, int))
        names = [str(file or record.path) for record in inputs] or [str(file)]
        if self._files[-len(names) :] != names or not all(names):
            self._files += names
        rows = np.zeros(count, _KEY)
        rows["id"], rows["date_s"] = events["event_id"], np.nan if truth else dates_of(events)
        rows["input"] = len(self._files) - len(names) + index * (len(names) > 1)
        self._are_allowed &= bool(provenance and provenance.allows_repeats)

        def note(kind: str, columns: list[Array], is_known: Array | bool = True) -> None:
            rows["key"] = row_hashes(columns)
            self._keys[kind].append(rows[np.isfinite(columns).all(axis=0) & is_known])

        of_hits = events.get("fingerprint", np.zeros(count))
        note("hits", [of_hits], of_hits != 0)
        if fits is not None:  # the results of earlier releases have no fingerprints
            note("hits", [fits["dir_x"], fits["time"]], of_hits == 0)
        if "input_row" in events and inputs:
            digest = np.array([zlib.crc32((record.digest or "").encode()) for record in inputs])
            note("rows", [digest[index], events["input_row"], events["n_hits"]], digest[index] != 0)
        # One seed gives the same muons in any detector. A test beam gives them with any seed.
        if truth and len(np.unique(truth["pos_x"])) > 1:
            energy = np.nan_to_num(truth.get("energy", np.zeros(count)))
            # With the id, since one muon may trigger twice.
            note("truth", [events["event_id"], truth["dir_x"], truth["pos_x"], energy])

    def check(self, way_to_insist: str = "") -> None:
        pairs = max(map(_pairs, self._keys.values()), key=len, default=np.zeros((0, 2), int))
        if len(pairs) and not self._are_allowed:
            files = " and ".join(dict.fromkeys(filter(None, (self._files[k] for k in pairs[0]))))
            cause = f"at least {len(pairs):,} events are there twice" + f", as in {files}" * bool(
                files
            )
            cure = "Leave out the copy, or give each simulation its own --seed."
            raise InputError(cause, f"{cure} {way_to_insist}".strip())


def _pairs(parts: list[Array]) -> Array:
    """The two inputs of each repeat. Like hits at another date are another event. Within one
    input, a repeat has the same id or the very same date."""
    rows = np.concatenate(parts)
    rows = rows[np.lexsort([rows["id"], rows["date_s"], rows["key"]])]
    one, other, gap_s = rows[:-1], rows[1:], np.diff(rows["date_s"])
    may_be_one = (one["input"] != other["input"]) | (one["id"] == other["id"])
    is_one = (may_be_one & ~(gap_s > _SAME_DATE_S)) | (gap_s == 0)
    return np.column_stack([one["input"], other["input"]])[is_one & (one["key"] == other["key"])]
