"""What each cut removes: the user's own, and then those of the recommended selections."""

import numpy as np
from pandas import DataFrame

from nemo_reco._support.arrays import Array
from nemo_reco.analysis.fluxes import YEAR_S
from nemo_reco.analysis.sample import Sample
from nemo_reco.reconstruction.columns.selections import MIN_QUALITY, MIN_STRINGS, MIN_TRACK_SCORE
from nemo_reco.report.tables.neutrinos import rates_in_fluxes
from nemo_reco.report.tables.rows import table_of
from nemo_reco.tables.columns import Status


def cut_flow(sample: Sample) -> DataFrame:
    whole = sample if sample.uncut is None else sample.uncut
    cuts = {"none": np.ones(len(whole), bool)} | sample.cuts | _recommended(whole)
    rates_hz = rates_in_fluxes(whole, ("atmospheric", "astrophysical"))
    is_left, table = cuts["none"], []
    for name, passes in cuts.items():
        row = {"method": whole.main_label, "cut": name, "n_failing": int(np.sum(~passes))}
        row["n_removed"], is_left = int(np.sum(is_left & ~passes)), is_left & passes
        row |= {"n_left": int(is_left.sum()), "share_left": is_left.sum() / max(len(whole), 1)}
        for flux, of_events_hz in rates_hz.items():
            row[f"{flux.replace(' ', '_')}_per_year"] = YEAR_S * of_events_hz[is_left].sum()
        table.append(row | ({"simulated": whole.coverage} if rates_hz else {}))
    return table_of(table)


def _recommended(sample: Sample) -> dict[str, Array]:
    fit = sample.fits[sample.main_label]
    tracks, cuts = fit.tracks, {"fitted": fit.tracks["status"] == Status.FITTED}
    if fit.covariance is None or not np.isfinite(tracks["track_score"]).any():
        return cuts
    return cuts | {
        f"real: quality over {MIN_QUALITY:g}": tracks["quality"] > MIN_QUALITY,
        f"on {MIN_STRINGS} strings or more": tracks["n_strings"] >= MIN_STRINGS,
        "a track, not a shower": tracks["track_score"] > MIN_TRACK_SCORE,
        "selected: sharp, and without a rival": tracks["selected"],
        "also a neutrino candidate": tracks["neutrino_candidate"],
    }
