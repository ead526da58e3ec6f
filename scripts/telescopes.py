"""Our ARCA and NEMO as neutrino telescopes, beside KM3NeT's published ARCA.

Up-going νμ CC candidates, with KM3NeT's design errors of calibration. It takes five minutes on two
cores. NEMO_RECO_TEST_DATA must name a folder with the tables of KM3NeT/KM3NeT-ARCA-irf in
km3net-responses/arca230.
"""

import numpy as np
import pandas
from accuracy import median
from known_files import ARCA_115, locate
from neutrino_accuracy import ARCA_TRIGGER, angles_deg, print_row, simulated

import nemo_reco
from nemo_reco.tables.results import Results

DESIGN_ERRORS = {"string_ns": 1, "module_ns": 1, "lean_m": 0.2}
SOURCE = {"kind": "neutrinos", "zenith_min_deg": 90, "energy_min_gev": 500, "energy_max_gev": 1.5e6}
TABLES, DECADES = "outside/km3net-responses/arca230", (3, 4, 5, 6)


def ours(results: Results, low: float, high: float, blocks: int) -> tuple[str, str]:
    tracks, energy = results.tracks["gsf"], np.log10(results.truth["neutrino_energy"])
    is_kept = tracks["neutrino_candidate"]
    (area,), (error,) = nemo_reco.effective_area(
        results, [10**low, 10**high], (-1, 0), where=is_kept, index=2
    )
    angle = angles_deg(tracks, results.truth, "neutrino_dir")[
        is_kept & (energy >= low) & (energy < high)
    ]
    return f"{blocks * area:.3g} ± {blocks * error:.2g}", median(angle)


def main() -> None:
    arca, nemo = (
        nemo_reco.reconstruct(
            simulated(12_000, 28, detector, SOURCE, miscalibration=DESIGN_ERRORS, **more)
        )
        for detector, more in [(ARCA_115, ARCA_TRIGGER), ("nemo", {})]
    )
    areas = pandas.read_csv(locate(f"{TABLES}/aeff_coszen_allnumuCC_track.csv")).to_numpy()
    angles = pandas.read_csv(locate(f"{TABLES}/psf_quantiles.csv")).query(
        "channel == 'numuCC_track'"
    )
    print_row("log₁₀E", "KM3NeT (m², °)", "Our ARCA, two blocks (m², °)", "NEMO (m², °)")
    for decade in DECADES:
        low, high, angle = next(
            row
            for row in angles[["log10E_low", "log10E_high", "q50_deg"]].values
            if row[1] > decade
        )
        area = areas[np.isclose(areas[:, 0], low) & (areas[:, 4] < 0), -1].mean()
        print_row(
            f"{low} to {high}",
            f"{area:.3g}",
            angle,
            *ours(arca, low, high, 2),
            *ours(nemo, low, high, 1),
        )


if __name__ == "__main__":
    main()
