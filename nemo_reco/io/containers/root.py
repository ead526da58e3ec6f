"""Opening ROOT files, and reading their branches by range."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import check_event_count
from nemo_reco.io.faults import COPY_AGAIN, optional_package

_LIST_HEADER_BYTES = 10


def is_root(head: bytes) -> bool:
    return head.startswith(b"root\x00")


def open_root(path: Path, resources: ExitStack) -> Any:
    uproot = optional_package("uproot", "root")
    # Given a name, uproot would take a colon in it for a URL or an object's path.
    stream = resources.enter_context(path.open("rb"))
    file = resources.enter_context(uproot.ReadOnlyFile(stream, array_cache=None, use_threads=False))
    size = path.stat().st_size
    if size < file.fEND:
        cause = f"the file is truncated: it has {size:,} of its {file.fEND:,} bytes"
        raise InputError(cause, COPY_AGAIN)
    return file.root_directory


def n_entries(file: Any, tree: str) -> int:
    count = int(file[tree].num_entries) if tree in file else 0
    check_event_count(count)
    return count


def list_lengths(tree: Any, name: str) -> Array:
    """The length of a list of objects in each entry, which ROOT stores in the list's own branch.
    Zero if the file was written without the list."""
    import uproot

    branch = branches_of(tree).get(name)
    if branch is None:
        return np.zeros(tree.num_entries, np.int64)
    return branch.array(uproot.AsDtype(">i4"), library="np").astype(np.int64)


def branches_of(tree: Any) -> dict[str, Any]:
    """By name, at any depth, since copying a tree can flatten it. The shallowest wins."""
    found: dict[str, Any] = {}
    level = list(tree.branches)
    while level:
        found = {branch.name: branch for branch in level} | found
        level = [child for branch in level for child in branch.branches]
    return found


class Branch:
    """Reads ranges of entries. ROOT unpacks whole baskets, so the last ones read are kept."""

    def __init__(self, branch: Any, interpretation: Any = None) -> None:
        self._branch, self._interpretation = branch, interpretation
        self._edges = np.array(branch.entry_offsets)
        self._first, self._end = 0, -1
        self._entries: Any = None

    def entries(self, start: int, stop: int) -> Any:
        """An awkward array."""
        if not self._first <= start <= stop <= self._end:
            self._first = int(self._edges[np.searchsorted(self._edges, start, "right") - 1])
            self._end = int(self._edges[np.searchsorted(self._edges, stop)])
            self._entries = self._branch.array(self._interpretation, self._first, self._end)
        return self._entries[start - self._first : stop - self._first]

    def values(self, start: int, stop: int) -> Array:
        """All the numbers of the entries, one after the other."""
        import awkward

        entries = self.entries(start, stop)
        while entries.ndim > 1:
            entries = awkward.flatten(entries)
        return np.asarray(awkward.to_numpy(entries))

    def elements(self, start: int, stop: int, place: int, depth: int = 1) -> Array:
        """The number at this place in each list; NaN where the list is too short."""
        lengths = self.lengths(start, stop, depth)
        values = np.append(self.values(start, stop), np.nan)
        return values[np.where(lengths > place, np.cumsum(lengths) - lengths + place, -1)]

    def records(self, start: int, stop: int, dtype: np.dtype) -> Array:
        """Of a branch that is read `as_bytes`."""
        return np.frombuffer(self.values(start, stop).astype(np.uint8).tobytes(), dtype)

    def lengths(self, start: int, stop: int, depth: int = 1) -> Array:
        """The length of each entry's list or, at depth 2, of each list within those."""
        import awkward

        entries = self.entries(start, stop)
        lists = entries if depth == 1 else awkward.flatten(entries)
        return np.asarray(awkward.to_numpy(awkward.num(lists)), np.int64)


def as_bytes(branch: Any, is_list: bool = False) -> Branch:
    """For KM3NeT's online classes, which uproot fails to read, or reads with bytes swapped."""
    from uproot import AsDtype, AsJagged

    return Branch(branch, AsJagged(AsDtype("u1"), _LIST_HEADER_BYTES if is_list else 0))


class Branches:
    """Those of the named members of an object that the file has, under our column names."""

    def __init__(self, tree: Any, prefix: str, members: dict[str, str]) -> None:
        present = branches_of(tree)
        self.branches = {
            column: Branch(present[prefix + member])
            for column, member in members.items()
            if prefix + member in present
        }

    def read(self, start: int, stop: int) -> Columns:
        return {name: branch.values(start, stop) for name, branch in self.branches.items()}
