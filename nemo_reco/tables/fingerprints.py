"""A number for each event, by which it is known again in another file."""

import math

import numpy as np

from nemo_reco._support.arrays import Array, row_hashes
from nemo_reco.kernels.jit import lean_kernel
from nemo_reco.kernels.vectors import minus, moved, row, scaled
from nemo_reco.tables.events import Events, hit_arrays

_STEP = 0.01  # in ns and m: few events agree by chance, and most survive a table's rounding
_FEWEST_HITS, _TELLING_HITS = 3, 8  # for any fingerprint; and for one of the shape alone
_N_SPREADS = 6


def fingerprints(events: Events) -> Array:
    """From the spread of the hits in time and space; 0 for too few. It does not depend on the hits'
    order, the ids, or the origins of the clock and the frame."""
    pmt, time, _, offsets = hit_arrays(events)
    position, counts = np.require(events.detector.position, "f8", ["C", "W"]), events.n_hits
    measures = np.zeros((len(events), _N_SPREADS + 1))
    _measure(pmt.view(np.uint32), time, offsets, position, measures)
    *spreads, centre = measures.T
    place = np.where(counts < _TELLING_HITS, events.event_id + centre, 0)
    with np.errstate(all="ignore"):
        found = row_hashes([counts, *np.round(np.array([*spreads, place]) / _STEP)])
    return np.where(counts < _FEWEST_HITS, 0, found)


@lean_kernel
def _measure(pmt: Array, time: Array, offsets: Array, position: Array, measures: Array) -> None:
    """Each event's spreads, and the sum of its centre's coordinates."""
    for event in range(len(measures)):
        pmts, times = (
            pmt[offsets[event] : offsets[event + 1]],
            time[offsets[event] : offsets[event + 1]],
        )
        share, middle_ns, centre = 1.0 / max(len(pmts), 1), 0.0, (0.0, 0.0, 0.0)
        for hit in range(len(pmts)):
            middle_ns, centre = middle_ns + times[hit], moved(centre, 1.0, row(position, pmts[hit]))
        middle_ns, centre = share * middle_ns, scaled(centre, share)
        apart_ns = squares = roots = 0.0
        apart = (0.0, 0.0, 0.0)
        for hit in range(len(pmts)):
            (x, y, z), off_ns = minus(row(position, pmts[hit]), centre), abs(times[hit] - middle_ns)
            apart, apart_ns = moved(apart, 1.0, (abs(x), abs(y), abs(z))), apart_ns + off_ns
            squares, roots = squares + off_ns * off_ns, roots + math.sqrt(off_ns)
        values = (
            share * apart_ns,
            *scaled(apart, share),
            math.sqrt(share * squares),
            (share * roots) ** 2,
            middle_ns + centre[0] + centre[1] + centre[2],
        )
        for index in range(len(values)):
            measures[event, index] = values[index]
