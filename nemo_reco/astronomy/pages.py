"""The pages of a search and of the pointing, and their pictures."""

from pathlib import Path
from typing import Any

import erfa
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from nemo_reco._support.arrays import Array
from nemo_reco.astronomy.search import Search
from nemo_reco.astronomy.shadow import FIELD, ROTATIONS, Field
from nemo_reco.graphics.style import ALARM, GREY, HouseFigure, house_style, panels, plain
from nemo_reco.report.small_page import write_page
from nemo_reco.telescope.coordinates import transverse_axes

Row = dict[str, Any]
_MOST_NAMES = 10
_LABEL: Row = {"textcoords": "offset points", "bbox": {"color": "white", "alpha": 0.8, "pad": 1}}


def ranked(summary: Row) -> list[Row]:
    """The most significant first, and those without exposure last. A scan's are so already."""
    sources: list[Row] = summary["sources"]
    if summary["n_scans"]:
        return sources
    return sorted(sources, key=lambda row: (row["p_value"] or 2, -(row["test_statistic"] or 0)))


def write_search(directory: Path, summary: Row, search: Search) -> None:
    sources = ranked(summary)
    tested = [source for source in sources if source["p_value"]]
    with house_style():
        figures = {"sky": _sky_map(search, tested, bool(summary["n_scans"]))}
        figures |= {"close-up": _close_up(tested[0])} if tested and tested[0]["events"] else {}
        write_page(directory, "astronomy/point-source.html", summary, figures, ranked=sources)


def write_pointing(directory: Path, summary: Row, curves: Array, field: Field, best: Array) -> None:
    """`best` is a row like those of the shadow's posterior."""
    rotations_deg = summary["assumed_rotation_deg"] + np.degrees(ROTATIONS)
    edges, radii = np.linspace(0, 0.8 * FIELD, 13), np.linspace(0, 0.8 * FIELD, 50)
    counts, _ = np.histogram(field.distances(*best[:2]), edges)
    flat, middles = len(field) * np.diff(edges**2) / FIELD**2, (edges[1:] + edges[:-1]) / 2
    model = [1 - field.darkness(radius, field.spread(*best[2:])).mean() for radius in radii]
    with house_style():
        figure, (scan, rings) = panels(2)
        scan.plot(rotations_deg, np.sqrt(2 * curves.max(axis=1).clip(0)))
        scan.set(xlabel="rotation (°)", ylabel="significance before trials (σ)")
        scan.set(xlim=rotations_deg[[0, -1]], ylim=(0, max(scan.get_ylim()[1], 5)))
        rings.errorbar(np.degrees(middles), counts / flat, flat**-0.5, fmt="ok", label="muons")
        label = "a shadow, if it were here" if summary["data_needed"] else "the fitted shadow"
        rings.plot(np.degrees(radii), model, color=ALARM, label=label)
        rings.set(xlabel="distance (°)", ylabel="density over the field's mean")
        rings.legend()
        write_page(directory, "astronomy/pointing.html", summary, {"shadow": figure})


def _sky_map(search: Search, tested: list[Row], is_scan: bool) -> Figure:
    """Right ascension grows to the left, as on the sky. Only a scan shows the other excesses."""
    figure = HouseFigure((11.5, 5.6))
    axes, (ra, dec) = figure.add_subplot(projection="mollweide"), erfa.c2s(search.observed.position)
    x = np.pi - erfa.anp(ra)
    axes.scatter(x, dec, s=np.clip(8000 / (len(x) + 1), 0.2, 16), c=GREY, linewidths=0)
    if is_scan:
        rows, heights = search.seeds(search.observed)
        rows, roots = rows[np.argsort(heights)], np.sqrt(np.sort(heights).clip(0))
        sizes = (0.2 * roots**4).clip(0, 100)
        dots = axes.scatter(x[rows], dec[rows], s=sizes, c=roots, cmap="Blues", vmin=0, lw=0)
        figure.colorbar(dots, shrink=0.6, label="square root of the test statistic")
    x, y = np.radians([[180 - row["ra_deg"] for row in tested], [row["dec_deg"] for row in tested]])
    axes.scatter(x, y, s=120 if len(x) < 100 else 15, c="none", edgecolors=ALARM)
    for row, place in zip(tested[:_MOST_NAMES], zip(x, y, strict=True), strict=False):
        axes.annotate(plain(row["name"][:30]), place, (9, 5), color=ALARM, **_LABEL)
    axes.set_xticks(np.radians(range(-120, 180, 60)), [f"{ra}°" for ra in range(300, 0, -60)])
    axes.set(xlabel="right ascension", ylabel="declination", axisbelow=False)
    return figure


def _close_up(source: Row) -> Figure:
    rows = [source, *source["events"]]
    centre, *places = erfa.s2c(*np.radians([[row["ra_deg"], row["dec_deg"]] for row in rows]).T)
    (south, east), (figure, (axes,)) = transverse_axes(centre), panels(1)
    for place, event in zip(places, source["events"], strict=True):
        middle = np.degrees(place @ east), -np.degrees(place @ south)
        shade = "#0072B2", 0.25 * event["p_signal"]
        axes.add_patch(Circle(middle, event["angular_error_deg"], facecolor=shade, edgecolor=GREY))
    axes.plot(0, 0, "+", color=ALARM, markersize=14)
    half = 2 * np.median([row["distance_deg"] + row["angular_error_deg"] for row in rows[1:]])
    axes.set(xlim=(half, -half), ylim=(-half, half), aspect=1)
    axes.set(xlabel="to the east (°)", ylabel="to the north (°)")
    return figure
