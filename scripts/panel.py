"""Judge the reconstruction on a fixed set of samples, and pair it with a stored run.

    python scripts/panel.py --store before.npz
    python scripts/panel.py --against before.npz

Every event counts, a failed fit as 180°. An event is found if it is within 5° or, as a shower,
within 20 m. Beside each figure stands its error, and then its change from the stored run. A change
for the worse by more than that error is marked "!", and one for the better "+". Develop on one
seed, and report another. It takes two minutes on one core, and five more the first time.

Our samples are simulated once, and then kept in the cache's folder panel/. Remove that after a
change to the simulator. `panel_quick.py` is the part that CI checks.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from fnmatch import fnmatch
from typing import Any, NamedTuple

import numpy as np
from panel_samples import samples

import nemo_reco
from nemo_reco import Events
from nemo_reco._support.arrays import Array, vectors
from nemo_reco.calibration.true_tracks import visible_energy_gev

SEED = 51
_FOUND_DEG = 5.0
_FOUND_M = 20.0
_RESAMPLES = 200


class Outcomes(NamedTuple):
    """For each event."""

    angle_deg: Array
    error_deg: Array
    is_found: Array
    energy_decades: Array
    """log₁₀ of the fitted over the true energy; NaN without either."""
    milliseconds: Array


class Figure(NamedTuple):
    of: Callable[[Outcomes], float]
    aim: float
    format: str

    def error(self, fits: Outcomes) -> float:
        """By the bootstrap."""
        count = len(fits.angle_deg)
        resamples = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
        values = [self.of(Outcomes(*(column[rows] for column in fits))) for rows in resamples]
        return float(np.std(values))

    def loss(self, value: float, stored: float) -> float:
        """How much farther it is from its aim."""
        return abs(value - self.aim) - abs(stored - self.aim)


def _median_of_known(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan


FIGURES = {
    "Angle (°)": Figure(lambda fits: float(np.median(fits.angle_deg)), 0, ".3f"),
    "Found (%)": Figure(lambda fits: 100 * fits.is_found.mean(), 100, ".1f"),
    "Coverage (%)": Figure(lambda fits: 100 * np.mean(fits.angle_deg < fits.error_deg), 68, ".1f"),
    "Over 3 errors (%)": Figure(
        lambda fits: 100 * np.mean(~(fits.angle_deg < 3 * fits.error_deg)), 0, ".1f"
    ),
    "Energy bias": Figure(lambda fits: _median_of_known(fits.energy_decades), 0, ".2f"),
}


@np.errstate(divide="ignore", invalid="ignore")
def outcomes(events: Events, is_shower: bool, method: str, settings: dict[str, Any]) -> Outcomes:
    settings, truth = settings | {"showers": is_shower}, events.truth
    nemo_reco.reconstruct(events[:30], method, settings=settings, jobs=1)  # loads the kernels
    start = time.process_time()
    results = nemo_reco.reconstruct(events, method, settings=settings, jobs=1)
    milliseconds = np.full(len(events), 1e3 * (time.process_time() - start) / len(events))
    fits = (results.showers if is_shower else results.tracks)[method]
    true_direction = vectors(truth, "neutrino_dir" if is_shower else "dir")
    chord = np.linalg.norm(vectors(fits, "dir") - true_direction, axis=1)
    angle_deg = np.nan_to_num(np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1))), nan=180)
    if is_shower:
        miss_m = np.linalg.norm(vectors(fits, "pos") - vectors(truth, "vertex"), axis=1)
        is_found, true_gev = miss_m < _FOUND_M, visible_energy_gev(truth)
    else:
        is_found, true_gev = angle_deg < _FOUND_DEG, truth["energy"]
    decades = np.log10(fits["energy"] / true_gev)
    return Outcomes(angle_deg, np.degrees(fits["angular_error"]), is_found, decades, milliseconds)


def cell(figure: Figure, now: Outcomes, before: Outcomes | None) -> str:
    value, error = figure.of(now), figure.error(now)
    text = f"{value:{figure.format}} ± {error:{figure.format}}"
    if before is None:
        return text
    stored = figure.of(before)
    loss = figure.loss(value, stored)
    mark = " !" if loss > error else " +" if loss < -error else ""
    return f"{text} ({value - stored:+{figure.format}}{mark})"


def row(name: str, now: Outcomes, before: Outcomes | None) -> str:
    speed = f"{now.milliseconds[0]:.2f}"
    if before is not None:
        speed += f" (×{now.milliseconds[0] / before.milliseconds[0]:.2f})"
    cells = [cell(figure, now, before) for figure in FIGURES.values()]
    return f"| {name} | {len(now.angle_deg)} | {' | '.join(cells)} | {speed} |"


def main() -> None:
    warnings.simplefilter("ignore", nemo_reco.InputWarning)
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", default=["*"], help="names, such as 'nemo*'")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--method", default="gsf")
    parser.add_argument("--settings", type=json.loads, default={}, help="as JSON")
    parser.add_argument("--store", metavar="RUN.npz")
    parser.add_argument("--against", metavar="RUN.npz")
    chosen = parser.parse_args()

    stored, run = np.load(chosen.against) if chosen.against else {}, {}
    print(f"| Sample | Events | {' | '.join(FIGURES)} | ms |")
    for name, make in samples(chosen.seed).items():
        if any(fnmatch(name, pattern) for pattern in chosen.only):
            key = f"{name}, seed {chosen.seed}"
            now = run[key] = outcomes(
                make(), name.endswith("showers"), chosen.method, chosen.settings
            )
            print(row(name, now, Outcomes(*stored[key]) if key in stored else None), flush=True)
    if chosen.store:
        np.savez(chosen.store, **run)  # type: ignore[arg-type]


if __name__ == "__main__":
    main()
