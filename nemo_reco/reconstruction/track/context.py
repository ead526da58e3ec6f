"""All that is needed to hold a track against a batch of events, or against one."""

from typing import NamedTuple

from nemo_reco._support.arrays import Array, Record
from nemo_reco._support.jit import inline
from nemo_reco._support.numerics import unsigned
from nemo_reco.reconstruction.hits.prepared import Hits, PreparedHits, event_hits
from nemo_reco.reconstruction.hits.telescope import Telescope
from nemo_reco.reconstruction.track.road import RoadBuffers
from nemo_reco.response.classes import N_PLACES
from nemo_reco.response.hit_probability import capped_odds
from nemo_reco.response.model import ResponseModel, kernel_tables
from nemo_reco.response.tables import ResponseTables, looked_up


class BatchContext(NamedTuple):
    prepared: PreparedHits
    telescope: Telescope
    response: ResponseTables
    road: RoadBuffers

    @classmethod
    def of(
        cls, prepared: PreparedHits, telescope: Telescope, model: ResponseModel
    ) -> "BatchContext":
        road = RoadBuffers.sized_for(prepared, telescope)
        return cls(prepared, telescope, kernel_tables(model), road)

    def under(self, model: ResponseModel) -> "BatchContext":
        return self._replace(response=kernel_tables(model))

    def by_class(self) -> "BatchContext":
        """Without the model's network."""
        return self._replace(response=self.response._replace(network=self.response.network[:0]))


class EventContext(NamedTuple):
    hits: Hits
    noise_per_ns: float
    noise_by_kind: Array
    is_blind: Array
    telescope: Telescope
    response: ResponseTables
    road: RoadBuffers


@inline
def event_context(batch: BatchContext, event: int) -> EventContext:
    prepared = batch.prepared
    return EventContext(
        event_hits(prepared, event),
        prepared.noise_per_ns[event],
        prepared.noise_by_kind[event],
        prepared.is_blind[prepared.blind_row[event]],
        batch.telescope,
        batch.response,
        batch.road,
    )


@inline
def class_and_signal_over_noise(
    event: EventContext, hit: Record, first_class: int, brightness: float
) -> tuple[int, float]:
    """For a hit of the road: its class, and the factor (ns) by which the density of its residual
    becomes its odds of being the muon's and not noise."""
    response = event.response
    kind = event.hits.kind[hit.row]
    hit_class = unsigned(first_class + int(kind) * N_PLACES + int(response.place[hit.cell]))
    odds = capped_odds(brightness * response.light[hit.cell])
    return hit_class, odds * response.charge_ratio[hit_class] / event.noise_by_kind[kind]


@inline
def odds_against_noise(
    event: EventContext, hit: Record, first_class: int, brightness: float
) -> float:
    """That a hit of the road is the muon's, given its charge and its residual."""
    hit_class, signal_over_noise = class_and_signal_over_noise(event, hit, first_class, brightness)
    return signal_over_noise * looked_up(event.response.shape, hit_class, hit.residual_ns)[0]
