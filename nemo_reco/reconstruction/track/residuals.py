"""Each event's histogram of time residuals, by which a user judges the timing of a detector."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import lean_kernel
from nemo_reco.cherenkov import arrival_time
from nemo_reco.reconstruction.hits.prepared import PreparedHits
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.reconstruction.track.straight_track import along_and_across, track_at
from nemo_reco.results import RESIDUAL_EDGES_NS, RESIDUAL_REACH_M
from nemo_reco.tracks import Tracks

_EARLIEST_NS = int(RESIDUAL_EDGES_NS[0])
_BIN_OF_NS = np.repeat(np.arange(len(RESIDUAL_EDGES_NS) - 1), np.diff(RESIDUAL_EDGES_NS))


def residual_counts(batch: BatchContext, event: Array, tracks: Tracks) -> Array:
    """For all events of the batch; zero for those without a track."""
    counts = np.zeros((len(batch.prepared.n_hits), len(RESIDUAL_EDGES_NS) - 1), np.int64)
    tracks = Tracks(*map(np.ascontiguousarray, tracks))
    _count(batch.prepared, batch.telescope.kappa, np.ascontiguousarray(event), tracks, counts)
    return counts.clip(max=np.iinfo(np.uint16).max).astype(np.uint16)


@lean_kernel
def _count(
    prepared: PreparedHits, kappa: float, events: Array, tracks: Tracks, counts: Array
) -> None:
    hits = prepared.hits
    for index, event in enumerate(events):
        track = track_at(tracks, index)
        for row in range(prepared.offsets[event], prepared.offsets[event + 1]):
            along, across = along_and_across(track, (hits.x[row], hits.y[row], hits.z[row]))
            late_ns = (
                hits.time[row] - track.time - arrival_time(along, across, kappa) - _EARLIEST_NS
            )
            is_first = 0.0 <= late_ns < min(hits.gap_ns[row], len(_BIN_OF_NS))
            if is_first and across < RESIDUAL_REACH_M:
                counts[event, _BIN_OF_NS[int(late_ns)]] += 1
