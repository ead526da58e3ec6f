"""The table of neutrinos in the form of tracks and their hypotheses, from which alerts are made."""

from dataclasses import replace

import numpy as np

from nemo_reco._support.arrays import Array, as_columns
from nemo_reco.alerts.selection import is_too_energetic
from nemo_reco.analysis.sample import Sample
from nemo_reco.tables.columns import HYPOTHESIS_COLUMNS, Status, passes, track_table
from nemo_reco.tables.results import Results


def results_as_neutrinos(results: Results, method: str) -> tuple[Array, Array]:
    """The tracks and their hypotheses. Each fitted event has a round one, as wide as its error."""
    tracks = _as_tracks(results.tracks[method], results.table_of("neutrinos", "gsf"))
    fitted = tracks[tracks["status"] == Status.FITTED]
    ones = np.ones(len(fitted))
    round_one = dict.fromkeys(("weight", "cov_11", "cov_22"), ones) | {"cov_12": 0 * ones}
    hypotheses = track_table(fitted["event_id"], as_columns(fitted) | round_one, HYPOTHESIS_COLUMNS)
    return tracks, hypotheses


def sample_as_neutrinos(sample: Sample) -> Sample:
    fit = replace(
        sample.fits[sample.main_label], tracks=_as_tracks(sample.tracks, sample.neutrinos)
    )
    muons = None if sample.background is None else sample_as_neutrinos(sample.background)
    return replace(sample, fits={sample.main_label: fit}, background=muons)


def _as_tracks(tracks: Array, neutrinos: Array) -> Array:
    """The candidates are those that pass the score, or whose muon no air shower can have made."""
    columns = as_columns(tracks) | as_columns(neutrinos)
    columns |= {
        "neutrino_candidate": passes(neutrinos, "neutrinos", "gsf") | is_too_energetic(tracks),
        "selected": np.zeros(len(tracks), bool),
        "track_score": neutrinos["is_track"],
        "n_hypotheses": neutrinos["status"] == Status.FITTED,
    }
    return track_table(tracks["event_id"], columns)
