"""The events of a search, gathered from results one file at a time."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, as_columns, vectors
from nemo_reco._support.errors import InputError
from nemo_reco.analysis.joining import named_results
from nemo_reco.astronomy.likelihood import King
from nemo_reco.io.result_file import Source
from nemo_reco.tables.columns import USUAL_RADIUS_RATIO
from nemo_reco.tables.cuts import Cut, cut_columns
from nemo_reco.tables.events import concatenate_columns
from nemo_reco.tables.provenance import InputRecord, first_unlike, known_site
from nemo_reco.tables.repeats import INSIST_ON_RESULTS, Repeats
from nemo_reco.tables.results import Results, taken
from nemo_reco.telescope.dates import utc_of
from nemo_reco.telescope.site import Site
from nemo_reco.telescope.sky import GivenSite, detector_axes

Chosen = tuple[Columns, Columns]
"""Events, and the peaks of their directions' posteriors."""
Choose = Callable[[Results, Array, Site], Chosen]
"""Takes results, what the user's cut keeps of them, and their site."""
_ON_TIME = re.compile(r"\b(utc_s|run_id|event_id|frame_index|input_index|input_row)\b", re.I)
_NARROWEST = np.radians(0.005)


class SkyEvents(NamedTuple):
    """An ``origin`` points to where an event came from, along axes to the east, north and up."""

    events: Columns
    peaks: Columns
    site: Site
    """With those axes."""
    dates_s: Array
    """Of all events, also those that were not chosen: they tell when the detector was live."""
    livetime_s: float
    """NaN unless recorded files state it."""
    inputs: list[InputRecord]


class UsersCut(NamedTuple):
    text: str | None
    is_on_neutrinos: bool = False
    """Whether the columns of that table stand in for those of the tracks."""

    def keeps(self, results: Results) -> tuple[Array, Array]:
        """By the events' fits; and by their dates and numbers, which removes live time."""
        kept = np.ones((2, len(results)), bool)
        columns = cut_columns(main_tracks(results), results.events, results.truth)
        columns |= as_columns(results.neutrinos) if self.is_on_neutrinos else {}
        for text, keeps in Cut(self.text).clauses(columns).items() if self.text else ():
            if re.search(r"\b(ra|dec)\b", text, re.I):
                cure = "Cut on the zenith instead."
                raise InputError(f"'{text}' would bend the background on the sky", cure)
            kept[int(bool(_ON_TIME.search(text)))] &= keeps
        return kept[0], kept[1]


def read_sky_events(
    sources: Sequence[Source],
    choose: Choose,
    cut: UsersCut,
    site: GivenSite,
    rotation_deg: float | None,
) -> SkyEvents:
    parts, dates_s, inputs, repeats, livetime_s = [], [], [], Repeats(), 0.0
    places: list[Site] = []
    for name, results in named_results(sources):
        provenance, utc_s = results.provenance, utc_of(results.events, main_tracks(results)["time"])
        if np.isnan(utc_s).any():
            cause = f"{np.isnan(utc_s).sum():,} of its {len(utc_s):,} events have no date"
            raise InputError(cause, "Give the hits a column utc_s with Unix times.", name)
        is_kept, is_in_time = cut.keeps(results)
        index = results.events.get("input_index", np.zeros(len(results), int))
        of_inputs = [provenance.site_of(record, site, rotation_deg) for record in provenance.inputs]
        sites = [known_site(place, name)._replace(depth_m=0.0) for place in of_inputs]
        for place in dict.fromkeys(sites):
            places.append(place)
            if not np.allclose(place[:2], places[0][:2], rtol=0, atol=0.02):
                raise InputError("it is from another site than the first", "Take each apart.", name)
            is_here = np.array([other == place for other in sites])
            events, peaks = choose(results, is_kept & is_in_time & is_here[index], place)
            rows = events["row"]
            repeats.add_results(taken(results, np.unique(rows)), name)
            events |= {"event_id": results.events["event_id"][rows], "utc_s": utc_s[rows]}
            events["file"] = np.full(len(rows), name, object)
            parts.append((events, peaks))
        is_stated = is_in_time.all() and all(origin.is_recorded for origin in provenance.origins)
        livetime_s += np.sum(results.events.get("livetime_s", np.nan)) if is_stated else np.nan
        dates_s.append(utc_s[is_in_time])
        inputs += provenance.inputs
    repeats.check(INSIST_ON_RESULTS)
    if unlike := first_unlike(inputs):
        cause = "the events of {} and of {} are from different detectors".format(*unlike)
        raise InputError(cause, "Take each apart.")
    northward, dates = places[0]._replace(grid_bearing_deg=0.0), np.sort(np.concatenate(dates_s))
    return SkyEvents(*joined(parts), northward, dates, livetime_s, inputs)


def joined(parts: Sequence[Chosen]) -> Chosen:
    events, peaks = (concatenate_columns(tables) for tables in zip(*parts, strict=True))
    peaks["event"] = np.repeat(np.arange(len(events["row"])), events["n_peaks"])
    return events, peaks


def main_tracks(results: Results) -> Array:
    return results.tracks[main_method(results)]


def alone(fits: Array, is_kept: Array, site: Site, added2: Array | float = 0.0) -> Chosen:
    """With one peak for each event."""
    fits = fits[is_kept]
    radius = np.sqrt(fits["angular_error"] ** 2 + added2).clip(_NARROWEST)
    ratio = np.nan_to_num(fits["angular_error_90"] / fits["angular_error"], nan=USUAL_RADIUS_RATIO)
    peaks = peaks_of(fits, site, radius, ratio * radius, np.ones(len(fits)))
    events = {"row": np.flatnonzero(is_kept), "n_peaks": np.ones(len(fits), int)}
    events |= {"origin": peaks["origin"], "energy": fits["energy"].copy()}
    return events | {"radius": radius, "radius_90": ratio * radius}, peaks


def origins(table: Array | Columns, prefix: str, site: Site) -> Array:
    """From the directions of travel along the detector's axes."""
    northward = detector_axes(site._replace(grid_bearing_deg=0.0))
    return np.asarray(-vectors(table, prefix) @ (detector_axes(site) @ northward.T))


def peaks_of(fits: Array, site: Site, radius: Array, radius_90: Array, weight: Array) -> Columns:
    spread = King.of(radius.clip(_NARROWEST), radius_90)
    return {"origin": origins(fits, "dir", site), "weight": weight, **spread._asdict()}


def main_method(results: Results) -> str:
    ours = [method for method in results.tracks if method in results.covariance]
    if not ours:
        raise InputError("there are no tracks with errors", "Make them with nemo-reco run.")
    return "gsf" if "gsf" in ours else ours[0]
