"""Which way does the detector face? The shadows as users ask for them."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import erfa
import numpy as np

from nemo_reco._support.arguments import check_arguments
from nemo_reco._support.arrays import Array, take
from nemo_reco._support.errors import InputError
from nemo_reco.analysis.origin import detector_text
from nemo_reco.astronomy import shadow
from nemo_reco.astronomy.pages import Row, write_pointing
from nemo_reco.astronomy.shadow import FIELD, ROTATIONS, Field
from nemo_reco.astronomy.sky_events import (
    Chosen,
    UsersCut,
    alone,
    joined,
    main_tracks,
    read_sky_events,
)
from nemo_reco.io.result_file import Source, each_result, provenance_of
from nemo_reco.report.directory import check_report_directory
from nemo_reco.tables.columns import RADIUS_68_SIGMA
from nemo_reco.tables.results import Results
from nemo_reco.telescope.dates import DATES_S, date_text, utc_of
from nemo_reco.telescope.ephemeris import RADII_M, Course
from nemo_reco.telescope.site import Site
from nemo_reco.telescope.sky import GivenSite

_LEAST_SIGMAS, _WANTED_SIGMAS = 3.0, 5.0
"""After the trials, to give a rotation; and before them, to do so nine times in ten."""
_RELATIVE = "azimuth", "altitude", "body", "disc"
_MEASURED = [
    f"{of}{end}_deg" for of in ("rotation", "tilt", "resolution") for end in ("", "_error")
]
_MEASURED.append("pointing_error_deg")
_FOUND = (
    "The shadow is seen at {significance:.1f}σ. The detector is turned by {rotation_deg:.2f} ± "
    "{rotation_error_deg:.2f}°, which leaves a pointing error of {pointing_error_deg:.2f}°. The "
    "resolution is {resolution_deg:.2f} ± {resolution_error_deg:.2f}°."
)
_NOT_FOUND = (
    "No shadow is significant, so there is no rotation. More data are needed: about "
    "{data_needed:,.0f} times as many muons."
)
_OVERDUE = (
    " But their errors foretold a shadow by now: check the dates, the site and the alignment."
)


def pointing(
    results: Source | Sequence[Source],
    directory: str | os.PathLike[str] | None = None,
    *,
    where: str | None = None,
    site: GivenSite = None,
    rotation_deg: float | None = None,
    overwrite: bool = True,
) -> dict[str, Any]:
    """Find the detector's rotation from the shadows of the Moon and the Sun, as ``nemo-reco
    pointing`` does.

    Parameters
    ----------
    results : Results, str or path, or a sequence of them
        Their selected tracks from above are used.
    directory : str or path, optional
        Where to write the page and the summary.
    where : str, optional
        A further cut, such as ``"multiplicity < 2"``.
    site : str or (float, float), optional
        In place of that of the run; see `sky_coordinates`.
    rotation_deg : float, optional
        The shadows are looked for within 10° of it; by default of that of the run.
    overwrite : bool
        Whether an earlier page may be replaced.

    Returns
    -------
    dict
        The summary, with ``significance``, and with ``rotation_deg`` if that is at least 3;
        docs/sky.md has all its keys.

    Examples
    --------
    >>> import nemo_reco
    >>> muons = nemo_reco.simulate(30, settings={"source": {"around": "moon"}})
    >>> found = nemo_reco.pointing(nemo_reco.reconstruct(muons))
    >>> found["rotation_deg"], found["data_needed"] > 100
    (None, True)
    """
    check_arguments(pointing, locals())
    if directory is not None:
        check_report_directory(Path(directory), overwrite)
    data = each_result(results)
    if rotation_deg is None:
        rotation_deg = provenance_of(data[0]).settings.site.rotation_deg
    sky = read_sky_events(data, _near_a_body, UsersCut(where), site, rotation_deg)
    events = {name: sky.events[name] for name in ("radius", "radius_90", *_RELATIVE)}
    by_body = {name: take(events, sky.events["name"] == name) for name in RADII_M}
    each = {name: shadow.scan_rotations(of_body) for name, of_body in by_body.items()}
    is_tried = np.isfinite([*each.values()]).any(axis=0)
    curves = np.where(is_tried, np.nansum([*each.values()], axis=0), np.nan)
    local, significance = shadow.significances(curves) if is_tried.any() else (None, None)
    if is_found := (significance or 0) >= _LEAST_SIGMAS:
        row, blur = divmod(int(np.nanargmax(curves)), curves.shape[1])
    else:  # where most muons are
        row = int(np.argmax([len(Field.at(events, rotation)) for rotation in ROTATIONS]))
    if not len(field := Field.at(events, ROTATIONS[row])):
        cause = f"no selected track of {len(sky.dates_s):,} comes from near the Moon or the Sun"
        raise InputError(cause, "It takes millions of atmospheric muons, with their true dates.")
    summary: Row = {"significance": significance, "local_significance": local}
    summary |= dict.fromkeys(_MEASURED) | {"assumed_rotation_deg": rotation_deg, "bodies": {}}
    for name, of_body in by_body.items():
        sigmas = shadow.sigmas(each[name][row, blur]) if is_found else np.nan
        summary["bodies"][name] = {"n_events": len(Field.at(of_body, ROTATIONS[row]))}
        summary["bodies"][name]["significance"] = None if np.isnan(sigmas) else sigmas
    draws = shadow.posterior(field, local, blur) if is_found and local else np.array([[0, 0, 1, 0]])
    if is_found:
        summary |= _measured(field, draws, np.radians(rotation_deg) + ROTATIONS[row])
    expected = field.expected_significance()
    summary |= {
        "expected_significance": expected,
        "data_needed": None if is_found else max((_WANTED_SIGMAS / expected) ** 2, 2.0),
        "detector": detector_text(sky.inputs),
        "start": date_text(sky.dates_s[0], "s"),
        "end": date_text(sky.dates_s[-1], "s"),
    }
    verdict = _FOUND + " Use it with the same --site." * (site is not None)
    verdict = verdict if is_found else _NOT_FOUND + _OVERDUE * (expected > _WANTED_SIGMAS)
    summary["verdict"] = verdict.format(**summary)
    if directory is not None:
        write_pointing(Path(directory), summary, curves, field, np.median(draws, axis=0))
    return summary


def _near_a_body(results: Results, is_kept: Array, site: Site) -> Chosen:
    """The selected muons that some rotation brings into the field around the Moon or the Sun."""
    tracks, parts = main_tracks(results), []
    events, peaks = alone(tracks, is_kept & tracks["selected"] & (tracks["dir_z"] < 0), site)
    utc_s = utc_of(results.events, tracks["time"])[events["row"]]
    span_s = (utc_s.min(), utc_s.max()) if len(utc_s) else (DATES_S[0], DATES_S[0])
    for name in RADII_M:
        towards, disc = Course(name, *span_s).seen_from(site._replace(grid_bearing_deg=0.0), utc_s)
        (own_azimuth, own), (azimuth, body) = erfa.c2s(events["origin"]), erfa.c2s(towards)
        offset = erfa.anpm(own_azimuth - azimuth)
        rows = (abs(own - body) < FIELD) & ((abs(offset) - ROTATIONS[-1]) * np.cos(own) < 2 * FIELD)
        near = dict(zip(_RELATIVE, (offset, own, body, disc), strict=True))
        near["name"] = np.full(len(disc), name)
        parts.append((take(events | near, rows), take(peaks, rows)))
    return joined(parts)


def _measured(field: Field, draws: Array, rotation: float) -> Row:
    """No rotation can undo a tilt, so the pointing error holds all that is seen of one."""
    turn, tilt = rotation + draws[:, 0], draws[:, 1]
    medians = np.array([shadow.median_angle(field.spread(*draw[2:])) for draw in draws[::30]])
    angles = [moment(of) for of in (turn, tilt, medians) for moment in (np.mean, np.std)]
    error = RADIUS_68_SIGMA * np.sqrt((turn.var() + np.mean(tilt**2)) / 2)
    return dict(zip(_MEASURED, np.degrees([*angles, error]).tolist(), strict=True))
