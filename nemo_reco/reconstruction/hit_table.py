"""How each of the input's hits lies to a hypothesis."""

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import lean_kernel
from nemo_reco.kernels.references import by_reference
from nemo_reco.reconstruction.context import Batch, event_of
from nemo_reco.reconstruction.evidence.survey import Listed, SeenByHit, Survey, list_hits
from nemo_reco.reconstruction.evidence.terms import classify_hits, hit_terms
from nemo_reco.reconstruction.hits.detector_tables import DetectorIndex
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.reconstruction.sources import FAINTEST_PE, kinds_of, source_of, view
from nemo_reco.tables.events import Events

HIT_COLUMNS = np.dtype(
    [("event_id", "i8"), ("residual", "f8"), ("distance", "f8"), ("probability", "f8")]
)
_LONGEST_NS = 1e8
"""Of an event, by which PMT and time make one key."""


def hit_table(events: Events, batch: Batch, index: DetectorIndex, assessed: Array) -> Array:
    """`assessed` has an assessed hypothesis for each event."""
    table = np.full(len(events.time), np.array((0, *3 * [np.nan]), HIT_COLUMNS))
    survey = Survey.sized_for(batch)
    table["event_id"] = events.event_id.repeat(events.n_hits)
    place = events.hit_position - index.origin
    batch.prepared.hits[Hit.GAP_NS] = np.inf  # so that not only each PMT's first hit is judged
    for hypothesis in assessed[np.isfinite(assessed["log_ratio"])]:
        rows = slice(*events.offsets[hypothesis.event : hypothesis.event + 2])
        kind = kinds_of(hypothesis).start
        time = events.time[rows] - batch.prepared.time_offset[hypothesis.event]
        seen = view(
            kind, source_of(hypothesis, kind).track, tuple(place[rows].T), batch.detector.optics
        )
        table["residual"][rows], table["distance"][rows] = time - seen.arrival_ns, seen.distance_m
        table["probability"][rows] = _probabilities(
            batch, hypothesis, survey, index.slot_of_pmt[events.pmt[rows]], time
        )
    return table


def _probabilities(
    batch: Batch, hypothesis: Record, survey: Survey, slot: Array, time: Array
) -> Array:
    """Each hit takes that of the prepared one which it is, or was merged into."""
    _share_hits(batch, hypothesis, survey)
    hits, count = event_of(batch, hypothesis.event).hits, survey.sizes.hits
    of_prepared = np.zeros(hits.shape[1] + 1)
    of_prepared[survey.hits[Listed.ROW, :count].astype(int)] = survey.seen[
        list(kinds_of(hypothesis)), SeenByHit.PROBABILITY, :count
    ].sum(axis=0)
    keys = _key(hits[Hit.SLOT], hits[Hit.TIME])
    order = np.append(np.argsort(keys), -1)
    lead = order[np.searchsorted(keys[order[:-1]], _key(slot, time), "right") - 1]
    return np.asarray(of_prepared[lead].clip(0, 1) * (np.append(hits[Hit.SLOT], -1)[lead] == slot))


def _key(slot: Array, time: Array) -> Array:
    return np.asarray(
        4 * _LONGEST_NS * slot.astype(float)
        + time.clip(-_LONGEST_NS, _LONGEST_NS).astype(np.float32)
    )


@lean_kernel
def _share_hits(batch: Batch, hypothesis: Record, survey: Survey) -> None:
    event, survey = event_of(by_reference(batch), hypothesis.event), by_reference(survey)
    list_hits(event, hypothesis, FAINTEST_PE, survey)
    classify_hits(event, hypothesis, survey)
    hit_terms(hypothesis, (hypothesis.first_m, hypothesis.last_m), survey)
