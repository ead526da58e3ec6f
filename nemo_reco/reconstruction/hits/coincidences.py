"""Hits that come together on a module, and the `Kind` that this and its charge give a hit."""

from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import f32
from nemo_reco.reconstruction.hits.prepared import Hits
from nemo_reco.response.classes import CHARGE_EDGES_PE, Kind

_COINCIDENCE_NS = 20.0
_MANY_PARTNERS_PE = 2.5


@inline
def are_coincident(hits: Hits, earlier: int, later: int) -> bool:
    if earlier < 0 or later >= len(hits.time) or hits.module[earlier] != hits.module[later]:
        return False
    return bool(hits.time[later] - hits.time[earlier] <= _COINCIDENCE_NS)


@inline
def _is_followed(hits: Hits, hit: int) -> bool:
    """`are_coincident` for a hit and the next, without branches."""
    is_soon = hits.time[hit + 1] - hits.time[hit] <= f32(_COINCIDENCE_NS)
    return bool(is_soon & (hits.module[hit] == hits.module[hit + 1]))


@compiled
def classify(hits: Hits) -> None:
    """The first two passes vectorise; the last has little to do."""
    kind, charge = hits.kind, hits.charge
    for hit in range(len(kind)):
        above = 0
        for edge in range(len(CHARGE_EDGES_PE)):
            above += charge[hit] >= f32(CHARGE_EDGES_PE[edge])
        kind[hit] = Kind.DOUBLE.value + above - 1 if above else Kind.ALONE.value
    for hit in range(len(kind) - 1):
        is_following = _is_followed(hits, hit) & (kind[hit + 1] == Kind.ALONE.value)
        kind[hit + 1] = Kind.FOLLOWING.value if is_following else kind[hit + 1]
    for hit in range(len(kind) - 1):
        if _is_followed(hits, hit) & (kind[hit] == Kind.ALONE.value):
            partners_pe, other = 0.0, hit + 1
            while are_coincident(hits, hit, other):
                partners_pe, other = partners_pe + charge[other], other + 1
            kind[hit] = Kind.LEADING.value + int(partners_pe >= _MANY_PARTNERS_PE)
