"""Hypotheses that do not come from the search: a user's, or the truth in a calibration."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.reconstruction.columns.frame import Frame
from nemo_reco.reconstruction.columns.multiplicity import may_be_bundle
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.evidence.assessment import assess_all
from nemo_reco.reconstruction.hypothesis import hypotheses, rows_where
from nemo_reco.tables.tracks import Tracks
from nemo_reco.telescope.shower_size import mean_depth_m

UNKNOWN_BRIGHTNESS = 3000.0  # a first guess that reaches the PMTs even from far outside them
UNKNOWN_GEV = 1e4  # the same for a shower
_DEPTH_ROUNDS = 3  # of placing a shower's light and measuring its energy


class Given(NamedTuple):
    """In the input's frame and on its clock. Strengths are first guesses, and 0 for no source."""

    tracks: Tracks
    brightness: Array
    shower_gev: Array
    vertex_m: Array

    def take(self, rows: Array | slice) -> "Given":
        return Given(self.tracks.take(rows), *(column[rows] for column in self[1:]))


def given_hypotheses(batch: Batch, frame: Frame, event: Array, given: Given) -> Array:
    """With their Λ. A line alone from above is one muon or a bundle, whichever is likelier."""
    table = hypotheses(
        event, frame.inward(batch, event, given.tracks), given.brightness, given.shower_gev
    )
    _settle(batch, table, given.vertex_m)
    rows = np.flatnonzero(may_be_bundle(table))
    bundles = table.take(rows)
    bundles["is_bundle"] = True
    assess_all(batch, bundles)
    is_better = bundles["log_ratio"] > table["log_ratio"][rows]
    table.put(rows[is_better], rows_where(bundles, is_better))
    return table


def _settle(batch: Batch, table: Array, vertex_m: Array) -> None:
    """A shower's light lies deeper for more energy, which is known only after an assessment."""
    for turn in range(_DEPTH_ROUNDS):
        rows = np.flatnonzero((table["shower_gev"] > 0) | (turn == 0))
        unsettled = table.take(rows)
        depths_m = map(mean_depth_m, unsettled["shower_gev"], unsettled["brightness"] > 0)
        unsettled["flash_m"] = vertex_m[rows] + np.fromiter(depths_m, float, len(rows))
        assess_all(batch, unsettled)
        table.put(rows, unsettled)
