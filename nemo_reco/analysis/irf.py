"""From the results of simulated events to a file of instrument responses."""

import os
import warnings
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arguments import check_arguments
from nemo_reco._support.arrays import Array, common_columns
from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco.analysis import instrument_response as binning
from nemo_reco.analysis.coverage import Range, is_thrown
from nemo_reco.analysis.exposure import Exposure
from nemo_reco.analysis.instrument_response import FEWEST_EVENTS, Binned, Observed, rings_sr
from nemo_reco.analysis.jobs import jobs_in
from nemo_reco.analysis.joining import Named, named_results
from nemo_reco.analysis.origin import coverage_text, detector_text, first_site
from nemo_reco.io.atomic import Kind, check_output, written_aside
from nemo_reco.io.faults import reading
from nemo_reco.io.gadf_file import Quantities, Response, write_gadf
from nemo_reco.io.result_file import Source, files_behind, listed, with_mask_applied
from nemo_reco.tables.columns import group_of, passes
from nemo_reco.tables.cuts import Cut, cut_columns
from nemo_reco.tables.generation import ATMOSPHERIC_MUONS, NEUTRINOS
from nemo_reco.tables.provenance import first_unlike
from nemo_reco.tables.results import Results

_GEV_PER_MEV = 1e-3
_ANGLE_EDGES_DEG = np.append(0, np.geomspace(0.004, 180, 75))
_MIGRATION_EDGES = np.logspace(-6, 3, 73)
_IN_ASCII = str.maketrans({"ν": "nu", "μ": "mu", "τ": "tau", "°": " deg"})
_MOST_WITHOUT_ENERGY = 0.05
_ALL_THAT_COUNTS_GEV = (1e2, 1e7)
"""Primaries that were thrown this far, as they are by default, give the whole background."""
_MUONS_FROM_COSINE = 0.1
"""Generators of atmospheric muons stop at 85°, where their flux has all but ended."""
_BACKGROUNDS = {NEUTRINOS: "BKG_NU", ATMOSPHERIC_MUONS: "BKG_MU"}


def write_irf(
    results: Source | Sequence[Source],
    path: str | os.PathLike[str],
    *,
    method: str = "gsf",
    selection: str | ArrayLike | None = None,
    where: str | None = None,
    overwrite: bool | None = None,
) -> dict[str, tuple[int, int]]:
    """Write the instrument response to neutrinos as GADF FITS, as ``nemo-reco irf`` does.

    Gammapy reads its effective area, point-spread function, energy dispersion and atmospheric
    background. docs/design.md describes them. They are NaN where the samples do not tell.

    Parameters
    ----------
    results : Results, str or path, or a sequence of them
        Of all events of simulated neutrinos in one detector. Those of atmospheric muons, if there
        are any, add to the background.
    path : str or path
        The file to write.
    method : str
        Whose fits.
    selection : str or array_like of bool
        As for `export_table`. By default ``"selected"``, or ``"all"`` with `where`.
    where : str, optional
        Your own cut, as for `export_table`.
    overwrite : bool, optional
        As for `write_results`.

    Returns
    -------
    dict of (int, int)
        For each response, its bins that are marked as having too few events, and all its bins.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(20, settings={"source": {"kind": "neutrinos"}})
    >>> marked, bins = nemo_reco.write_irf(nemo_reco.reconstruct(events), "irf.fits")["BACKGROUND"]
    >>> marked == bins
    True
    """
    check_arguments(write_irf, locals())
    cut = None if where is None else Cut(where)
    sources, selection = with_mask_applied(listed(results), selection, "all" if cut else "selected")
    group = group_of(selection)
    check_output(Path(path), overwrite, files_behind(sources), kind=Kind.IRF)
    by_primary = _by_primary(list(named_results(sources)), method, group)
    inputs = [record for part in chain(*by_primary.values()) for record in part.provenance.inputs]
    if unlike := first_unlike(inputs):
        raise InputError("{} and {} are of different detectors".format(*unlike), "Give one's.")
    observed = {
        kind: _observed(parts, method, selection, cut) for kind, parts in by_primary.items()
    }
    neutrinos, exposure = observed[NEUTRINOS], observed[NEUTRINOS].exposure
    if not len(neutrinos.angle_deg):
        raise InputError("no neutrino passes the selection", "Choose another, or simulate more.")
    responses = [
        _area(exposure),
        _point_spread(neutrinos),
        _dispersion(neutrinos),
        _background(observed, selection),
    ]
    low_gev, high_gev = exposure.span("energy_gev")
    currents = {current for job in exposure.generations for current in job.currents}
    thrown = [job for part in observed.values() for job in part.exposure.generations]
    keywords: dict[str, str | float] = {
        "TELESCOP": detector_text(inputs)[:60],
        "METHOD": method,
        "SELECT": selection,
        "PDGTYPES": " ".join(map(str, exposure.types)),
        "CURRENTS": " ".join(sorted(currents)),
        "E_MIN": low_gev,
        "E_MAX": high_gev,
        "COVERS": coverage_text(thrown).translate(_IN_ASCII),
        "BKG_FROM": " ".join(observed),
        "FEWEST": FEWEST_EVENTS,
    }
    keywords |= {"WHERE": cut.text} if cut else {}
    if site := first_site(inputs):
        keywords |= {"GEOLAT": site.latitude_deg, "GEOLON": site.longitude_deg}
    with written_aside(path, Kind.IRF, overwrite) as aside:
        write_gadf(aside, responses, keywords)
    marks = {response.name: response.columns["TOO_FEW"][0] for response in responses}
    return {name: (int(marked.sum()), marked.size) for name, marked in marks.items()}


