"""The posterior on an event's direction, as a map."""

import numpy as np
from matplotlib.axes import Axes

from nemo_reco._support.arrays import Array, vectors
from nemo_reco.display.view import EventView
from nemo_reco.graphics.style import GREY, plain
from nemo_reco.tables.columns import RADIUS_68_SIGMA
from nemo_reco.telescope.coordinates import angle_between, transverse_axes

_POINTS = 240
_LEAST_WEIGHT_SHOWN = 0.02
_MARGIN = 1.2
_MOST_WIDENING = 4.0
"""The map widens to show another track, but not so far that the contours become a dot."""


def draw_sky_map(axes: Axes, view: EventView) -> None:
    """About the best direction, in a projection that keeps every angle from it true."""
    assert view.hypotheses is not None
    rows, colour = view.hypotheses, view.lines[0].colour
    weight = rows["weight"] if "weight" in (rows.dtype.names or ()) else np.ones(1)
    direction = vectors(rows, "dir")
    centres = _projected(direction, direction[0])
    reach = np.linalg.norm(centres, axis=1) + 3 * np.degrees(rows["angular_error"])
    contours_deg = reach[weight >= min(_LEAST_WEIGHT_SHOWN, weight[0])].max()
    marks = _projected(np.array([line.direction for line in view.lines]), direction[0])
    needed_deg = _MARGIN * np.abs(marks).max(axis=1)
    is_near = needed_deg <= _MOST_WIDENING * contours_deg
    half_deg = min(needed_deg[is_near].max(initial=contours_deg), 180.0)
    grid = np.linspace(-half_deg, half_deg, _POINTS)
    points = _unprojected(np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2), direction[0])
    least_sigma = np.radians(grid[1] - grid[0])
    density = sum(
        share * _gaussian(row, points, least_sigma)
        for share, row in zip(weight, rows[:, None], strict=True)
    )
    ordered = np.sort(density)[::-1]
    levels = ordered[np.searchsorted(np.cumsum(ordered) / ordered.sum(), [0.9, 0.68])]
    image = np.reshape(density, (_POINTS, -1))
    for level in levels:
        axes.contourf(grid, grid, image, [level, np.inf], colors=colour, alpha=0.3)
    for centre, share in zip(centres, weight, strict=True):
        if len(rows) > 1 and share >= _LEAST_WEIGHT_SHOWN:
            axes.annotate(f"{share:.0%}", centre, (6, 6), textcoords="offset points", color=GREY)
    for line, mark in zip(view.lines, marks, strict=True):
        label = plain(line.label)
        if np.abs(mark).max() > half_deg:
            label += f", {np.linalg.norm(mark):.3g}° away"
        axes.plot(*mark, "x" if line.is_dashed else "+", color=line.colour, label=label)
    axes.set(xlim=(-half_deg, half_deg), ylim=(-half_deg, half_deg), aspect="equal")
    axes.set(xlabel="Along the azimuth (°)", ylabel="Towards the zenith (°)")
    axes.set_title("Origin: 68% and 90%")
    axes.legend(fontsize=9, frameon=True)


def _map_axes(centre: Array) -> Array:
    """How the direction of travel changes as its source moves right and up on the map."""
    polar, azimuthal = transverse_axes(centre)
    return np.array([azimuthal, polar])


def _projected(direction: Array, centre: Array) -> Array:
    aside = direction @ _map_axes(centre).T
    length = np.linalg.norm(aside, axis=1, keepdims=True) + 1e-300
    return np.asarray(aside / length * np.degrees(angle_between(direction, centre))[:, None])


def _unprojected(points_deg: Array, centre: Array) -> Array:
    """Zero beyond the antipode."""
    angle = np.radians(np.linalg.norm(points_deg, axis=1, keepdims=True))
    aside = np.radians(points_deg) @ _map_axes(centre) * np.sinc(angle / np.pi)
    return np.asarray((np.cos(angle) * centre + aside) * (angle <= np.pi))


def _gaussian(row: Array, points: Array, least_sigma: float) -> Array:
    """One hypothesis's share of each point. A shower has only a radius."""
    direction = vectors(row, "dir")[0]
    if "cov_11" in (row.dtype.names or ()):
        ((first, mixed, second),) = row[["cov_11", "cov_12", "cov_22"]].tolist()
        covariance = np.array([[second, mixed], [mixed, first]])
    else:
        covariance = np.eye(2) * (row["angular_error"][0] / RADIUS_68_SIGMA) ** 2
    offset = np.radians(_projected(points, direction))
    chi_squared = np.sum(
        offset @ np.linalg.inv(covariance + least_sigma**2 * np.eye(2)) * offset, axis=1
    )
    density = np.exp(-chi_squared / 2) * points.any(axis=1)
    return np.asarray(density / max(density.sum(), 1e-300))
