"""The page that a watcher keeps, and what the journal notes of a result for it."""

import math
from io import BytesIO
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from nemo_reco._support.arrays import Array
from nemo_reco.alerts.journal import MOST_SHOWN, Entry, Journal
from nemo_reco.alerts.notice import Notice
from nemo_reco.alerts.outbox import Outbox
from nemo_reco.alerts.selection import is_eligible
from nemo_reco.analysis.fluxes import YEAR_S
from nemo_reco.analysis.origin import energy_text
from nemo_reco.conditions.timeline import mark_of, timeline_of
from nemo_reco.conditions.verdict import Verdict, problems
from nemo_reco.graphics.markup import render
from nemo_reco.graphics.style import HouseFigure, house_style, plain
from nemo_reco.report.figures.conditions import against_time
from nemo_reco.tables.events import concatenate_columns
from nemo_reco.tables.results import Results
from nemo_reco.telescope.dates import date_text, utc_of

TITLE = "Watching"
DISPLAYS = "displays"
_STATES = {"alarm": "faulty", "sound": "sound", "unchecked": "not checked"}
_OF_FILES = ["File", "Done (UTC)", "Events", "Rate (Hz)", "Neutrino candidates", "Alerts", "Health"]
_OF_CANDIDATES = [
    "Time (UTC)",
    "File",
    "Event",
    "RA (°)",
    "Dec (°)",
    "68% error (°)",
    "Energy (TeV)",
]


def summary_of(results: Results, tracks: Array, name: str) -> Entry:
    health = results.provenance.health
    assert health is not None
    rows, utc_s = np.flatnonzero(is_eligible(tracks)), utc_of(results.events, tracks["time"])
    candidates = []
    for row in rows[np.argsort(utc_s[rows], kind="stable")][-MOST_SHOWN:]:
        track, utc = tracks[row], date_text(utc_s[row], "s") if np.isfinite(utc_s[row]) else None
        ra, dec, error = (np.degrees(track[column]) for column in ("ra", "dec", "angular_error"))
        numbers = {"ra": ra, "dec": dec, "error": error, "energy": track["energy"] / 1e3}
        shown = {key: _storable(float(value)) for key, value in numbers.items()}
        candidates.append({"event_id": int(track["event_id"]), "utc": utc} | shown)
    found, verdict = problems(health), Verdict.of(health)
    timeline = timeline_of(results.periods, health, [Path(name).name])
    faults = (fault for part in health.examinations for fault in part.faults)
    return {
        "n_events": len(results),
        "rate_hz": health.event_rate_hz,
        "state": verdict.state,
        "problems": found,
        "health": verdict.sentences[len(found) :],
        "conditions": {key: [*map(_storable, column.tolist())] for key, column in timeline.items()},
        "lasting": [mark_of(fault) for fault in faults if fault.is_at_end],
        "n_candidates": len(rows),
        "candidates": candidates,
    }


def shift_page(
    folder: str, journal: Journal, outbox: Outbox, status: str, charts: dict[str, bytes]
) -> str:
    """The detector's health, and the latest alerts, candidates and files; the newest first."""
    names = sorted(journal.alerts, reverse=True)[:MOST_SHOWN]
    return render(
        "alerts/shift_page.html",
        title=f"{TITLE} {folder}",
        status=status,
        totals=journal.totals,
        last=journal.recent[-1] if journal.recent else None,
        alerts=[_alert(name, notice, outbox) for name in names if (notice := outbox.notice(name))],
        candidate_headings=_OF_CANDIDATES,
        candidates=_candidate_rows(journal),
        file_headings=_OF_FILES,
        files=[_file_row(entry) for entry in [*journal.recent][::-1][:MOST_SHOWN]],
        charts=charts,
        errors=[*journal.errors.values()][::-1][:MOST_SHOWN],
    )


