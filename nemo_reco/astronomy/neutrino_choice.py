"""Which events a search for sources takes, and where each one's neutrino may have come from."""

from dataclasses import dataclass

import numpy as np

from nemo_reco._support.arrays import Array, take
from nemo_reco.astronomy.sky_events import Chosen, alone, main_method, main_tracks, peaks_of
from nemo_reco.tables.columns import MIN_NEUTRINO_SCORE, USUAL_RADIUS_RATIO
from nemo_reco.tables.events import concatenate_columns
from nemo_reco.tables.results import Results
from nemo_reco.telescope.site import Site

_ALONE = 0.95
"""The weight above which rivals have no part in a track's two radii."""
_DEFLECTION_AT_TEV, _LEAST_GEV = np.radians(0.6), 300.0
"""It holds 68% of the angles from muon to neutrino among our simulated candidates, and falls with
the root of the muon's energy."""


@dataclass(frozen=True)
class NeutrinoChoice:
    uses_table: bool
    """That of the neutrinos, which the results of earlier releases lack."""
    takes_all: bool

    @property
    def text(self) -> str:
        if self.takes_all:
            return "all that were fitted"
        return "the neutrinos from below" if self.uses_table else "the neutrino candidates"

    def __call__(self, results: Results, is_kept: Array, site: Site) -> Chosen:
        """A track with serious rivals has a peak for each. A muon's error is widened by its angle
        to the neutrino: by what the table of neutrinos adds, or else by a typical one."""
        tracks, rivals = main_tracks(results), results.hypotheses.get(main_method(results))
        fits = results.neutrinos if self.uses_table else tracks
        is_kept = is_kept & (fits["angular_error"] > 0) & (self.takes_all | self._passes(results))
        if self.uses_table:
            added2 = np.fmax(fits["angular_error"] ** 2 - tracks["angular_error"] ** 2, 0)
        else:
            added2 = _DEFLECTION_AT_TEV**2 * 1e3 / np.fmax(tracks["energy"], _LEAST_GEV)
        events, peaks = alone(fits, is_kept, site, 0.0 if self.uses_table else added2[is_kept])
        if rivals is None:
            return events, peaks
        owner = np.repeat(np.arange(len(tracks)), tracks["n_hypotheses"])
        is_split = (
            is_kept & (tracks["n_hypotheses"] > 1) & (not self.uses_table or fits["is_track"])
        )
        is_split[owner[rivals["weight"] > _ALONE]] = False
        rivals, owner = rivals[is_split[owner]], owner[is_split[owner]]
        radius = np.sqrt(rivals["angular_error"] ** 2 + added2[owner])
        split = peaks_of(rivals, site, radius, USUAL_RADIUS_RATIO * radius, rivals["weight"])
        is_whole = ~is_split[is_kept]
        order = np.argsort(np.append(events["row"][is_whole], owner), kind="stable")
        events["n_peaks"] = np.where(is_whole, 1, tracks["n_hypotheses"][is_kept])
        return events, take(concatenate_columns([take(peaks, is_whole), split]), order)

    def _passes(self, results: Results) -> Array:
        """The first releases flagged no candidates."""
        tracks = main_tracks(results)
        is_unflagged = np.isnan(tracks["track_score"]) & tracks["selected"] & (tracks["dir_z"] > 0)
        passes = tracks["neutrino_candidate"] | is_unflagged
        if self.uses_table:
            passes |= results.neutrinos["neutrino_score"] > MIN_NEUTRINO_SCORE
            passes &= results.neutrinos["dir_z"] > 0
        return np.asarray(passes)
