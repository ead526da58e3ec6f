"""A first run compiles in several processes, because Numba uses only one thread of each.

Each takes one stage through a made-up event, and leaves its kernels in the cache.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.resources import cache_dir, program_digest, store_in_cache
from nemo_reco.cherenkov import NS_PER_M, SEA_WATER
from nemo_reco.detector.designs import tower_detector
from nemo_reco.io.events.from_arrays import events_from_arrays
from nemo_reco.io.model_file import default_model
from nemo_reco.pipeline.workers import in_other_process, usable_cores
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.reconstruction.track.fitting import fit_candidates
from nemo_reco.reconstruction.track.search.shortlist import shortlist
from nemo_reco.reconstruction.track.search.strategy import candidates_of, search
from nemo_reco.reconstruction.track.string_check import string_scores
from nemo_reco.reconstruction.vertex.search import VertexSearch
from nemo_reco.response.model import shower_tables

_SETTINGS = ReconstructionSettings()


def compile_on_all_cores(methods: Sequence[str], jobs: int | None) -> None:
    """Once for each cache. Whatever this leaves out is compiled when it is first needed."""
    marker = cache_dir() / "kernels" / f"begun-{program_digest()}"
    if min(jobs or usable_cores(), usable_cores()) < 2 or marker.exists():
        return
    store_in_cache(marker, b"")
    if marker.exists():  # or else the cache cannot pass anything on
        _, batch = _flash()
        with (
            suppress(ChildProcessError),
            in_other_process(_search_vertices),
            in_other_process(_fit_tracks, methods),
        ):
            search(batch, _SETTINGS.search)


def _search_vertices() -> None:
    chain, batch = _flash()
    vertices = VertexSearch(batch, shower_tables(chain.model), _vague_track(batch), _SETTINGS)
    vertices.in_doubtful_events(chain.frame.instrumented)


def _fit_tracks(methods: Sequence[str]) -> None:
    chain, batch = _flash()
    starts = candidates_of(_vague_track(batch))
    string_scores(batch, starts, _SETTINGS)
    for method in methods:
        fit_candidates(batch, starts, method, chain.model, _SETTINGS)


def _flash() -> tuple[Reconstructor, BatchContext]:
    detector = tower_detector()
    distance_m = np.linalg.norm(detector.position - detector.position[0] - 10.0, axis=1)
    rows = np.argsort(distance_m)[:100]
    time = distance_m[rows] * SEA_WATER.group_index * NS_PER_M
    ids, charge = detector.pmt_id[rows], 300 / distance_m[rows]
    event = events_from_arrays(0 * rows, time, pmt_id=ids, charge=charge, detector=detector)
    chain = Reconstructor(detector, default_model("pmt10"), _SETTINGS)
    return chain, chain.prepare(event)


def _vague_track(batch: BatchContext) -> Array:
    """Upwards, past the event's first hit."""
    track, hits = shortlist(1), batch.prepared.hits
    track["pos_x"], track["pos_y"], track["pos_z"] = hits.x[0] + 10.0, hits.y[0], hits.z[0]
    track["time"], track["dir_z"] = hits.time[0], 1.0
    track["brightness"] = track["angular_error"] = 1.0
    return track
