"""Deep inelastic scattering of neutrinos, and the Glashow resonance: how often, and into what."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.resources import bundled_table
from nemo_reco.kernels.jit import inline
from nemo_reco.kernels.numerics import count_below
from nemo_reco.settings.simulation import NEUTRINO_RANGE_GEV
from nemo_reco.simulation.energy_loss import ELECTRON_GEV

_NUCLEON_GEV = 0.939
_W_GEV = 80.4
_W_WIDTH_GEV = 2.085
_Z_GEV = 91.19
_FERMI_PER_GEV2 = 1.16638e-5
_M2_PER_INVERSE_GEV2 = 3.89379e-32
_M2_PER_PICOBARN = 1e-40
_ELECTRONS_PER_NUCLEON = 10 / 18  # in water

# The W's branching ratios.
W_TO_HADRONS = 0.674
W_TO_ELECTRON = 0.107
W_TO_MUON = 0.106

# The tables' grid, in the neutrino's energy, Bjorken's x and the inelasticity y.
_LOG_ENERGIES = np.log(np.geomspace(*NEUTRINO_RANGE_GEV, 57))
_LOG_X_EDGES = np.linspace(math.log(1e-9), 0.0, 101)
_LOGIT_Y_EDGES = np.linspace(-16.0, 8.0, 97)


class InteractionTables(NamedTuple):
    """The first axis is neutrino or antineutrino, and the second `_LOG_ENERGIES`."""

    log_cross_section: Array
    """Of the chosen current; m²."""
    log_total_cross_section: Array
    cumulative: Array
    """Over the cells of x and y."""


@cache
def interaction_tables(is_cc: bool) -> InteractionTables:
    table = bundled_table("cross_sections")
    cc, nc = (
        _smoothly(np.log(table["energy_gev"]), np.log(table[name])) + math.log(_M2_PER_PICOBARN)
        for name in ("cc", "nc")
    )
    x = np.exp((_LOG_X_EDGES[1:] + _LOG_X_EDGES[:-1]) / 2)[:, None]
    y = 1 / (1 + np.exp(-(_LOGIT_Y_EDGES[1:] + _LOGIT_Y_EDGES[:-1]) / 2))
    shapes = np.array(
        [_shape(np.exp(_LOG_ENERGIES)[:, None, None], x, y, is_cc, a) for a in (0, 1)]
    )
    cumulative = np.cumsum((shapes * x * y * (1 - y)).reshape(*cc.shape, -1), axis=-1)
    rows = cc if is_cc else nc, np.logaddexp(cc, nc), cumulative / cumulative[..., -1:]
    return InteractionTables(*map(np.ascontiguousarray, rows))


def _smoothly(nodes: Array, values: Array) -> Array:
    """Hermite's cubics, at `_LOG_ENERGIES`. SciPy's take longer to import than 200 events."""
    slopes, right = (
        np.gradient(values, nodes, axis=1, edge_order=2),
        nodes[1:-1].searchsorted(_LOG_ENERGIES) + 1,
    )
    width, rise = nodes[right] - nodes[right - 1], values[:, right] - values[:, right - 1]
    share = (_LOG_ENERGIES - nodes[right - 1]) / width
    bow = (1 - share) * (width * slopes[:, right - 1] - rise) - share * (
        width * slopes[:, right] - rise
    )
    return np.asarray(values[:, right - 1] + share * (rise + (1 - share) * bow))


def _shape(energy_gev: Array, x: Array, y: Array, is_cc: bool, anti: int) -> Array:
    """d²σ/dx dy up to a factor: the parton model, with a sea of quarks that grows with Q². The
    numbers are our fit to the mean y and the median angle of the splines in Prometheus.

    It holds on average down to Q² = 0, where the quarks stand for quasi-elastic scattering and the
    resonances (Bloom and Gilman's duality). At 10 GeV, over a third of the events lie below 1 GeV².
    """
    q2 = 2 * _NUCLEON_GEV * energy_gev * x * y
    antiquarks = (0.022 * x**-0.17 * (1 - x) ** 11) * (2 * _NUCLEON_GEV * energy_gev * y) ** 0.123
    quarks = antiquarks + x**1.2 * (1 - x) ** 4.37
    by_helicity = quarks + antiquarks * (1 - y) ** 2, antiquarks + quarks * (1 - y) ** 2
    partons = by_helicity[anti] + (0.0 if is_cc else 0.1 * by_helicity[1 - anti])
    is_allowed = q2 < 4 * energy_gev**2 * (1 - y)
    return np.asarray(is_allowed * partons / (1 + q2 / (_W_GEV if is_cc else _Z_GEV) ** 2) ** 2)


@inline
def cross_section_m2(log_values: Array, energy_gev: float) -> float:
    node, beyond = _energy_node(energy_gev)
    return math.exp(log_values[node] + beyond * (log_values[node + 1] - log_values[node]))


@inline
def glashow_m2(energy_gev: float) -> float:
    """An electron antineutrino on the water's electrons, per nucleon, into anything (Glashow,
    "Resonant scattering of antineutrinos")."""
    s = 2 * ELECTRON_GEV * energy_gev
    resonance = (1 - s / _W_GEV**2) ** 2 + (_W_WIDTH_GEV / _W_GEV) ** 2
    into_muon = _FERMI_PER_GEV2**2 * s / (3 * math.pi * resonance) * _M2_PER_INVERSE_GEV2
    return into_muon / W_TO_MUON * _ELECTRONS_PER_NUCLEON


@inline
def draw_scattering(
    cumulative: Array, energy_gev: float, rng: np.random.Generator
) -> tuple[float, float]:
    """The inelasticity y, and the cosine of the angle between neutrino and lepton."""
    node, beyond = _energy_node(energy_gev)
    node += rng.random() < beyond
    while True:
        cell = count_below(cumulative[node], rng.random())
        x_cell, y_cell = divmod(cell, len(_LOGIT_Y_EDGES) - 1)
        x = math.exp(_within(_LOG_X_EDGES, x_cell, rng))
        y = 1 / (1 + math.exp(-_within(_LOGIT_Y_EDGES, y_cell, rng)))
        # Q² = 2·M·E·x·y = 2·E·E′·(1 − cos)
        cosine = 1 - _NUCLEON_GEV * x * y / (energy_gev * (1 - y))
        if cosine >= -1:
            return y, cosine


@inline
def _within(edges: Array, cell: int, rng: np.random.Generator) -> float:
    return float(edges[cell] + rng.random() * (edges[cell + 1] - edges[cell]))


@inline
def _energy_node(energy_gev: float) -> tuple[int, float]:
    place = (math.log(energy_gev) - _LOG_ENERGIES[0]) / (_LOG_ENERGIES[1] - _LOG_ENERGIES[0])
    node = min(max(int(place), 0), len(_LOG_ENERGIES) - 2)
    return node, place - node
