"""Is there a source here? The search as users call it."""

import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import erfa
import numpy as np

from nemo_reco._support.arguments import check_arguments
from nemo_reco._support.arrays import Array, take
from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco.analysis.joining import named_results
from nemo_reco.analysis.origin import detector_text
from nemo_reco.astronomy.expected import Expected
from nemo_reco.astronomy.limits import Limits
from nemo_reco.astronomy.neutrino_choice import NeutrinoChoice
from nemo_reco.astronomy.pages import Row, write_search
from nemo_reco.astronomy.search import Search
from nemo_reco.astronomy.sky_events import UsersCut, read_sky_events
from nemo_reco.astronomy.window import dates_of_window, window_of
from nemo_reco.io.catalogue import Named, place_of, read_catalogue
from nemo_reco.io.result_file import Source, each_result, has_table_of_neutrinos
from nemo_reco.parallel.workers import ignore_progress
from nemo_reco.report.directory import check_report_directory
from nemo_reco.tables.results import Results
from nemo_reco.telescope.coordinates import angle_between, source_angles
from nemo_reco.telescope.dates import date_text
from nemo_reco.telescope.sky import GivenSite, equatorial

_FEWEST_EVENTS = 30
_SCRAMBLES_IN_A_SCAN = 10
_LISTED_EVENTS = 10


