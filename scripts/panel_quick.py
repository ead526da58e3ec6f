"""Check a part of the panel against its stored figures, in about a minute.

    python scripts/panel_quick.py            # or make test-panel
    python scripts/panel_quick.py --store    # after a change that is meant

It fails if a figure is worse than the stored one by more than the stored error, or has otherwise
moved by more than two errors, which makes the stored one stale. Our samples are simulated anew, so
a change to the simulator shows too. Outside files are skipped without NEMO_RECO_TEST_DATA.
"""

import argparse
import json
import math
import warnings
from pathlib import Path

from panel import FIGURES, SEED, Outcomes, outcomes
from panel_samples import samples

from nemo_reco import InputWarning

STORED = Path(__file__).with_name("panel_figures.json")
QUICK = (
    "nemo",
    "nemo-starting",
    "nemo-miscalibrated",
    "nemo-showers",
    "arca",
    "arca-atmospheric",
    "mupage-arca",
    "gseagen-orca",
    "gseagen-arca21",
    "jpp-light",
    "jpp-light-showers",
    "prometheus-water-arca",
    "prometheus-water-baikal",
    "orca-showers",
)
STALE_ERRORS = 2.0
LEAST_ERROR_EVENTS = 1.5
"""The bootstrap gives a share of 0 or 100% no error, but rounding can move one event."""

Row = dict[str, dict[str, float]]
"""Each figure's value and error."""


def row_of(fits: Outcomes) -> Row:
    row = {}
    for name, figure in FIGURES.items():
        least = 100 * LEAST_ERROR_EVENTS / len(fits.angle_deg) if name.endswith("(%)") else 0.0
        error = max(figure.error(fits), least)
        row[name] = {"value": round(figure.of(fits), 4), "error": round(error, 4)}
    return row


def faults(now: Row, stored: Row) -> list[str]:
    found = []
    for name, figure in FIGURES.items():
        value, before, error = now[name]["value"], stored[name]["value"], stored[name]["error"]
        change = f"{name} is {value:g}, and was {before:g} ± {error:g}"
        if math.isnan(value) and math.isnan(before):  # it is withheld, as before
            continue
        if not figure.loss(value, before) <= error:  # one NaN too
            found.append(f"WORSE: {change}")
        elif abs(value - before) > STALE_ERRORS * error:
            found.append(f"STALE: {change}")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--store", action="store_true", help=f"rewrite {STORED.name}")
    is_storing = parser.parse_args().store
    warnings.simplefilter("ignore", InputWarning)  # about the health of other people's detectors

    stored = json.loads(STORED.read_text(encoding="utf-8"))
    at_hand, n_faults = samples(SEED, from_cache=False), 0
    for name in QUICK:
        if name not in at_hand:
            print(f"{name}: skipped, since NEMO_RECO_TEST_DATA is not set")
            continue
        now = row_of(outcomes(at_hand[name](), name.endswith("showers"), "gsf", {}))
        found = faults(now, stored[name]) if name in stored else ["STALE: nothing is stored"]
        print(f"{name}: {'; '.join(found) or 'as stored'}", flush=True)
        stored[name], n_faults = now, n_faults + len(found)
    if is_storing:
        rows = [f'"{name}": {json.dumps(row, ensure_ascii=False)}' for name, row in stored.items()]
        STORED.write_text("{\n" + ",\n".join(rows) + "\n}\n", encoding="utf-8")
    elif n_faults:
        raise SystemExit(
            f"{n_faults} figures have changed. If that is meant, run this with --store, "
            "and bring docs/performance.md up to date."
        )


if __name__ == "__main__":
    main()
