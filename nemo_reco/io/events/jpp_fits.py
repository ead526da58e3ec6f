"""Pick Jpp's best muon track from the fits that a KM3NeT file stores."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.io.events.track_lists import best_of_each_event

JPP_TYPE = 4000
_JPP_MUON_STAGES = range(100)
# Jpp's beta0 adds the two angles' errors in quadrature; 68% of a round Gaussian is within 1.51 σ.
_RADIUS_68_PER_BETA0 = 1.5096 / np.sqrt(2)


def is_jpp_muon(rec_type: Array, track_of_stage: Array, stages: Array) -> tuple[Array, Array]:
    """Which fits come from Jpp's muon chain, and how many stages each has passed."""
    n_stages = np.bincount(track_of_stage, minlength=len(rec_type))
    is_foreign = (stages < _JPP_MUON_STAGES.start) | (stages >= _JPP_MUON_STAGES.stop)
    is_muon = (rec_type == JPP_TYPE) & (n_stages > 0)
    is_muon[track_of_stage[is_foreign]] = False
    return is_muon, n_stages


def best_fits(counts: Array, fits: Columns, is_muon: Array, n_stages: Array) -> Columns:
    """Each event's muon fit with the most stages, and then the highest ``quality``.

    `fits` has `TRACK_FIELDS`, ``quality``, and ``beta0`` and ``n_hits_used`` if they are known.
    """
    best = best_of_each_event(counts, fits, is_muon, [n_stages, fits["quality"]])
    if "beta0" in best:
        best["angular_error"] = _RADIUS_68_PER_BETA0 * best.pop("beta0")
    if "n_hits_used" in best:
        best["n_hits_used"] = np.nan_to_num(best["n_hits_used"]).clip(0, 2**30).astype(np.int32)
    return best
