"""Tell neutrinos that are too far and too faint to trigger, before their products are followed.

Those are taken at their most favourable: a muon goes as far as ionisation alone allows, and every
module gets all the energy as a shower, from the nearest point and at the brightest angle.
A trial that is dropped still counts, so the weights of the others stay as they are.
"""

from nemo_reco.kernels.jit import inline
from nemo_reco.kernels.lanes import LANES, block, in_all_lanes, maximum, minimum, take, total
from nemo_reco.kernels.vectors import minus, row
from nemo_reco.simulation.emitters import TRACK_M_PER_GEV
from nemo_reco.simulation.expectation import Module, distance_to_segment, nearest_node
from nemo_reco.simulation.muon import Muon
from nemo_reco.simulation.surface import chord_m
from nemo_reco.simulation.trial import Scene

_LEAST_CHANCE = 0.3
"""That even such light passes `could_trigger`. At 1, none of 27,000 events was lost yet."""
_LONGEST_M_PER_GEV = 5.0  # of a muon's path
_SHOWER_M = 10.0  # within which most of a shower's light starts
_BARE_LIGHT = 1.5  # a muon's with its delta rays


@inline
def is_hopeless(muon: Muon, showers_gev: float, scene: Scene) -> bool:
    """The showers are where the muon starts. That has no energy if there is none."""
    receivers, criteria, (line, point) = scene.receivers, scene.criteria, scene.tables
    start = minus(muon.position, row(receivers.modules.centre, 0))
    path_m = min(_LONGEST_M_PER_GEV * muon.energy_gev, chord_m(scene.surface, *muon[:2]))
    modules, n_lit = receivers.module_table, in_all_lanes(0.0)
    for first in range(0, len(receivers.modules.centre), LANES):
        rows, fluence = block(first), in_all_lanes(0.0)
        if muon.energy_gev > 0.0:
            node = nearest_node(distance_to_segment(modules, rows, start, muon.direction, path_m))
            fluence += _BARE_LIGHT * take(line.brightest, node)
            fluence += muon.energy_gev * TRACK_M_PER_GEV * take(point.brightest, node)
        if showers_gev > 0.0:
            distance_m = distance_to_segment(modules, rows, start, muon.direction, 0.0)
            node = nearest_node(maximum(distance_m - _SHOWER_M, 0.0))
            fluence += showers_gev * TRACK_M_PER_GEV * take(point.brightest, node)
        n_pmts = modules[Module.N_PMTS, rows]
        n_facing = minimum(1.0 + n_pmts * receivers.mean_acceptance, n_pmts)  # a lone one may
        light_pe = fluence * receivers.area_m2 * n_facing
        # The chance of a level-one hit, at most.
        n_lit += minimum(
            light_pe if criteria.is_one_photon_enough else 0.5 * light_pe * light_pe, 1.0
        )
    return _chance_of(criteria.min_modules - 1, total(n_lit)) < _LEAST_CHANCE


@inline
def _chance_of(count: int, mean: float) -> float:
    """At most, that a Poisson number reaches this count."""
    bound = 1.0
    for k in range(count):
        bound *= mean / (k + 1)
    return bound
