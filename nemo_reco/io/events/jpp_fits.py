"""Pick Jpp's best muon track, and its best shower, from the fits that a KM3NeT file stores."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.io.events.reader import TRACK_FIELDS, best_of_each_event
from nemo_reco.tables.columns import RADIUS_68_SIGMA

JPP_TYPE = 4000
_AASHOWER_TYPE = 101
_JPP_MUON_STAGES, _JPP_SHOWER_STAGES = range(100), range(100, 200)
# Jpp's beta0 adds the two angles' errors in quadrature.
_RADIUS_68_PER_BETA0 = RADIUS_68_SIGMA / np.sqrt(2)


def best_by_stages(
    counts: Array, fits: Columns, rec_type: Array, track_of_stage: Array, stages: Array
) -> tuple[dict[str, Columns], dict[str, Columns]]:
    """The tracks, and the showers: those of aashower, or of Jpp's own chain for low energies."""
    n_stages = np.bincount(track_of_stage, minlength=len(rec_type))
    is_muon, is_shower = (
        (rec_type == JPP_TYPE)
        & (n_stages > 0)
        & (np.bincount(track_of_stage, np.isin(stages, chain), len(rec_type)) == n_stages)
        for chain in (_JPP_MUON_STAGES, _JPP_SHOWER_STAGES)
    )
    is_shower |= rec_type == _AASHOWER_TYPE
    return best_fits(counts, fits, is_muon, n_stages), best_showers(
        counts, fits, is_shower, n_stages
    )


def best_showers(
    counts: Array, fits: Columns, is_shower: Array, *ranks: Array
) -> dict[str, Columns]:
    fields = {name: fits[name] for name in (*TRACK_FIELDS, "quality")}
    return {"jpp": best_of_each_event(counts, fields, is_shower, [*ranks, fits["quality"]])}


def best_fits(counts: Array, fits: Columns, is_muon: Array, *ranks: Array) -> dict[str, Columns]:
    """Each event's muon fit with the highest ranks, and then the highest ``quality``.

    `fits` has `TRACK_FIELDS`, ``quality``, ``beta0`` and ``n_hits_used``.
    """
    best = best_of_each_event(counts, fits, is_muon, [*ranks, fits["quality"]])
    best["angular_error"] = _RADIUS_68_PER_BETA0 * best.pop("beta0")
    best["n_hits_used"] = np.nan_to_num(best["n_hits_used"]).clip(0, 2**30).astype(np.int32)
    return {"jpp": best}
