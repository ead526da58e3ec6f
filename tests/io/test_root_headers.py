"""Merged productions of any version of ROOT, and files that hold no triggered events."""

import re

import numpy as np
import pytest
import uproot
from helpers import invoke
from known_files import locate

from nemo_reco.io.events.formats.root_reader import Truth, _merged_headers
from nemo_reco.io.events.generator_weights import Weights


def origin_of_merged(edit, without=None):
    """Of a real file with 17 productions, whose ``MultiHead`` is edited as it is read."""
    with uproot.open(locate("offline/multiHead.root")) as file:
        stored = file.key("MultiHead").get_uncompressed_chunk_cursor()[0].raw_data.tobytes()
        chunk = uproot.source.chunk.Chunk.wrap(None, np.frombuffer(edit(stored), np.uint8))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                uproot.reading.ReadOnlyKey, "get_uncompressed_chunk_cursor", lambda _: [chunk]
            )
            merged = _merged_headers(file)
        truth = Truth(file["E"]).read(np.arange(10), None)[0]
    truth.pop(without, None)
    return Weights({}, 10, lambda start, stop: truth, merged).origin


@pytest.mark.parametrize("version", [b"\x09", b"\x0a", b"\x0b"])
def test_a_multihead_is_read_at_any_version(version):
    origin = origin_of_merged(lambda stored: re.sub(rb"(?s)(?<=@\x00..\x00)\t", version, stored))
    assert len(origin.merged) == 17
    assert origin.generation.energy_gev == (1, 100) and origin.generation.pdg_types == (-12,)


def test_ranges_and_trials_are_never_guessed():
    assert origin_of_merged(lambda stored: bytes(len(stored))).generation is None
    assert (
        origin_of_merged(lambda stored: stored.replace(b"cut_nu", b"cut_xx", 1)).generation is None
    )
    assert origin_of_merged(bytes, without="normalisation").generation is None


def test_a_file_of_time_slices_says_so(tmp_path):
    for name, has_empty_events in [("slices.root", False), ("untriggered.root", True)]:
        with uproot.recreate(tmp_path / name) as file:
            file.mktree("KM3NET_TIMESLICE_L1", {"frame": "i4"}).extend({"frame": np.arange(3)})
            if has_empty_events:
                hit = {"dom_id": "i4", "channel_id": "i4", "t": "f8"}
                file.mktree("E", {"hits": "i4"} | {f"hits.{k}": kind for k, kind in hit.items()})
        assert "time slices" in invoke("info", tmp_path / name).output