def charts_of(journal: Journal) -> dict[str, bytes]:
    """Of the latest files, as PNGs; only those for which something was measured."""
    charts = {}
    with house_style():
        for name, figure in {"conditions": _conditions(journal), "rate": _rates(journal)}.items():
            if figure:
                figure.savefig(png := BytesIO(), format="png", dpi=100)
                charts[name] = png.getvalue()
    return charts


def _alert(name: str, notice: Notice, outbox: Outbox) -> Entry:
    shown = {"name": name, "time": notice["trigger_time"][:23].replace("T", " ")}
    shown |= {"kind": notice["alert_type"], "number": notice["record_number"]}
    if notice["alert_type"] == "retraction":
        return shown
    rating = "not rated"
    if "far" in notice:
        least, most = ("at least ", "at most ") if notice["is_bound"] else ("", "")
        rating = f"p_astro {least}{notice['p_astro']:.2g}; "
        rating += f"{most}{float(format(notice['far'] * YEAR_S, '.2g')):,g} false alarms a year"
    energy_gev = notice.get("muon_energy_gev") or notice.get("neutrino_energy_gev")
    return shown | {
        "place": "RA {ra:.2f}°, Dec {dec:.2f}°, within {ra_dec_error:.2f}° (90%)".format(**notice),
        "energy": energy_text(energy_gev) if energy_gev else "unknown energy",
        "particle": "neutrino" if "neutrino_score" in notice else "muon",
        "rating": rating,
        "has_display": (outbox.folder.with_name(DISPLAYS) / f"{name}.png").exists(),
    }


def _candidate_rows(journal: Journal) -> list[list[str]]:
    """An event that several files hold is shown once, with its latest fit."""
    rows = {
        (event["utc"] or "", event["event_id"], "" if event["utc"] else file): [
            *(event["utc"] or "–", file, str(event["event_id"])),
            *(_cell(event[key], ".2f") for key in ("ra", "dec", "error")),
            _cell(event["energy"], ",.1f"),
        ]
        for file, events in journal.candidates.items()
        for event in events
    }
    return [rows[key] for key in sorted(rows, reverse=True)[:MOST_SHOWN]]


def _file_row(entry: Entry) -> list[str]:
    counts = [f"{entry[key]:,}" for key in ("n_events", "n_candidates", "n_alerts")]
    rate = _cell(entry["rate_hz"], ".3g")
    return [entry["file"], entry["done"], counts[0], rate, *counts[1:], _STATES[entry["state"]]]


def _cell(value: float | None, style: str) -> str:
    return "–" if value is None else format(value, style)


def _conditions(journal: Journal) -> Figure | None:
    """A fault that an earlier file had at its end is not marked again."""
    tables, lasting = [], []
    for entry in (entry for entry in journal.recent if entry["conditions"]):
        table = {
            name: np.array(column, object if name == "faults" else float)
            for name, column in entry["conditions"].items()
        }
        table["faults"][0] = "; ".join(
            mark for mark in table["faults"][0].split("; ") if mark not in lasting
        )
        tables.append(table)
        lasting = entry["lasting"]
    return against_time(concatenate_columns(tables)) if tables else None


def _rates(journal: Journal) -> Figure | None:
    rates_hz = np.array([entry["rate_hz"] for entry in journal.recent], float)
    if np.isnan(rates_hz).all():
        return None
    figure = HouseFigure((11.5, 2.8))
    axes, ticks = figure.subplots(), np.linspace(0, len(rates_hz) - 1, 5).round().astype(int)
    axes.plot(rates_hz, "o-", color="#0072B2")
    axes.set(xlabel="File", ylabel="Events (Hz)", ylim=(0, 1.15 * np.nanmax(rates_hz)))
    names = {tick: ascii(Path(journal.recent[tick]["file"]).name[-24:])[1:-1] for tick in ticks}
    axes.set_xticks([*names], [*map(plain, names.values())])
    return figure


def _storable(value: object) -> object:
    """JSON has no NaN."""
    if not isinstance(value, float):
        return value
    return round(value, 3) if math.isfinite(value) else None
