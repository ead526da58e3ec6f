"""Hits that come together on a module, and the `Kind` that this and its charge give a hit."""

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.response.classes import CHARGE_EDGES_PE, Kind

_COINCIDENCE_NS = 20.0
_MANY_PARTNERS_PE = 2.5  # the charge that must follow a hit to make it `Kind.LEADING_MANY`


@inline
def are_coincident(hits: Array, earlier: int, later: int) -> bool:
    if earlier < 0 or later >= hits.shape[1]:
        return False
    is_soon = hits[Hit.TIME, later] - hits[Hit.TIME, earlier] <= _COINCIDENCE_NS
    return bool(is_soon & (hits[Hit.MODULE, earlier] == hits[Hit.MODULE, later]))


@compiled
def classify(hits: Array) -> None:
    is_following = False
    for hit in range(hits.shape[1]):
        is_followed, charge = are_coincident(hits, hit, hit + 1), hits[Hit.CHARGE, hit]
        kind = Kind.ALONE.value
        if charge >= CHARGE_EDGES_PE[0]:
            kind = Kind.SEVERAL.value if charge >= CHARGE_EDGES_PE[1] else Kind.DOUBLE.value
            kind = Kind.MANY.value if charge >= CHARGE_EDGES_PE[2] else kind
        elif is_following:
            kind = Kind.FOLLOWING.value
        elif is_followed:
            partners_pe, partner = 0.0, hit + 1
            while are_coincident(hits, hit, partner):
                partners_pe, partner = partners_pe + hits[Hit.CHARGE, partner], partner + 1
            is_many = partners_pe >= _MANY_PARTNERS_PE
            kind = Kind.LEADING_MANY.value if is_many else Kind.LEADING.value
        hits[Hit.KIND, hit], is_following = kind, is_followed
