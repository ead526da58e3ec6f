"""Neutrinos that interact inside the generation surface, or send a muon into it.

Every trial is forced to interact, somewhere in the column that its products can reach the surface
from. Its weight holds the probability of that, and of its getting through the Earth. This is the
ranged injection of IceCube's "LeptonInjector and LeptonWeighter".
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import inline, kernel
from nemo_reco.kernels.vectors import Vector, deflected, moved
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
from nemo_reco.simulation.muon import Flight, Muon, approach, longest_range
from nemo_reco.simulation.primaries import Neutrino, Primary
from nemo_reco.simulation.shower import Shower
from nemo_reco.simulation.surface import (
    Ranges,
    chord_m,
    draw_cos_zenith,
    draw_energy,
    draw_entry,
    projected_area_m2,
    solid_angle,
)
from nemo_reco.telescope.volume import Cylinder

# The Particle Data Group's numbers.
_NO_LEPTON = 0
_ELECTRON = 11
_MUON = 13


class _Beam(NamedTuple):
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
    pdg_type: int
    energy_gev: float
    direction: Vector
    vertex: Vector
    is_inside: bool
    products: _Products
    lepton: Flight
    """At the vertex or, for a muon from outside, at the surface."""
    weight: float


class NeutrinoSource:
    def __init__(self, source: Source, surface: Cylinder, sea: Sea) -> None:
        is_cc = source.current == "cc"
        centre_depth_m = sea.floor[2] + sea.depth_m - surface.centre[2]
        self._beam = _Beam(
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

    def throw(self, rng: np.random.Generator) -> Primary:
        trial, n_trials = _first_to_arrive(self._beam, rng)
        vertex, direction = np.array(trial.vertex), np.array(trial.direction)
        products = trial.products
        place, heading, lepton_gev, time = trial.lepton
        lepton = np.array(place), np.array(heading), lepton_gev, time
        showers = [Shower(*lepton, is_hadronic=False)] if products.lepton == _ELECTRON else []
        if trial.is_inside and products.has_hadrons:
            momentum = trial.energy_gev * direction - lepton_gev * lepton[1]
            hadrons_gev = products.inelasticity * trial.energy_gev
            showers.append(
                Shower(vertex, momentum / np.linalg.norm(momentum), hadrons_gev, 0.0, True)
            )
        neutrino = Neutrino(
            trial.pdg_type,
            trial.energy_gev,
            direction,
            vertex,
            products.inelasticity,
            self._beam.is_cc,
        )
        muons = [Muon(*lepton)] if products.lepton == _MUON else []
        return Primary(muons, trial.weight, showers, neutrino, n_trials)


@kernel
def _first_to_arrive(beam: _Beam, rng: np.random.Generator) -> tuple[_Trial, int]:
    n_trials = 0
    while True:
        trial, n_trials = _inject(beam, rng), n_trials + 1
        if trial.is_inside or trial.lepton.energy_gev > 0.0:
            return trial, n_trials


@inline
def _inject(beam: _Beam, rng: np.random.Generator) -> _Trial:
    anti, cos_zenith = int(rng.random() < 0.5), draw_cos_zenith(beam.ranges, rng)
    energy_gev, inverse_density = draw_energy(beam.ranges, rng.random())
    entry, direction = draw_entry(beam.surface, cos_zenith, rng)
    resonance_m2 = glashow_m2(energy_gev) if anti and beam.pdg_type == _ELECTRON + 1 else 0.0
    products = _interact(beam, anti, energy_gev, resonance_m2, rng)
    lepton_gev = (1 - products.inelasticity) * energy_gev

    layers_m = layers_behind_m(beam.sea, entry, direction)
    inner = WATER_DENSITY * chord_m(beam.surface, entry, direction)
    has_range = products.lepton == _MUON and not beam.is_contained
    outer = min(longest_range(lepton_gev), column_behind(layers_m)) if has_range else 0.0
    behind = (inner + outer) * rng.random() - inner
    behind_m = distance_behind_m(layers_m, behind)
    vertex = moved(entry, -behind_m, direction)
    heading = deflected(direction, products.lepton_cosine, 2 * math.pi * rng.random())
    lepton = Flight(vertex, heading, lepton_gev, 0.0)
    if behind > 0.0:
        lepton = approach(lepton, beam.surface, beam.sea, beam.losses, rng)

    total_m2 = cross_section_m2(beam.tables.log_total_cross_section[anti], energy_gev)
    crossed = max(np.interp(cos_zenith, COLUMN_COSINES, beam.earth_columns) - behind, 0.0)
    survival = transmission(total_m2 + resonance_m2, crossed)
    interaction = NUCLEONS_PER_TONNE * products.cross_section_m2 * (inner + outer)
    aperture = projected_area_m2(beam.surface, cos_zenith) * solid_angle(beam.ranges)
    weight = inverse_density * aperture * survival * interaction
    pdg_type = (1 - 2 * anti) * beam.pdg_type
    return _Trial(pdg_type, energy_gev, direction, vertex, behind <= 0.0, products, lepton, weight)


@inline
def transmission(cross_section_m2: float, column: float) -> float:
    """A neutrino that scatters is lost, whatever the current."""
    return math.exp(-NUCLEONS_PER_TONNE * cross_section_m2 * column)


@inline
def _interact(
    beam: _Beam, anti: int, energy_gev: float, resonance_m2: float, rng: np.random.Generator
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
