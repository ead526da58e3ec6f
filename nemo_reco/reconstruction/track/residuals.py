"""Each event's histogram of time residuals, by which a user judges the timing of a detector."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import lean_kernel
from nemo_reco._support.numerics import list_marked
from nemo_reco.reconstruction.hits.prepared import event_hits
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.reconstruction.track.road import view_track
from nemo_reco.reconstruction.track.straight_track import track_at
from nemo_reco.results import RESIDUAL_EDGES_NS, RESIDUAL_REACH_M
from nemo_reco.tracks import Tracks

_EARLIEST_NS = int(RESIDUAL_EDGES_NS[0])
_BIN_OF_NS = np.repeat(np.arange(len(RESIDUAL_EDGES_NS) - 1), np.diff(RESIDUAL_EDGES_NS))


def residual_counts(batch: BatchContext, event: Array, tracks: Tracks) -> Array:
    """For all events of the batch; zero for those without a track."""
    counts = np.zeros((len(batch.prepared.n_hits), len(RESIDUAL_EDGES_NS) - 1), np.int64)
    tracks = Tracks(*map(np.ascontiguousarray, tracks))
    _count(batch, np.ascontiguousarray(event), tracks, counts)
    return counts.clip(max=np.iinfo(np.uint16).max).astype(np.uint16)


@lean_kernel
def _count(batch: BatchContext, events: Array, tracks: Tracks, counts: Array) -> None:
    views, near = batch.road.views, batch.road.near
    for index in range(len(events)):
        hits, track = event_hits(batch.prepared, events[index]), track_at(tracks, index)
        view_track(hits.x, hits.y, hits.z, batch.telescope, track, RESIDUAL_REACH_M, views)
        for row in near[: list_marked(views.is_near[: len(hits.time)], near)]:
            late_ns = hits.time[row] + views.residual_ns[row] - _EARLIEST_NS
            if 0.0 <= late_ns < min(hits.gap_ns[row], len(_BIN_OF_NS)):
                counts[events[index], _BIN_OF_NS[int(late_ns)]] += 1
