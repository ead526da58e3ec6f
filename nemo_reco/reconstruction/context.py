"""All that is needed to hold a hypothesis against a batch of events, or against one."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import spliced
from nemo_reco.kernels.references import by_reference
from nemo_reco.reconstruction.hits.detector_tables import DetectorTables
from nemo_reco.reconstruction.hits.prepared import PreparedHits
from nemo_reco.response.model import ResponseModel


class Batch(NamedTuple):
    prepared: PreparedHits
    detector: DetectorTables
    response: Record

    @property
    def most_hits(self) -> int:
        return int(np.max(self.prepared.n_hits, initial=0))

    def under(self, model: ResponseModel) -> "Batch":
        return self._replace(response=model.kernel_tables)


class Event(NamedTuple):
    hits: Array
    noise_per_ns: float
    noise_by_kind: Array
    working_pmts: Array
    working_modules: Array
    detector: DetectorTables
    response: Record


@spliced
def event_of(batch: Batch, index: int) -> Event:
    prepared = batch.prepared
    event = Event(
        prepared.hits[:, prepared.offsets[index] : prepared.offsets[index + 1]],
        prepared.noise_per_ns[index],
        prepared.noise_by_kind[index],
        prepared.working_pmts[prepared.working_row[index]],
        prepared.working_modules[prepared.working_row[index]],
        batch.detector,
        batch.response,
    )
    return by_reference(event)
