"""The page that a shift keeps open: rates, the detector's health, and the latest candidates."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

from nemo_reco.graphics import markup
from nemo_reco.graphics.markup import element, enclosed

Entry = dict[str, Any]
_REFRESH_S, _ROWS = 5, 15
_OF_FILES = {"file": "File", "done": "Done (UTC)", "n_events": "Events", "rate_hz": "Rate (Hz)"}
_OF_FILES |= {"n_candidates": "Neutrino candidates", "n_alerts": "Alerts"}
_OF_CANDIDATES = {"file": "File", "event_id": "Event", "utc": "Time (UTC)", "ra": "RA (°)"}
_OF_CANDIDATES |= {"dec": "Dec (°)", "error": "68% error (°)", "energy": "Energy (TeV)"}


def shift_page(
    folder: str, totals: Entry, files: Sequence[Entry], latest: Entry, status: str
) -> str:
    """`files` are the last entries of the journal, and `latest` has ``candidates`` and ``alerts``.
    In each the newest comes last."""
    tiles = [
        enclosed("div", element("b", f"{totals[key]:,}"), element("span", text))
        for key, text in [
            ("n_files", "files"),
            ("n_events", "events"),
            ("n_candidates", "neutrino candidates"),
            ("n_alerts", "alerts"),
        ]
    ]
    fitted = [one for one in files if "error" not in one]
    blocks = [element("p", status), *map(_verdict, fitted[-1:])]
    blocks.append(enclosed("div", *tiles, **{"class": "figures"}))
    sections = {
        "Latest alerts": [*map(_alert, [*latest["alerts"]][::-1])],
        "Latest candidates": _table([*latest["candidates"]], _OF_CANDIDATES),
        "Rate of events, file by file": _rate_chart([one["rate_hz"] for one in fitted]),
        "Latest files": _table(fitted, _OF_FILES),
        "Skipped": [element("p", one["error"]) for one in files[::-1] if "error" in one][:_ROWS],
    }
    for heading, content in sections.items():
        blocks += [element("h3", heading), *content] if content else []
    page = markup.page(f"Watching {folder}", blocks)
    return page.replace("<head>", f'<head><meta http-equiv="refresh" content="{_REFRESH_S}">', 1)


def _verdict(entry: Entry) -> str:
    heading = "Something is wrong" if entry["problems"] else "No fault found"
    return markup.verdict(
        f"{heading} in {entry['file']}",
        entry["problems"] + entry["health"],
        bool(entry["problems"]),
    )


def _alert(name: str) -> str:
    kinds = {"notice": "json", "map": "fits", "picture": "png"}
    links = [element("a", k, href=quote(f"alerts/{name}.{end}")) for k, end in kinds.items()]
    return enclosed("p", element("b", f"{name}: "), " · ".join(links))


def _table(rows: Sequence[Entry], headings: dict[str, str]) -> list[str]:
    def cell(value: Any) -> str:
        return "–" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)

    cells = [[cell(row[key]) for key in headings] for row in rows[::-1][:_ROWS]]
    return [enclosed("figure", markup.table([[*headings.values()], *cells], {}))] * bool(rows)


def _rate_chart(rates_hz: list[float | None]) -> list[str]:
    if not (highest := max(filter(None, rates_hz), default=0)):
        return []
    bars = [
        enclosed("rect", x=str(10 * k), y=f"{80 - height:.0f}", width="8", height=f"{height:.0f}")
        for k, height in enumerate(80 * (one or 0) / highest for one in rates_hz)
    ]
    chart = enclosed("svg", *bars, width=str(10 * len(bars)), height="80", fill="#0072B2")
    return [chart, element("p", f"The newest is on the right. The highest is {highest:.3g} Hz.")]
