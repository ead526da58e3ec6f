"""The page that a shift keeps open: rates, the detector's health, and the latest candidates."""

from collections.abc import Sequence

from nemo_reco.alerts.journal import Entry
from nemo_reco.graphics.markup import render

_MOST_ROWS = 15
_OF_FILES = {"file": "File", "done": "Done (UTC)", "n_events": "Events", "rate_hz": "Rate (Hz)"}
_OF_FILES |= {"n_candidates": "Neutrino candidates", "n_alerts": "Alerts"}
_OF_CANDIDATES = {"file": "File", "event_id": "Event", "utc": "Time (UTC)", "ra": "RA (°)"}
_OF_CANDIDATES |= {"dec": "Dec (°)", "error": "68% error (°)", "energy": "Energy (TeV)"}


def shift_page(
    folder: str, totals: Entry, files: Sequence[Entry], latest: Entry, status: str
) -> str:
    """`files` are the last entries of the journal, and `latest` has ``candidates`` and ``alerts``.
    In each the newest comes last."""
    fitted = [entry for entry in files if "error" not in entry]
    return render(
        "alerts/shift_page.html",
        title=f"Watching {folder}",
        status=status,
        totals=totals,
        last=fitted[-1] if fitted else None,
        alerts=latest["alerts"],
        candidate_headings=_OF_CANDIDATES.values(),
        candidates=_newest_rows(list(latest["candidates"]), _OF_CANDIDATES),
        rates_hz=[entry["rate_hz"] or 0 for entry in fitted],
        file_headings=_OF_FILES.values(),
        files=_newest_rows(fitted, _OF_FILES),
        errors=[entry["error"] for entry in files[::-1] if "error" in entry][:_MOST_ROWS],
    )


def _newest_rows(entries: list[Entry], headings: dict[str, str]) -> list[list[str]]:
    def cell(value: object) -> str:
        return "–" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)

    return [[cell(entry[key]) for key in headings] for entry in entries[::-1][:_MOST_ROWS]]
