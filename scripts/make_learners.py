"""Make data/learners.json, which all shipped models share. It takes under an hour on two cores.

The learners are trained from scratch on many telescopes at once. So they also suit one that lies
between those, and each telescope gains from the others' muons.
"""

import json
from dataclasses import replace
from functools import partial

import nemo_reco
from nemo_reco import Detector, Events, string_detector, tower_detector
from nemo_reco._support.resources import bundled
from nemo_reco.calibration.against_truth import Verdict, judge
from nemo_reco.calibration.neutrino_examples import Simulated, by_telescope
from nemo_reco.calibration.neutrino_learners import neutrino_learners
from nemo_reco.calibration.topology_learners import topology_learners
from nemo_reco.calibration.training import simulated_neutrinos
from nemo_reco.calibration.training_events import training_events
from nemo_reco.conditions.model_choice import untrained_model
from nemo_reco.io.containers.json_document import as_plain
from nemo_reco.io.learners_entry import shipped_learners, shipped_learners_path
from nemo_reco.parallel.workers import on_threads
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.findings import Findings
from nemo_reco.response.learner import Learners

SEED = 1000
"""Not one that users give `train`, whose events must be new to these learners."""


def telescopes() -> list[tuple[Detector, int, int]]:
    """Each with its events for the topologies, and for the neutrinos."""
    named, arca = nemo_reco.read_detector, partial(string_detector, grid="hexagonal", site="arca")
    orca = partial(arca, string_spacing_m=22, module_spacing_m=9, lowest_module_m=38, site="orca")
    return [
        (named("nemo"), 30_000, 220_000),
        (named("arca"), 25_000, 750_000),
        (named(bundled("data/training/arca21.toml")), 12_000, 150_000),
        (named(bundled("data/training/orca6.toml")), 12_000, 200_000),
        (named("orca"), 8000, 80_000),
        (named("antares"), 8000, 80_000),
        (named("baikal"), 8000, 60_000),
        (named("p-one"), 8000, 60_000),
        (named("trident"), 3000, 30_000),
        (arca(strings=50), 0, 60_000),
        (arca(strings=8), 0, 60_000),
        (orca(strings=24), 0, 60_000),
        (tower_detector(towers_x=4, towers_y=4), 0, 60_000),
    ]


def verdicts(detector: Detector, n_events: int, seed: int) -> list[Verdict]:
    chain = Reconstructor(detector, untrained_model(detector), nemo_reco.ReconstructionSettings())

    def verdict(events: Events) -> Verdict:
        found = Findings(chain.prepare(events), chain.model, chain.settings)
        return judge(found, chain.frame, events.truth, events.n_hits >= 0, [])

    return list(on_threads(verdict, training_events([detector], n_events, seed, None), None))


def simulated(learners: Learners, detector: Detector, n_events: int, number: int) -> Simulated:
    model = replace(untrained_model(detector), learners=learners)
    return by_telescope(simulated_neutrinos(model, detector, n_events, SEED, number, None))[0]


def store(learners: Learners) -> None:
    shipped_learners_path().write_text(json.dumps(as_plain(learners), separators=(",", ":")) + "\n")


if __name__ == "__main__":
    chosen = list(enumerate(telescopes()))
    judged = [one for k, (where, n, _) in chosen if n for one in verdicts(where, n, SEED + k)]
    first = topology_learners(shipped_learners(), judged, None, from_scratch=True)
    seen = [simulated(first, where, n, k) for k, (where, _, n) in chosen]
    store(neutrino_learners(first, seen, None, from_scratch=True))