def _by_primary(files: Named, method: str, group: str) -> dict[str, list[Results]]:
    found: dict[str, list[Results]] = {NEUTRINOS: []}
    for file, results in files:
        with reading(Path(file)):
            results.table_of(group, method)  # so that a fault names its file
            primary = jobs_in(results, "")[0][0].generation.primary
            if primary not in _BACKGROUNDS:
                cure = "Simulate with --set source.kind=neutrinos."
                raise InputError(f"these are {primary}, and a response needs neutrinos", cure)
        found.setdefault(primary, []).append(results)
    if not found[NEUTRINOS]:
        raise InputError("there are only atmospheric muons", "Add the results of neutrinos.")
    return found


def _observed(parts: list[Results], method: str, selection: str, cut: Cut | None) -> Observed:
    fits = np.concatenate([part.table_of(group_of(selection), method) for part in parts])
    truth = common_columns([part.truth for part in parts if len(part)] or [parts[0].truth])
    is_kept = passes(fits, selection, method)
    if cut:
        events = common_columns([part.events for part in parts if len(part)] or [parts[0].events])
        is_kept = is_kept & cut.keeps(cut_columns(fits, events, truth))
    # The area, the dispersion and the background must all be of the same events.
    lacks_energy = is_kept & np.isfinite(fits["dir_z"]) & np.isnan(fits["energy"])
    if lacks_energy.sum() > _MOST_WITHOUT_ENERGY * is_kept.sum():
        cause = f"{lacks_energy.sum():,} of the {is_kept.sum():,} selected events have no energy"
        cure = 'Run with --geometry if the dark PMTs were not known, or add --where "energy > 0".'
        raise InputError(cause, cure)
    return Observed.of(Exposure.of(parts), fits, truth, is_kept & ~lacks_energy)


def _area(exposure: Exposure) -> Response:
    both, columns = binning.area_m2(exposure, exposure), {}
    for name, sign in [("EFFAREA_NU", 1), ("EFFAREA_ANTINU", -1)]:
        part = exposure.of_sign(sign)
        is_known = is_thrown(part.generations, *_centres(both)) & bool(part.generations)
        columns[name] = np.where(is_known, binning.area_m2(part, exposure).values, np.nan), "m2"
    is_known = _is_thrown_with_both_signs(exposure, *_centres(both))
    if not is_known.all():
        _warn_of_nan("area", f"the samples have only {coverage_text(exposure.generations)}")
    columns = {"EFFAREA": (np.where(is_known, both.values, np.nan), "m2")} | columns
    return Response("EFFECTIVE AREA", _axes(both), columns | _marks(both))


def _point_spread(neutrinos: Observed) -> Response:
    shares = binning.distribution(neutrinos, neutrinos.angle_deg, _ANGLE_EDGES_DEG)
    per_sr = shares.values / rings_sr(_ANGLE_EDGES_DEG)
    axes = {**_axes(shares), "RAD": (_ANGLE_EDGES_DEG, "deg")}
    return Response("PSF_2D_TABLE", axes, {"RPSF": (per_sr, "sr-1"), **_marks(shares)})


