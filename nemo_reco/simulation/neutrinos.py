"""Neutrinos that interact inside the generation surface, or send a muon into it.

Every trial is forced to interact, somewhere in the column that its products can reach the surface
from. Its weight holds the probability of that, and of its getting through the Earth. This is the
ranged injection of IceCube's "LeptonInjector and LeptonWeighter".
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline, kernel
from nemo_reco.kernels.vectors import deflected, moved, scaled, unit
from nemo_reco.settings.simulation import PDG_TYPES, Source
from nemo_reco.simulation.earth import (
    COLUMN_COSINES,
    NUCLEONS_PER_TONNE,
    WATER_DENSITY,
    Sea,
    column_behind,
    distance_behind_m,
    earth_columns,
    layers_behind_m,
)
from nemo_reco.simulation.energy_loss import LossTables, loss_tables
from nemo_reco.simulation.hopeless import is_hopeless
from nemo_reco.simulation.interaction import (
    W_TO_ELECTRON,
    W_TO_HADRONS,
    W_TO_MUON,
    InteractionTables,
    cross_section_m2,
    draw_scattering,
    glashow_m2,
    interaction_tables,
)
from nemo_reco.simulation.muon import Muon, approach, longest_range
from nemo_reco.simulation.primaries import Neutrino, Primary
from nemo_reco.simulation.shower import Shower, no_showers
from nemo_reco.simulation.surface import (
    Ranges,
    chord_m,
    draw_bearing,
    draw_cos_zenith,
    draw_energy,
    draw_entry,
    projected_area_m2,
)
from nemo_reco.simulation.trial import TRIALS_PER_CALL, Outcome, Scene, observe
from nemo_reco.telescope.volume import Cylinder

# The Particle Data Group's numbers.
_NO_LEPTON = 0
_ELECTRON = 11
_MUON = 13


class Beam(NamedTuple):
    ranges: Ranges
    pdg_type: int
    is_cc: bool
    is_contained: bool
    surface: Cylinder
    sea: Sea
    earth_columns: Array
    tables: InteractionTables
    losses: LossTables


class _Products(NamedTuple):
    cross_section_m2: float
    lepton: int
    """The charged one."""
    inelasticity: float
    lepton_cosine: float
    has_hadrons: bool


class _Trial(NamedTuple):
    neutrino: Neutrino
    products: _Products
    lepton: Muon
    """At the vertex or, for a muon from outside, at the surface."""
    behind: float
    """The column from the vertex to the surface; negative within it."""
    resonance_m2: float
    weight: float


class NeutrinoSource:
    def __init__(self, source: Source, surface: Cylinder, sea: Sea) -> None:
        is_cc = source.current == "cc"
        centre_depth_m = sea.floor[2] + sea.depth_m - surface.centre[2]
        self.beam = Beam(
            Ranges.of(source),
            PDG_TYPES[source.flavour],
            is_cc,
            source.contained,
            surface,
            sea,
            earth_columns(sea.depth_m, float(centre_depth_m)),
            interaction_tables(is_cc),
            loss_tables(),
        )

    def throw(
        self, ranges: Ranges, scene: Scene, rng: np.random.Generator
    ) -> tuple[Primary, Outcome, int]:
        """The first trial that triggers, or else the last; and how many there were."""
        primary, outcome = _first_to_trigger(self.beam._replace(ranges=ranges), scene, rng)
        return primary, outcome, primary.n_trials


@kernel
def _first_to_trigger(
    beam: Beam, scene: Scene, rng: np.random.Generator
) -> tuple[Primary, Outcome]:
    n_trials = 0
    while True:
        trial, n_trials = _next_hopeful(beam, scene, n_trials, rng)
        muons, showers = products_of(trial)
        outcome = observe(muons, showers, scene, rng)
        if len(outcome.snapshots) or n_trials == TRIALS_PER_CALL:
            return primary_of(trial, beam, n_trials), outcome


@inline
def _next_hopeful(
    beam: Beam, scene: Scene, n_trials: int, rng: np.random.Generator
) -> tuple[_Trial, int]:
    while True:
        trial, n_trials = inject(beam, rng), n_trials + 1
        if n_trials == TRIALS_PER_CALL or not is_not_worth_following(trial, scene):
            return trial, n_trials


@inline
def is_not_worth_following(trial: _Trial, scene: Scene) -> bool:
    position, direction, lepton_gev, _ = trial.lepton
    muon_gev = lepton_gev if trial.products.lepton == _MUON else 0.0
    showers_gev = trial.neutrino.energy_gev - muon_gev if trial.behind <= 0.0 else 0.0
    muon = Muon(position, direction, muon_gev, 0.0)
    return muon_gev + showers_gev == 0.0 or is_hopeless(muon, showers_gev, scene)


@inline
def inject(beam: Beam, rng: np.random.Generator) -> _Trial:
    anti, (cos_zenith, row) = int(rng.random() < 0.5), draw_cos_zenith(beam.ranges, rng)
    energy_gev, inverse_density = draw_energy(beam.ranges, rng.random())
    bearing = draw_bearing(beam.ranges, row, rng)
    entry, direction = draw_entry(beam.surface, cos_zenith, bearing, rng)
    resonance_m2 = glashow_m2(energy_gev) if anti and beam.pdg_type == _ELECTRON + 1 else 0.0
    products = _interact(beam, anti, energy_gev, resonance_m2, rng)
    lepton_gev = (1 - products.inelasticity) * energy_gev

    layers_m = layers_behind_m(beam.sea, entry, direction)
    inner = WATER_DENSITY * chord_m(beam.surface, entry, direction)
    has_range = products.lepton == _MUON and not beam.is_contained
    outer = min(longest_range(lepton_gev), column_behind(layers_m)) if has_range else 0.0
    behind = (inner + outer) * rng.random() - inner
    vertex = moved(entry, -distance_behind_m(layers_m, behind), direction)
    heading = deflected(direction, products.lepton_cosine, 2 * math.pi * rng.random())
    lepton = Muon(vertex, heading, lepton_gev, 0.0)
    if behind > 0.0:
        lepton = approach(lepton, beam.surface, beam.sea, beam.losses, rng)

    interaction = NUCLEONS_PER_TONNE * products.cross_section_m2 * (inner + outer)
    aperture = projected_area_m2(beam.surface, cos_zenith) * beam.ranges.solid_angle
    pdg_type = (1 - 2 * anti) * beam.pdg_type
    neutrino = Neutrino(pdg_type, energy_gev, direction, vertex, products.inelasticity, beam.is_cc)
    weight = inverse_density * aperture * interaction
    return _Trial(neutrino, products, lepton, behind, resonance_m2, weight)


@compiled
def products_of(trial: _Trial) -> tuple[list[Muon], list[Shower]]:
    """Those within the surface."""
    neutrino, products, lepton, showers = trial.neutrino, trial.products, trial.lepton, no_showers()
    if products.lepton == _ELECTRON:
        showers.append(Shower(lepton.position, lepton.direction, lepton.energy_gev, 0.0, False))
    if trial.behind <= 0.0 and products.has_hadrons:
        momentum = scaled(neutrino.direction, neutrino.energy_gev)
        axis = unit(moved(momentum, -lepton.energy_gev, lepton.direction))
        hadrons_gev = products.inelasticity * neutrino.energy_gev
        showers.append(Shower(neutrino.vertex, axis, hadrons_gev, 0.0, True))
    has_muon = products.lepton == _MUON and lepton.energy_gev > 0.0
    return [lepton] * int(has_muon), showers


@compiled
def primary_of(trial: _Trial, beam: Beam, n_trials: int) -> Primary:
    """Its weight now holds the way through the Earth too."""
    neutrino, (muons, showers) = trial.neutrino, products_of(trial)
    log_total = beam.tables.log_total_cross_section[int(neutrino.pdg_type < 0)]
    total_m2 = cross_section_m2(log_total, neutrino.energy_gev) + trial.resonance_m2
    column = np.interp(-neutrino.direction[2], COLUMN_COSINES, beam.earth_columns)
    survival = transmission(total_m2, max(column - trial.behind, 0.0))
    return Primary(muons, trial.weight * survival, showers, neutrino, n_trials)


@inline
def transmission(cross_section_m2: float, column: float) -> float:
    """A neutrino that scatters is lost, whatever the current."""
    return math.exp(-NUCLEONS_PER_TONNE * cross_section_m2 * column)


@inline
def _interact(
    beam: Beam, anti: int, energy_gev: float, resonance_m2: float, rng: np.random.Generator
) -> _Products:
    """The resonance counts as charged current. Its decays into a τ are left out."""
    on_nucleon_m2 = cross_section_m2(beam.tables.log_cross_section[anti], energy_gev)
    on_electron_m2 = resonance_m2 * (W_TO_HADRONS + W_TO_ELECTRON + W_TO_MUON) * beam.is_cc
    total_m2 = on_nucleon_m2 + on_electron_m2
    chosen_m2 = total_m2 * rng.random()
    if chosen_m2 >= on_electron_m2:
        inelasticity, cosine = draw_scattering(beam.tables.cumulative[anti], energy_gev, rng)
        lepton = beam.pdg_type - 1 if beam.is_cc else _NO_LEPTON
        return _Products(total_m2, lepton, inelasticity, cosine, True)
    if chosen_m2 < resonance_m2 * W_TO_HADRONS:
        return _Products(total_m2, _NO_LEPTON, 1.0, 1.0, True)
    lepton = _ELECTRON if chosen_m2 < resonance_m2 * (W_TO_HADRONS + W_TO_ELECTRON) else _MUON
    # The share that the new neutrino carries off has a density ∝ y².
    return _Products(total_m2, lepton, rng.random() ** (1 / 3), 1.0, False)
