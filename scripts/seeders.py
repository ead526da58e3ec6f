"""How often each seeder of the search runs, and how often it changes the result: the counts in
docs/methods.md. It does if the best hypothesis is the first, or turns by more than its error."""

import argparse

import numpy as np
from panel import SEED
from panel_samples import samples

import nemo_reco
from nemo_reco._support.arrays import vectors
from nemo_reco.conditions.model_choice import untrained_model
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.search.loop import seeder_by_seeder
from nemo_reco.telescope.coordinates import angle_between

SEEDERS = (
    "Linear prefit",
    "Anchors",
    "Images",
    "Farther out",
    "Shakes",
    "Bundle",
    "Showers",
    "Showers on tracks",
    "Muons from showers",
    "Turns",
)


def counts(events: nemo_reco.Events) -> list[str]:
    settings, cells = nemo_reco.ReconstructionSettings(), []
    chain = Reconstructor(events.detector, untrained_model(events.detector), settings)
    before = np.full((len(events), 3), np.nan)
    for turns, candidates in seeder_by_seeder(chain.prepare(events), settings):
        found = candidates.reshape(len(events), -1)
        best = found[np.arange(len(events)), found["log_ratio"].argmax(axis=1)]
        is_found = np.isfinite(best["log_ratio"])
        now = np.where(is_found[:, None], vectors(best, "dir"), np.nan)
        is_changed = is_found & ~(angle_between(before, now) <= best["angular_error"])
        cells.append(f"{100 * np.mean(turns > 0):.0f} / {100 * is_changed.mean():.1f}")
        before = now
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "samples", nargs="*", default=["nemo", "arca-atmospheric", "arca-neutrinos"]
    )
    names = parser.parse_args().samples
    columns = [counts(samples(SEED)[name]()) for name in names]
    print(f"| Runs / changes the result (%) | {' | '.join(names)} |")
    for row in zip(SEEDERS, *columns, strict=True):
        print(f"| {' | '.join(row)} |")