def point_source(
    results: Source | Sequence[Source],
    directory: str | os.PathLike[str] | None = None,
    *,
    at: str | tuple[float | str, float | str] | None = None,
    catalogue: str | os.PathLike[str] | None = None,
    scan: bool = False,
    start: Any = None,
    end: Any = None,
    expected: Source | Sequence[Source] = (),
    spectral_index: float = 2.0,
    all_events: bool = False,
    where: str | None = None,
    site: GivenSite = None,
    rotation_deg: float | None = None,
    scrambles: int = 10_000,
    jobs: int | None = None,
    overwrite: bool = True,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Test places on the sky for a source of neutrinos, as ``nemo-reco point-source`` does.

    Parameters
    ----------
    results : Results, str or path, or a sequence of them
        The data. Each event counts once, whatever its weight.
    directory : str or path, optional
        Where to write the page and the summary.
    at : (float, float) or str, optional
        One place: its right ascension and declination in degrees (ICRS).
    catalogue : str or path, optional
        Or a table of places.
    scan : bool
        Or the whole sky.
    start, end : str or datetime, optional
        Of a window of time, in UTC.
    expected : Results, str or path, or a sequence of them
        Of neutrinos simulated in the same detector. They let energies count, and give limits.
    spectral_index : float
        The limits are on E²Φ at 100 TeV, in GeV/(cm² s), for Φ ∝ E^−index.
    all_events : bool
        Take all fitted events, and not only the neutrinos from below.
    where : str, optional
        A further cut, such as ``"energy > 1000"``.
    site, rotation_deg : optional
        In place of those of the run; see `sky_coordinates`.
    scrambles : int
        The least p-value is about its inverse. A scan is repeated on a tenth as many.
    jobs : int, optional
        The cores to use; by default all. The result does not depend on it.
    overwrite : bool
        Whether an earlier page may be replaced.
    progress : function, optional
        Is told how many scrambles are done, and how many there are.

    Returns
    -------
    dict
        The summary, with ``sources`` and ``post_trial_p_value``; docs/sky.md has all its keys.

    Examples
    --------
    >>> import nemo_reco
    >>> results = nemo_reco.reconstruct(nemo_reco.simulate(60, seed=1))
    >>> found = nemo_reco.point_source(results, at=(266.4, -29.0), scrambles=100)
    >>> found["sources"][0]["n_signal"] < 1
    True
    """
    check_arguments(point_source, locals())
    if (at is not None) + (catalogue is not None) + scan != 1:
        cure = "Give one of --at, --catalogue and --scan."
        raise InputError("it is not clear where to look", cure)
    if scrambles < _SCRAMBLES_IN_A_SCAN:
        raise InputError(
            f"{scrambles} scrambles are too few", f"Give {_SCRAMBLES_IN_A_SCAN} or more."
        )
    if not 0 <= spectral_index <= 5:
        raise InputError(f"the spectral index cannot be {spectral_index}", "Give 0 to 5.")
    named = [] if at is None else [place_of(at)]
    named = named if catalogue is None else read_catalogue(Path(str(catalogue)))
    dates_s = dates_of_window(start, end)
    if directory is not None:
        check_report_directory(Path(directory), overwrite)

    data = each_result(results)
    simulated = each_result(expected) if isinstance(expected, Results) or expected else []
    choice = NeutrinoChoice(all(map(has_table_of_neutrinos, data + simulated)), all_events)
    cut = UsersCut(where, choice.uses_table)
    sky = read_sky_events(data, choice, cut, site, rotation_deg)
    if (count := len(sky.events["row"])) < _FEWEST_EVENTS:
        cause = f"only {count} of {len(sky.dates_s):,} events pass the selection, which is too few"
        cure = f"A background takes {_FEWEST_EVENTS}. Give more data, a looser cut, or --all."
        raise InputError(cause, cure)
    window, model, limits = window_of(sky, *dates_s), None, None
    if simulated:
        model = Expected([*named_results(simulated)], sky, choice, cut, spectral_index)
    search = Search(sky, window, model)
    if model and search.uses_energy and np.isfinite(window.livetime_s):
        limits = Limits(search, model, spectral_index)
    elif model:
        lack = "the live time is not known" if search.uses_energy else "energies are withheld"
        warnings.warn(f"there is no flux limit, since {lack}.", InputWarning, stacklevel=2)

    tell, n_scans = progress or ignore_progress, scan * scrambles // _SCRAMBLES_IN_A_SCAN
    if scan:
        spots = np.degrees(erfa.c2s(search.hot_spots(search.observed)[0])).T.tolist()
        named = [(f"hot spot {k}", ra % 360, dec) for k, (ra, dec) in enumerate(spots, 1)]
    places = erfa.s2c(*np.radians([row[1:] for row in named]).reshape(-1, 2).T)
    is_seen = search.exposure(places).any(axis=1)
    p_values, post_trial = np.full(len(places), np.nan), None
    if is_seen.any():
        p_values[is_seen], post_trial = search.p_values(places[is_seen], scrambles, jobs, tell)
    summary = {
        "sources": [*map(partial(_source, search, limits), named, places, p_values.tolist())],
        "post_trial_p_value": search.scan_p_value(n_scans, jobs, tell) if scan else post_trial,
        "n_scrambles": scrambles,
        "n_scans": n_scans,
        "n_events": count,
        "n_events_in_window": len(np.unique(sky.peaks["event"][search.observed.peak])),
        "selection": choice.text + f", with {where}" * bool(where),
        "detector": detector_text(sky.inputs),
        "start": date_text(window.first_s, "s"),
        "end": date_text(window.last_s, "s"),
        "livetime_s": window.livetime_s if np.isfinite(window.livetime_s) else None,
        "spectral_index": spectral_index if limits else None,
        "simulated": model and model.coverage,
    }
    if directory is not None:
        write_search(Path(directory), summary, search)
    return summary


def _source(search: Search, limits: Limits | None, named: Named, place: Array, p: float) -> Row:
    row: Row = dict(zip(("name", "ra_deg", "dec_deg"), named, strict=True))
    if np.isnan(p):
        unknown = ("n_signal", "test_statistic", "p_value", "flux_limit", "best_index")
        return row | dict.fromkeys(unknown) | {"status": "no exposure", "events": []}
    spectrum, n_signal, p_signal = search.signal(place)
    shapes = search.shapes(place, spectrum)
    near = np.flatnonzero(shapes)
    top = near[np.lexsort([-shapes[near], -p_signal[near]])[:_LISTED_EVENTS]]
    events = take(search.sky.events, top)
    ra, dec = equatorial(search.sky.site, *source_angles(-events["origin"]), events["utc_s"])
    columns = {name: events[name] for name in ("file", "event_id")} | {
        "utc": np.array([date_text(date_s, "s") for date_s in events["utc_s"]]),
        "ra_deg": np.degrees(ra),
        "dec_deg": np.degrees(dec),
        "distance_deg": np.degrees(angle_between(erfa.s2c(ra, dec), place)),
        "angular_error_deg": np.degrees(events["radius"]),
        "energy_gev": events["energy"],
        "p_signal": p_signal[top],
    }
    cells = zip(*(column.tolist() for column in columns.values()), strict=True)
    return row | {
        "n_signal": n_signal,
        "test_statistic": max(float(search.statistics(place[None], search.observed)[0]), 0.0),
        "p_value": p,
        "flux_limit": limits and limits.at(place),
        "best_index": search.indices[spectrum] if search.indices and n_signal >= 1 else None,
        "status": "tested",
        "events": [dict(zip(columns, values, strict=True)) for values in cells],
    }