def _dispersion(neutrinos: Observed) -> Response:
    """A density in the reconstructed energy over the true one, of the events that have one."""
    ratio = neutrinos.estimate_gev / neutrinos.exposure.energy_gev
    shares = binning.distribution(neutrinos, ratio, _MIGRATION_EDGES)
    energy, zenith = _axes(shares).items()
    axes = dict([energy, ("MIGRA", (_MIGRATION_EDGES, "")), zenith])
    matrix = (shares.values / np.diff(_MIGRATION_EDGES)).transpose(0, 2, 1)
    return Response("ENERGY DISPERSION", axes, {"MATRIX": (matrix, ""), **_marks(shares)})


def _background(observed: dict[str, Observed], selection: str) -> Response:
    """Reconstructed energies and zeniths count as known where the same true ones were thrown."""
    names = ["BKG", *(_BACKGROUNDS[primary] for primary in observed)]
    each = dict(zip(names, binning.background(observed.values()), strict=True))
    (gev, cosine), neutrinos = _centres(each["BKG"]), observed[NEUTRINOS]
    gev, highest = (
        gev.clip(*_reach_gev(neutrinos.exposure)),
        neutrinos.exposure.span("cos_zenith")[1],
    )
    is_above = [np.any(part.fitted_cos_zenith > _MUONS_FROM_COSINE) for part in observed.values()]
    shuns_above = selection == "candidates" or (highest > 0.99 and not any(is_above))
    is_shunned, has_muons = shuns_above & (cosine > 0), np.zeros((), bool)
    if muons := observed.get(ATMOSPHERIC_MUONS):
        thrown = muons.exposure.generations
        has_muons = is_thrown(
            thrown, gev.clip(*_ALL_THAT_COUNTS_GEV), cosine.clip(_MUONS_FROM_COSINE)
        )
    is_known = {
        "BKG_NU": _is_thrown_with_both_signs(neutrinos.exposure, gev, cosine) | is_shunned,
        "BKG_MU": has_muons | (cosine < 0) | is_shunned,
    }
    if not is_known["BKG_MU"].all():
        _warn_of_nan("background", "it lacks atmospheric muons from above")
    is_known["BKG"] = is_known["BKG_NU"] & is_known["BKG_MU"]
    columns = {
        name: (np.where(is_known[name], rate.values * _GEV_PER_MEV, np.nan), "s-1 MeV-1 sr-1")
        for name, rate in each.items()
    }
    return Response("BACKGROUND", _axes(each["BKG"]), columns | _marks(each["BKG"]))


def _reach_gev(neutrinos: Exposure) -> Range:
    """Beyond these, a background is as well known as at them."""
    (low, high), (least, most) = neutrinos.span("energy_gev"), _ALL_THAT_COUNTS_GEV
    return low if low <= least else 0.0, most if high >= most else np.inf


def _is_thrown_with_both_signs(neutrinos: Exposure, gev: Array, cosine: Array) -> Array:
    has_both = all(-pdg_type in neutrinos.types for pdg_type in neutrinos.types)
    return is_thrown(neutrinos.generations, gev, cosine) & has_both


def _centres(binned: Binned) -> tuple[Array, Array]:
    energies, cosines = binned.energy_edges_gev, binned.cos_zenith_edges
    return np.sqrt(energies[1:] * energies[:-1])[:, None], (cosines[1:] + cosines[:-1]) / 2


def _warn_of_nan(response: str, reason: str) -> None:
    message = f"some of the {response} is NaN, which Gammapy takes for zero: {reason}."
    warnings.warn(message, InputWarning, stacklevel=4)


def _axes(binned: Binned) -> Quantities:
    zenith_deg = np.degrees(np.arccos(binned.cos_zenith_edges))
    return {"ENERG": (binned.energy_edges_gev, "GeV"), "THETA": (zenith_deg, "deg")}


def _marks(binned: Binned) -> dict[str, tuple[np.ndarray, str]]:
    return {"N_EVENTS": (binned.n_events, ""), "TOO_FEW": (binned.n_events < FEWEST_EVENTS, "")}
