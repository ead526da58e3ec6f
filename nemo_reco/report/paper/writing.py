"""The page of `demo --paper`."""

from pathlib import Path
from textwrap import TextWrapper

from matplotlib.figure import Figure
from pandas import DataFrame

from nemo_reco._support.errors import InputError
from nemo_reco.graphics.style import add_legend, house_style, log_scale, looks_of, panels
from nemo_reco.parallel.workers import Progress
from nemo_reco.report.figures.curves import histograms
from nemo_reco.report.figures.residuals import densities
from nemo_reco.report.paper.claims import claims
from nemo_reco.report.paper.measuring import TALK, measured
from nemo_reco.report.small_page import write_page
from nemo_reco.report.tables.comparison import PUBLISHED
from nemo_reco.report.tables.formatting import cells
from nemo_reco.report.tables.rows import rows_of
from nemo_reco.simulation.simulating import simulate

_SEED, _FEWEST_EVENTS = 2011, 50
_INDENTED = TextWrapper(width=90, initial_indent="   ", subsequent_indent="   ")
_DRAWN = {name: name.split()[0] for name in ("likelihood", f"gsf-paper ({TALK})", f"kfs ({TALK})")}


def write_paper(directory: Path, n_events: int, jobs: int | None, progress: Progress) -> list[str]:
    """Return a line on each claim."""
    if n_events < _FEWEST_EVENTS:
        raise InputError(f"{n_events} events can test no claim", f"Give {_FEWEST_EVENTS} or more.")
    tables = measured(simulate(n_events, seed=_SEED, jobs=jobs), jobs, progress)
    found = claims(tables)
    summary = {
        "n_events": n_events,
        "claims": [{"claim": c.claim, "holds": c.holds, "sentence": c.sentence} for c in found],
        "tables": {name: rows_of(table) for name, table in tables.items()},
    }
    with house_style():
        looks = looks_of(_DRAWN | {"gsf": "gsf"})
        figures = {
            "residuals": densities(tables["residuals"]),
            "errors": histograms(tables["error_histograms"], looks, columns=2),
            "scans": _scans(tables["components"], tables["shifts"]),
        }
    write_page(directory, "report/paper/paper.html", summary, figures, cells=cells, talk=PUBLISHED)
    return [f"{n}. {c.claim}\n{_INDENTED.fill(c.sentence)}" for n, c in enumerate(found, 1)]


def _scans(components: DataFrame, shifts: DataFrame) -> Figure:
    figure, (left, right) = panels(2)
    angle = ["median_angle_deg", "median_angle_deg_error"]
    for (reduction, rows), marker in zip(components.groupby("reduction"), "osD", strict=True):
        left.errorbar(*rows[["components", *angle]].to_numpy().T, marker=marker, label=reduction)
    right.errorbar(*shifts[["shift_ns", *angle]].to_numpy().T, **looks_of({"kfs": "kfs"})["kfs"])
    left.set(xlabel="Components in the state of gsf-paper", ylabel="Median angle to the truth (°)")
    right.set(xlabel="Shift of kfs (ns)", ylabel=left.get_ylabel(), ylim=(0, None))
    log_scale(left, "x")
    log_scale(left, "y")
    return add_legend(figure)
