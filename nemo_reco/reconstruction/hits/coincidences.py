"""Hits that come together on a module, and the `Kind` that this and its charge give a hit."""

from nemo_reco._support.jit import compiled, inline
from nemo_reco.reconstruction.hits.prepared import Hits
from nemo_reco.response.classes import CHARGE_EDGES_PE, Kind

_COINCIDENCE_NS = 20.0
_MANY_PARTNERS_PE = 2.5


@inline
def are_coincident(hits: Hits, earlier: int, later: int) -> bool:
    if earlier < 0 or later >= len(hits.time) or hits.module[earlier] != hits.module[later]:
        return False
    return bool(hits.time[later] - hits.time[earlier] <= _COINCIDENCE_NS)


@compiled
def classify(hits: Hits) -> None:
    for hit in range(len(hits.time)):
        charge, kind = hits.charge[hit], Kind.ALONE.value
        if charge >= CHARGE_EDGES_PE[0]:
            above = int(charge >= CHARGE_EDGES_PE[1]) + int(charge >= CHARGE_EDGES_PE[2])
            kind = Kind.DOUBLE.value + above
        elif are_coincident(hits, hit - 1, hit):
            kind = Kind.FOLLOWING.value
        elif are_coincident(hits, hit, hit + 1):
            partners_pe, other = 0.0, hit + 1
            while are_coincident(hits, hit, other):
                partners_pe, other = partners_pe + hits.charge[other], other + 1
            kind = Kind.LEADING.value + int(partners_pe >= _MANY_PARTNERS_PE)
        hits.kind[hit] = kind
