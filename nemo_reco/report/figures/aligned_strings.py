"""An alignment at a glance: the strings' offsets and leans, and the residuals that it mends."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from nemo_reco.graphics.style import GREY, OUR_MARK, colour_of, house_style, panels
from nemo_reco.io.atomic import Kind, written_aside
from nemo_reco.tables.alignment import Alignment, layout_of


def write_offsets(alignment: Alignment, path: Path) -> None:
    """For an alignment that `align` has made."""
    with house_style(), written_aside(path, Kind.DISPLAY, overwrite=True) as aside:
        figure, (times, leans, modules, residuals) = panels(2, 2)
        strings, colour = alignment.strings, colour_of("gsf")
        errors = strings["offset_error_ns"]
        times.errorbar(strings["string_id"], strings["offset_ns"], errors, fmt=".", color=colour)
        times.set(title="The strings' clocks", xlabel="String", ylabel="Offset (ns)")
        _draw_leans(leans, alignment, colour)
        modules.hist(alignment.modules["offset_ns"], 40, color=colour)
        modules.set(
            title="The modules' clocks", xlabel="Offset beyond the string's (ns)", ylabel="Modules"
        )
        held = alignment.provenance["held_out"]
        residuals.stairs(
            held["counts_before"],
            held["edges_ns"],
            color=GREY,
            fill=True,
            alpha=0.5,
            label="before",
        )
        residuals.stairs(held["counts_after"], held["edges_ns"], color=colour, lw=2, label="after")
        residuals.set(title="Held-out events", xlabel="Residual about its peak (ns)", ylabel="Hits")
        residuals.legend()
        figure.savefig(aside, format="png", metadata=OUR_MARK)


def _draw_leans(axes: Axes, alignment: Alignment, colour: str) -> None:
    (x, y), strings = layout_of(alignment).string_places().T, alignment.strings
    lean = strings["lean_x_m"], strings["lean_y_m"]
    longest_m = max(float(np.hypot(*lean).max()), 1e-3)
    spacing_m = max(np.ptp(x), np.ptp(y), 1.0) / np.sqrt(len(x))
    axes.plot(x, y, ".", color=GREY)
    axes.quiver(
        x, y, *lean, color=colour, angles="xy", scale_units="xy", scale=longest_m / spacing_m
    )
    axes.margins(1 / np.sqrt(len(x)))
    axes.set_aspect("equal", "datalim")
    axes.set(
        title=f"Lean from above; the longest is {longest_m:.2f} m", xlabel="x (m)", ylabel="y (m)"
    )
