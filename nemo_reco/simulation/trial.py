"""One trial: from what a primary brings into the generation surface to a snapshot, or to nothing.

Most trials bring nothing. So all this is compiled, and a source goes on by itself until one
triggers.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, kernel
from nemo_reco.simulation.electronics import Tube, digitise
from nemo_reco.simulation.emitters import Emitter
from nemo_reco.simulation.energy_loss import LossTables
from nemo_reco.simulation.light import Photons, Receivers, shine
from nemo_reco.simulation.light_tables import LightTables
from nemo_reco.simulation.muon import Muon, Trajectory, propagate
from nemo_reco.simulation.noise import Background, background
from nemo_reco.simulation.primaries import Primary
from nemo_reco.simulation.shower import Shower, develop
from nemo_reco.simulation.surface import chord_m
from nemo_reco.simulation.trigger import LATE_LIGHT_NS, Criteria, Snapshot, could_trigger, snapshot
from nemo_reco.telescope.cherenkov import NS_PER_M
from nemo_reco.telescope.volume import Cylinder

TRIALS_PER_CALL = 1000
"""After so many a source returns anyway, so that it can be interrupted or given up."""


class Scene(NamedTuple):
    surface: Cylinder
    losses: LossTables
    tables: LightTables
    receivers: Receivers
    noise: Background
    tube: Tube
    criteria: Criteria


class Outcome(NamedTuple):
    snapshots: Sequence[Snapshot]
    """One if the trial has triggered, or else none."""
    leading: Sequence[Trajectory]
    """That of the first muon, if there is one."""


@compiled
def observe(
    muons: list[Muon], showers: list[Shower], scene: Scene, rng: np.random.Generator
) -> Outcome:
    """A muon is followed until it stops or leaves the surface."""
    trajectories = [
        propagate(muon, max(chord_m(scene.surface, *muon[:2]), 0.0), scene.losses, rng)
        for muon in muons
    ]
    emitters = [trajectory.emitter for trajectory in trajectories]
    for shower in showers:
        emitters.append(develop(shower, rng))
    light, snapshots = shine(emitters, scene.receivers, scene.tables, rng), []
    if len(emitters) and could_trigger(light, scene.receivers.modules, scene.criteria):
        kept, trigger_ns = _read_out(light, emitters, scene, rng)
        if trigger_ns < math.inf:
            snapshots.append(kept)
    return Outcome(snapshots, trajectories[:1])


@compiled
def _read_out(
    light: Photons, emitters: list[Emitter], scene: Scene, rng: np.random.Generator
) -> tuple[Snapshot, float]:
    """With noise for long enough to fill the snapshot around any hit of that light."""
    start_ns, end_ns, margin_ns = math.inf, -math.inf, scene.criteria.margin_ns
    for emitter in emitters:
        start_ns = min(start_ns, emitter.time - margin_ns)
        end_ns = max(end_ns, emitter.time + emitter.length_m * NS_PER_M + LATE_LIGHT_NS + margin_ns)
    hits = digitise(light, background(scene.noise, start_ns, end_ns, rng), scene.tube, rng)
    return snapshot(hits, (start_ns, end_ns), -math.inf, scene.receivers.modules, scene.criteria)


def observe_primary(primary: Primary, scene: Scene, rng: np.random.Generator) -> Outcome:
    return _observe_tables(_table(primary.muons), _table(primary.showers), scene, rng)


def _table(particles: Sequence[Muon] | Sequence[Shower]) -> Array:
    rows = [(*one.position, *one.direction, *one[2:]) for one in particles]
    return np.array(rows, float) if rows else np.empty((0, 0))


@kernel
def _observe_tables(
    muons: Array, showers: Array, scene: Scene, rng: np.random.Generator
) -> Outcome:
    """Each row has a particle's fields, since Python cannot hand a kernel an empty list."""
    return observe(
        [Muon((p[0], p[1], p[2]), (p[3], p[4], p[5]), p[6], p[7]) for p in muons],
        [Shower((p[0], p[1], p[2]), (p[3], p[4], p[5]), p[6], p[7], p[8] > 0) for p in showers],
        scene,
        rng,
    )
